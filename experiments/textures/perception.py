"""The published texture model on displays from perception research, with one set of constants."""

import argparse
from pathlib import Path

import displays
import jax
import matplotlib.pyplot as plt
import numpy as np

from jaxbind import clm, synthetic, textures
from jaxbind.interactions import Constant, Dense, WithGround, cocircular
from jaxbind.metrics import matched_accuracy

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs"))
parser.add_argument("--slow-seeds", type=int, default=1, help="of four, for the slides' solver")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
key = jax.random.key(0)

shown = [displays.as_seen(seed) for seed in displays.REPORTED]
figure, axes = plt.subplots(3, 9, figsize=(15, 5.4), layout="constrained")
print("| Display | All as one | Fast solver | The slides' | Blocks under h / 2 |")
for column, name in zip(axes.T, shown[0], strict=False):
    images, truths = zip(*(each[name] for each in shown), strict=True)
    searched = [textures.published(image, key, textures.SEARCHED) for image in images]
    literal = [
        textures.published(image, key, textures.SEARCHED, clm.Asynchronous(steps=100))
        for image in images[: args.slow_seeds]
    ]
    right = [np.mean([matched_accuracy(truth, 0 * truth) for truth in truths])]
    for bindings in (searched, literal):
        right.append(np.mean(list(map(matched_accuracy, truths, [x.labels for x in bindings]))))
    weak = np.mean([binding.activity.max(2) <= 1 / 2 for binding in literal])
    print(f"| {name} | {' | '.join(f'{x:.2f}' for x in right)} | {weak:.3f} |", flush=True)
    column[0].imshow(images[0], cmap="gray")
    column[0].set_title(name, fontsize=11)
    for panel, binding in zip(column[1:], (searched[0], literal[0]), strict=True):
        panel.imshow(binding.labels + 1, cmap="tab20", vmin=0, vmax=10, interpolation="none")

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
for panel, name in zip(axes[:, 0], ("display", "fast solver", "slides' solver"), strict=True):
    panel.set_ylabel(name)
figure.savefig(args.out / "perception.png", dpi=70)
