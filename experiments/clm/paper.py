"""Section 4 of Wersing 2002 on simulated ring-stained cells: its Figures 2 and 3."""

import argparse
import dataclasses
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import measure

import jaxbind
from jaxbind import clm, plots
from jaxbind.interactions import Angular, Interaction, cocircular
from jaxbind.learning import Example, PaperConditions, fit, stack
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue

DIAMETER, REACH, LAYERS = 12.0, 11.0, 21
GROUND_SHARE = 0.35  # of QCO's self-coupling, as `--basis angular` has it
Patch = tuple[np.ndarray, np.ndarray]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/paper"))
parser.add_argument("--patches", type=int, default=12, help="to test on")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)


def patch(seed: int) -> Patch:
    image, mask = tissue(seed, (80, 80), stain="ring", diameter=DIAMETER, density=0.6)
    return image[20:60, 20:60], measure.label(mask[20:60, 20:60])


def orientations(image: np.ndarray) -> jax.Array:
    """Of the directed edges, a quarter turn from the gradient."""
    down, right = (ndimage.gaussian_filter(image, 1.0, order) for order in [(1, 0), (0, 1)])
    return jnp.arctan2(down, right) - np.pi / 2


def with_our_recipe(patches: list[Patch]) -> jaxbind.Model:
    images, masks = map(list, zip(*patches, strict=True))
    return jaxbind.learn(images, masks, basis="angular", diameter=DIAMETER)


training, tests = [patch(0), patch(1)], [patch(100 + i) for i in range(args.patches)]
model = with_our_recipe(training)


def report(name: str, coefficients: jax.Array, with_dark: bool = True) -> list[np.ndarray]:
    darkest = jnp.full((1, 1), -jnp.inf) if with_dark else model.pixel_coefficients
    changed = dataclasses.replace(model, pixel_coefficients=darkest, pair_coefficients=coefficients)
    found = [jaxbind.segment(image, changed) for image, _ in tests]
    score = score_labels(zip([mask for _, mask in tests], found, strict=True))
    print(
        f"| {name} | {score.ap():.2f} | {' | '.join(map(str, score.counts[:, 0].sum(0)))} |",
        flush=True,
    )
    return found


def examples_of(patches: list[Patch]) -> Example:
    bases = (Angular(orientations(image), REACH) for image, _ in patches)
    masks = (mask.ravel() for _, mask in patches)
    return stack([Example(*pair, ground=True) for pair in zip(bases, masks, strict=True)])


examples = examples_of(training)
conditions = PaperConditions(LAYERS)
literal = fit(examples, conditions, margin=10.0).block_until_ready()
start = time.perf_counter()
for _ in range(10):
    fit(examples, conditions, margin=10.0).block_until_ready()
print(f"QCO on the two patches, warm: {(time.perf_counter() - start) / 10:.3f} s")
rows = jax.vmap(conditions)(examples)
holds = jnp.einsum("k,ekc->ec", literal, rows.z[:, 0]) < 0
print(f"conditions met: {np.average(holds, weights=rows.weights[:, 0]):.2%}")

print("| Recipe | AP50 | TP | FP | FN |")
as_published = report("The paper's, h = 1", literal)
report("with the ground weakened", literal.at[1].mul(GROUND_SHARE))
learned = model.pair_coefficients
report("Our coefficients, h = 1", learned)
ours = report("with h = 0 on dark pixels", learned, with_dark=False)


class Coupled(clm.Projected):
    """The fast solver at a finite J, with the fixed points of equation (1).

    The vertical term is taken implicitly: Euler steps would have to be shorter than 1 / (J L).
    """

    coupling: float = 1.0

    def step(self, network: Any, state: Any, inhibition: jax.Array, t: jax.Array) -> jax.Array:
        x, h = state.activity, network.strengths[:, None]
        rate = 1 / (network.magnitude[:, None] + inhibition[:, :1] + 1e-12)
        moved = x + self.momentum * (x - state.previous) + rate * network.support(x, inhibition)

        def raised(_: int, level: jax.Array) -> jax.Array:
            """Toward level = rate × J × (Σ x − h), where x is what `moved` has above the level."""
            active = moved > level
            excess = jnp.sum(active * moved, 1, keepdims=True) - h
            return excess / (active.sum(1, keepdims=True) + 1 / (rate * self.coupling))

        level = jax.lax.fori_loop(0, 8, raised, moved.min(1, keepdims=True) - 1)
        return jnp.where(h > 0, jax.nn.relu(moved - level), 0)


