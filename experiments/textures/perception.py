"""The published texture model on displays from perception research, with one set of constants."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from skimage import data

from jaxbind import clm, synthetic, textures
from jaxbind.interactions import Constant, Dense, WithGround, cocircular
from jaxbind.metrics import matched_accuracy

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
SEEDS, key = 4, jax.random.key(0)
FOR_DISPLAYS = textures.Constants(similarity=1.4, proximity=0.2, weight=2.0, inhibition=1.0)

natural = [picture[::2, ::2] / 255 for picture in (data.brick(), data.grass(), data.gravel())]
displays = [
    synthetic.stimuli(seed) | {"natural": synthetic.mosaic(seed, textures=natural)}
    for seed in range(SEEDS)
]
figure, axes = plt.subplots(6, 9, figsize=(15, 10.4), layout="constrained")
print("| Display | All as one | Default constants | For displays | Their groups | Ours |")
for column, name in zip(axes.T, displays[0], strict=False):
    images, truths = (
        np.stack(part) for part in zip(*(each[name] for each in displays), strict=True)
    )
    usual, bound = (
        jax.vmap(textures.published, (0, None, None))(np.float32(images), key, constants)
        for constants in (textures.Constants(), FOR_DISPLAYS)
    )
    default, right = (
        np.mean(list(map(matched_accuracy, truths, x.labels))) for x in (usual, bound)
    )
    chance = np.mean([matched_accuracy(truth, 0 * truth) for truth in truths])
    groups = np.mean(np.sum(np.mean(bound.activity, (1, 2)) > 0.02, 1))
    ours = np.mean(
        [matched_accuracy(t, textures.segment(i)) for i, t in zip(images, truths, strict=True)]
    )
    print(
        f"| {name} | {chance:.2f} | {default:.2f} | {right:.2f} | {groups:.1f} | {ours:.2f} |",
        flush=True,
    )
    column[0].imshow(images[0], cmap="gray")
    column[0].set_title(name, fontsize=11)
    column[1].imshow(bound.labels[0], cmap="tab10", vmin=0, vmax=9, interpolation="none")
    layers = np.moveaxis(bound.activity[0], 2, 0)
    for panel, layer in zip(column[2:], np.argsort(-layers.sum((1, 2))), strict=False):
        panel.imshow(layers[layer], cmap="gray", vmin=0, vmax=1)

scores = []
for seed in reversed(range(20)):
    places, angles, truth = synthetic.contour_in_clutter(seed)
    field = cocircular(
        angles[:, None], angles[None], (places[None] - places[:, None]).transpose(2, 0, 1), 16.0
    )
    lateral = Dense((field + field.T) / 2 * (1 - np.eye(len(field)))) - Constant(0.01, len(field))
    found = np.asarray(clm.solve(WithGround(lateral, 1.1), 4, key).labels) > 0
    scores.append((found[truth == 1].mean(), 1 - found[truth == 0].mean()))
print(
    "good continuation: contour in a figure layer {:.2f}, clutter in the ground {:.2f}".format(
        *np.mean(scores, 0)
    )
)
for panel, colours in zip(axes[:2, -1], ("black", np.where(found, "red", "0.7")), strict=True):
    panel.quiver(
        *places.T[::-1],
        np.cos(angles),
        np.sin(angles),
        color=colours,
        pivot="mid",
        headlength=0,
        headaxislength=0,
        scale=24,
    )
    panel.set_aspect("equal")
axes[0, -1].set_title("good continuation", fontsize=11)
for panel in axes[2:, -1]:
    panel.axis("off")
for panel in axes.flat:
    panel.set(xticks=[], yticks=[])
for panel, name in zip(
    axes[:, 0], ("display", "labels", *(f"layer {n}" for n in range(1, 5))), strict=True
):
    panel.set_ylabel(name)
figure.savefig(args.out / "perception.png", dpi=70)
