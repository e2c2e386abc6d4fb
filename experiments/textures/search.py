"""Is there one set of constants with which the published model sees every display as people do?

A vmapped evolutionary search on the tuning seeds. To be quick it has 16×16 blocks; the last
round's best are then tried in the whole model. Each round is kept in --out, so it can be resumed.
"""

import argparse
from pathlib import Path

import displays
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from jaxbind import clm, textures
from jaxbind.metrics import matched_accuracy

RANGES = {
    "similarity": (0.2, 4.0),  # in units of the features' typical distance over all displays
    "proximity": (0.03, 1.0),
    "weight": (0.05, 20.0),
    "inhibition": (0.1, 2.0),  # in units of 1 + the mean of the proximity term
    "exponent": (1.0, 4.0),
    "power": (0.3, 3.0),
    "saturation": (1.0, 100.0),
    "pooling": (5.0, 24.0),
}
SIDE, STRIDE, BATCH, PARENTS, FINALISTS = 16, 4, 4, 10, 4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/search"))
parser.add_argument("--rounds", type=int, default=10)
parser.add_argument("--population", type=int, default=48, help="six times as many at first")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
key, tuning = jax.random.key(0), [displays.as_seen(seed) for seed in displays.TUNING]
names = list(tuning[0])
images, truths = (np.array([[each[n][i] for n in names] for each in tuning]) for i in (0, 1))
channels = jax.lax.map(jax.vmap(lambda image: textures.gabor_channels(image, STRIDE)), images)


def constants_at(point: jax.Array, channels: jax.Array) -> tuple[textures.Constants, jax.Array]:
    """The constants at a point of the unit cube, and under them each display's blocks."""
    values = {
        name: low * (high / low) ** share
        for (name, (low, high)), share in zip(RANGES.items(), point, strict=True)
    }
    places = jax.vmap(textures.describe, (0, None, None))(
        channels, textures.Constants(**values), STRIDE
    )
    blocks = jax.image.resize(places, (len(places), 4, SIDE, SIDE), "linear")
    blocks = blocks.reshape(len(places), 4, -1).mT
    typical_distance = jnp.sqrt(2 * blocks.std(1).sum(1).mean())
    values["similarity"] *= typical_distance
    line = np.arange(SIDE) / SIDE
    nearness = jnp.exp(-(((line[:, None] - line) / values["proximity"]) ** 2)).mean() ** 2
    values["inhibition"] *= 1 + values["weight"] * nearness
    return textures.Constants(**values, absolute=True), blocks


def group(point: jax.Array, channels: jax.Array) -> jax.Array:
    constants, blocks = constants_at(point, channels)
    solver = clm.Projected(steps=60, momentum=0.85)

    def one(blocks: jax.Array) -> jax.Array:
        return clm.solve(textures.interaction(blocks, constants), 6, key, solver=solver).labels

    return jax.lax.map(one, blocks)


@jax.jit
def sweep(points: jax.Array, channels: jax.Array) -> jax.Array:
    return jax.lax.map(lambda point: group(point, channels), points, batch_size=BATCH)


def scores_of(points: np.ndarray, seed: int) -> np.ndarray:
    step = truths.shape[-1] // SIDE
    wanted = truths[seed, :, step // 2 :: step, step // 2 :: step].reshape(len(names), -1)
    parts = np.split(np.float32(points), len(points) // args.population)  # one shape to compile
    found = np.concatenate([sweep(part, channels[seed]) for part in parts])
    return np.array([list(map(matched_accuracy, wanted, labels)) for labels in found])


def merit(scores: np.ndarray) -> np.ndarray:
    """Mostly the number of good displays, with credit for coming near."""
    return np.sum(np.minimum(scores, 0.95) + jax.nn.sigmoid(40 * (scores - displays.GOOD)), -1)


rounds = []
for number in range(args.rounds):
    rng, path = np.random.default_rng(number), args.out / f"round{number}.npz"
    if not path.exists():
        points = rng.random((6 * args.population, len(RANGES)))
        if rounds:
            parents = rounds[-1]["points"][np.argsort(-merit(rounds[-1]["scores"]))[:PARENTS]]
            one, other, third = rng.choice(parents, (3, args.population))
            jitter = rng.normal(0, 0.06 * 0.87**number, one.shape)
            points = np.clip(
                one + rng.uniform(0, 0.5, (len(one), 1)) * (other - third) + jitter, 0, 1
            )
        np.savez(path, points=points, scores=scores_of(points, number % len(tuning)))
    rounds.append(dict(np.load(path)))
    best = merit(rounds[-1]["scores"]).argmax()
    print(f"round {number}:", rounds[-1]["scores"][best].round(2), flush=True)

scores = np.concatenate([each["scores"] for each in rounds])
good = scores >= displays.GOOD
print(f"of {len(good)} sets, so many have 0, 1, 2 … good displays:", np.bincount(good.sum(1)))
print("| Display | Best of any set | Sets with which it is good | Most others good then |")
for name, column, passed in zip(names, scores.T, good.T, strict=True):
    others = good[passed].sum(1).max() - 1 if passed.any() else ""
    print(f"| {name} | {column.max():.2f} | {passed.sum()} | {others} |")

figure, axes = plt.subplots(2, 4, figsize=(12, 5), sharex=True, sharey=True, layout="constrained")
for panel, name, column in zip(axes.flat, names, scores.T, strict=True):
    others = (scores.sum(1) - column) / (len(names) - 1)
    panel.scatter(others, column, s=3, c=np.arange(len(column)))
    panel.axhline(displays.GOOD, color="red", linewidth=0.7)
    panel.set_title(name)
figure.supxlabel("mean score on the other displays")
figure.supylabel("score")
figure.savefig(args.out / "search.png", dpi=70)

finalists = rounds[-1]["points"][np.argsort(-merit(rounds[-1]["scores"]))[:FINALISTS]]
last_seed, next_seed = np.array([args.rounds - 1, args.rounds]) % len(tuning)
results = []
for point in np.float32(finalists):
    exact, _ = jax.jit(constants_at)(point, channels[last_seed])
    constants = jax.tree.map(lambda value: np.float32(f"{value:.3g}"), exact)
    labels = [textures.published(image, key, constants).labels for image in images[next_seed]]
    right = np.array(list(map(matched_accuracy, truths[next_seed], labels)))
    results.append((merit(right), constants))
    print("in the whole model:", right.round(2), flush=True)
_, winner = max(results, key=lambda result: result[0])
print("SEARCHED =", jax.tree.map(str, winner))