def on_edges(image: np.ndarray, coefficients: jax.Array) -> tuple[Interaction, np.ndarray]:
    """A patch's interaction f, and its input h: 0 where it is darker than 92% of cells' pixels."""
    in_cells = [ndimage.gaussian_filter(x, 0.7)[mask > 0] for x, mask in training]
    bright = ndimage.gaussian_filter(image, 0.7) > np.percentile(np.concatenate(in_cells), 8)
    return interaction(orientations(image), coefficients), np.float32(bright).ravel()


@jax.jit
def interaction(orientation: jax.Array, coefficients: jax.Array) -> Interaction:
    return Angular(orientation, REACH).interaction(coefficients)


@jax.jit
def bound(f: Interaction) -> jax.Array:
    """The J above which no activity can diverge."""
    return jnp.max(f.magnitude() + f.apply(jnp.ones((f.size, 2)))[:, 1]) / 2


# QCO's answer is proportional to κ, and `learned` is that for κ = 1.
coupling = max(bound(on_edges(image, 100 * learned)[0]) for image, _ in tests)
solver = Coupled(steps=120, momentum=0.9, coupling=coupling)
print(f"| κ, at J = {coupling:.0f} | AP50 | Highest activity |")
for margin in (5, 20, 100, 500):
    found, highest = [], []
    for image, mask in tests:
        f, h = on_edges(image, margin * learned)
        result = clm.solve(f, LAYERS, jax.random.key(0), strengths=h, solver=solver)
        labels = measure.label(np.maximum(np.reshape(result.labels, mask.shape), 0), connectivity=1)
        found.append(labels * (np.bincount(labels.ravel()) >= 20)[labels])
        highest.append(result.activity.max())
    score = score_labels(zip([mask for _, mask in tests], found, strict=True))
    print(f"| {margin} | {score.ap():.2f} | {np.max(highest):.3g} |", flush=True)

figure, panels = plt.subplots(3, 8, figsize=(12, 4.8), layout="constrained")
for column, (image, mask) in enumerate(training + tests[:6]):
    panels[0, column].imshow(image, cmap="gray")
    panels[0, column].set_title("training" if column < 2 else "test")
    for row, found in ((1, as_published), (2, ours)):
        labels = mask if column < 2 else found[column - 2]
        panels[row, column].imshow(
            np.where(labels > 0, 3 + labels * 7 % 17, 0), cmap="gray", vmin=0
        )
for axes, name in zip(panels[:, 0], ("simulated", "labels; paper's", "labels; ours"), strict=True):
    axes.set_ylabel(name)
plt.setp(panels, xticks=[], yticks=[])
figure.savefig(args.out / "paper-figure-2.png", dpi=80)


def field_of(coefficients: jax.Array):  # noqa: ANN201
    return lambda *edges: coefficients[0] + coefficients[Angular.template(*edges, REACH)]


fields = {
    "cocircular": lambda *edges: cocircular(*edges, REACH) - 0.1,
    "learned, the paper's recipe": field_of(literal),
    "learned, ours": field_of(learned),
}
figure, panels = plt.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
for axes, (name, field) in zip(panels, fields.items(), strict=True):
    plots.draw_field(axes, field, REACH)
    axes.set_title(name)
figure.savefig(args.out / "paper-figure-3.png", dpi=80)


def on_turns(coefficients: jax.Array, radius: float) -> str:
    """The mean interaction of an edge with those further along a circle: to the right, and left."""
    turns, means = np.linspace(0.5, 2.0, 30), []
    for sign in (1, -1):
        offsets = radius * np.stack([sign * (1 - np.cos(turns)), np.sin(turns)])
        means.append(np.mean(field_of(coefficients)(0.0, sign * turns, offsets)))
    return " / ".join(f"{mean:+.3f}" for mean in means)


print("| Training patches | Recipe, at κ = 1 | Right / left, radius 3 px | Radius 6 px |")
for first in range(0, 8, 2):
    others = [patch(first), patch(first + 1)]
    for name, coefficients in (
        ("the paper's", fit(examples_of(others), conditions, margin=1.0)),
        ("ours", with_our_recipe(others).pair_coefficients),
    ):
        near, far = on_turns(coefficients, 3.0), on_turns(coefficients, 6.0)
        print(f"| {first}, {first + 1} | {name} | {near} | {far} |", flush=True)
