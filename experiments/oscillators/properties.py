"""The figures of Raiko and Valpola, and a measure and a control for each of their properties."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scenes
from scipy.signal import hilbert

from jaxbind import drawings, oscillator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
key, keys, time = jax.random.key(0), jax.random.split(jax.random.key(1), 50), np.arange(900)
TABLE, NO_RIVALRY = oscillator.Constants(), oscillator.Constants(eta1=0.0, eta2=0.0, theta=0.0)


def area(
    support: np.ndarray, inputs: float = 1.0, c: oscillator.Constants = TABLE
) -> oscillator.Signals:
    """Neurons of one area under given support, shaped (steps, neurons), for 50 seeds."""
    network = oscillator.Network.from_dense(np.zeros((support.shape[1],) * 2), 1)
    u, bias = np.full((1, support.shape[1]), inputs), support[:, None]
    signals = jax.vmap(
        lambda k: oscillator.run(network, u, k, constants=c, steps=len(bias), bias=bias)
    )(keys)
    return jax.tree.map(lambda signal: np.asarray(signal)[:, :, 0], signals)


def phase(x: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(hilbert(x - x.mean(1, keepdims=True), axis=1)))


def locking(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.mean(phase(x) * phase(y).conj(), 1)


def correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.nanmean([np.corrcoef(*pair)[0, 1] for pair in zip(x, y, strict=True)]))


def switching(x: np.ndarray) -> float:
    """Steps for each switch in which neither of two neurons has four fifths of their activity."""
    share = x[..., 0] / (x[..., 0] + x[..., 1] + 1e-9)
    return float(np.mean((share > 0.2) & (share < 0.8)) * PERIOD / 2)


def row(name: str, measure: str, value: float, control: str, other: float) -> None:
    print(f"| {name} | {measure} | {value:.3g} | {control} | {other:.3g} |", flush=True)


PERIOD = 40
waves = np.stack(
    [1 + np.sin(2 * np.pi * time / PERIOD + shift) for shift in (0, 2.2)] + [0 * time], 1
)
driven, rivalless = area(waves).activity[:, 300:], area(waves, c=NO_RIVALRY).activity[:, 300:]
alone, steady = (
    area(np.tile([level, 0, 0], (900, 1))).activity[:, 300:, 0] for level in (0.0, 1.0)
)
support = np.broadcast_to(waves[300:], driven.shape)

paper = drawings.Published.learn(scenes.draw(scenes.LEARNING, 10_000, objects=1)[:, 0], key)
tests = scenes.draw(scenes.TEST, 50)
each = np.asarray(jax.vmap(jax.vmap(paper.encode))(tests))
networks, which = jax.vmap(lambda u: oscillator.focus(paper.network, u, 2))(each.max(1))
own = np.take_along_axis(each, np.asarray(which)[:, None], 3).reshape(50, 2, -1)
own = own * (own.sum(1, keepdims=True) == 1)


def scene_activity(
    weights: jax.Array = networks.weights, c: oscillator.Constants = TABLE
) -> np.ndarray:
    changed = oscillator.Network(networks.sources, weights, networks.area_size, networks.present)
    signals = jax.vmap(lambda n, k: oscillator.run(n, 1.0 * n.present, k, constants=c))(
        changed, keys
    )
    return np.asarray(signals.activity)[:, 100:].reshape(50, 200, -1)


def means(x: np.ndarray) -> np.ndarray:
    return np.einsum("stn,son->ost", x, own / own.sum(2, keepdims=True))


def synchrony(x: np.ndarray) -> float:
    return float(np.abs(means(phase(x))).mean())


def obvious_wins(x: np.ndarray) -> float:
    dense = np.asarray(jax.vmap(oscillator.Network.to_dense)(networks))
    gain = np.einsum("son,snm,som->os", own, dense, own) / own.sum(2).T
    return float(np.mean(gain.argmax(0) == means(x).mean(2).argmax(0)))


def active_share(c: oscillator.Constants) -> float:
    runs = (
        oscillator.run(paper.network, u, key, constants=c).activity[100:] for u in each.max(1)[:5]
    )
    return float(
        np.mean(
            [np.mean(x > 0.1 * np.percentile(x.max((1, 2)), 90)) for x in map(np.asarray, runs)]
        )
    )


def growth(c: oscillator.Constants) -> float:
    peaks = [
        np.nan_to_num(area(waves, u, c).activity[:, 300:], nan=np.inf).max() for u in (1.0, 100.0)
    ]
    return float(peaks[1] / peaks[0]) if np.isfinite(peaks).all() else np.inf


def amplitude_follows(c: oscillator.Constants) -> float:
    grid = [(u, size) for u in (0.5, 1.0, 2.0) for size in (0.25, 0.5, 1.0, 2.0)]
    sizes = [area(size * waves, u, c).activity[:, 300:, 0].std() for u, size in grid]
    return float(np.corrcoef(np.log(sizes), np.log(np.prod(grid, 1)))[0, 1])


joined, cut = scene_activity(), scene_activity(0 * networks.weights)
row(
    "A1",
    "amplitude of an object's mean activity",
    means(joined).std(2).mean(),
    "W = 0",
    means(cut).std(2).mean(),
)
row(
    "A2",
    "the better-supported object is more active",
    obvious_wins(joined),
    "W = 0",
    obvious_wins(cut),
)
row("A3", "phase coherence within an object", synchrony(joined), "W = 0", synchrony(cut))
row(
    "A4",
    "correlation between objects",
    correlation(*means(joined)),
    "no competition",
    correlation(*means(scene_activity(c=NO_RIVALRY))),
)
row(
    "B1",
    "share of all neurons active",
    active_share(TABLE),
    "no competition",
    active_share(NO_RIVALRY),
)
row(
    "B2",
    "growth of the peak for 100 × the input",
    growth(TABLE),
    "no gain control",
    growth(oscillator.Constants(alpha3=0.0)),
)
row(
    "B3",
    "amplitude without support",
    alone.std(1).mean(),
    "oscillating support",
    driven[..., 0].std(1).mean(),
)
row(
    "B4", "amplitude with constant support", steady.std(1).mean(), "no support", alone.std(1).mean()
)
locked = locking(driven[..., 0], support[..., 0])
row(
    "B5",
    f"phase locking to the support ({np.angle(locked.mean(), True):+.0f}°)",
    abs(locked.mean()),
    "constant support",
    abs(locking(steady, support[..., 0]).mean()),
)
row(
    "B6",
    "correlation of amplitude with input × support",
    amplitude_follows(TABLE),
    "ζ = 0",
    amplitude_follows(oscillator.Constants(zeta1=0.0, zeta2=0.0)),
)
apart = [abs(np.angle(locking(x[..., 0], x[..., 1]).mean(), True)) for x in (driven, rivalless)]
row("B7", "degrees between two neurons driven 126° apart", apart[0], "no competition", apart[1])
row("B8", "steps that a switch takes", switching(driven), "in the support", switching(support))

figure = plt.figure(figsize=(13, 9), layout="constrained")
panels = figure.subplot_mosaic("aaabbb;cccddd;eeeeee;fghijk", height_ratios=[1, 1, 1, 1.3])
single, signals, course = (
    oscillator.Network.from_dense(np.zeros((1, 1)), 1),
    oscillator.Signals(*np.zeros((3, 1, 1))),
    [],
)
lone = oscillator.Constants(alpha3=0.0, eta1=0.0, eta2=0.0, theta=0.0, delta=1.0)
for t, noise in enumerate(np.random.default_rng(0).standard_normal((150, 2, 1, 1))):
    signals = oscillator.step(single, lone, signals, np.full((1, 1), float(t < 100)), noise)
    course.append(np.ravel(signals[:2]))
three, attention = area(waves), paper.segment(tests[0], key)
x = np.asarray(attention.activity)
for name, title, values in (
    ("a", "Figure 2: one neuron's x and y; input ends at 100", course),
    ("b", "Figure 3: support v of three neurons", waves[300:500]),
    ("c", "their activity x", three.activity[0, 300:500]),
    ("d", "their inhibition y", three.inhibition[0, 300:500]),
):
    panels[name].plot(values)
    panels[name].set_title(title)
for members, colour in zip(own[0], ("C0", "C1"), strict=True):
    panels["e"].plot(x.reshape(300, -1)[:, members > 0], colour, linewidth=0.5)
panels["e"].set(title="Figure 6: the neurons of two objects", ylim=(0, 1.2 * x[100:].max()))
moments = 200 + means(x[None, 100:].reshape(1, 200, -1).repeat(50, 0))[:, 0, 100:].argmax(1)
middle = np.asarray(paper.network.to_dense())[12 * 63 + each[0, 0, 12].argmax()].reshape(25, 63)
pictures = {
    "Figure 4: one feature's weights": paper.paint(middle, np.tile(np.arange(63), (25, 1))),
    "Figure 5: scene": tests[0].max(0),
    "its features": paper.paint(1.0 * networks.present[0], which[0]),
    **{f"t = {t}": paper.paint(x[t], attention.features) for t in moments},
    "read out by NMF": (attention.labels + 1) * (tests[0].max(0) > 0.5),
}
for name, (title, picture) in zip("fghijk", pictures.items(), strict=False):
    panels[name].imshow(picture)
    panels[name].set(title=title, xticks=[], yticks=[])
figure.savefig(args.out / "oscillators.png", dpi=70)
