"""Section 4 of Wersing 2002 on simulated ring-stained cells: its Figures 2 and 3."""

import argparse
import dataclasses
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from skimage import measure

from jaxbind import plots
from jaxbind.interactions import Angular, cocircular
from jaxbind.interactions.angular import template
from jaxbind.learning import Example, PaperConditions, fit, stack
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.bases import angular
from jaxbind.tasks.cells.model import untaught
from jaxbind.tasks.cells.planes.noise import pixel_noise
from jaxbind.tasks.cells.planes.plane import Plane, prepare
from jaxbind.tasks.cells.segmenting import segment_plane
from jaxbind.tasks.cells.teaching.closed_form import describe

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/paper"))
parser.add_argument("--patches", type=int, default=12, help="to test on")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)


def patch(seed: int) -> tuple[Plane, np.ndarray]:
    image, mask = tissue(seed, (80, 80), stain="ring", diameter=angular.DIAMETER, density=0.6)
    middle = prepare(image).pixels[:, 20:60, 20:60]
    return Plane(middle, (pixel_noise(middle[0]),), False), measure.label(mask[20:60, 20:60])


basis = angular.AngularBasis()
lessons, tests = [patch(0), patch(1)], [patch(100 + i) for i in range(args.patches)]
training = describe(basis, lessons, angular.DIAMETER)


def report(name: str, coefficients: jax.Array, threshold: float) -> list[np.ndarray]:
    model = dataclasses.replace(
        untaught(basis),
        pixel_coefficients=jnp.full((1, 1), threshold),
        pair_coefficients=coefficients,
    )
    found = [segment_plane(image, model, angular.DIAMETER) for image, _ in tests]
    score = score_labels(zip([mask for _, mask in tests], found, strict=True))
    print(
        f"| {name} | {score.ap():.2f} | {' | '.join(map(str, score.counts[:, 0].sum(0)))} |",
        flush=True,
    )
    return found


examples = stack(
    [
        Example(Angular(jnp.asarray(features[..., 0]), angular.REACH), mask.ravel(), ground=True)
        for _, features, mask in training
    ]
)
conditions = PaperConditions(angular.LAYERS)
literal = fit(examples, conditions, margin=10.0).block_until_ready()
start = time.perf_counter()
for _ in range(10):
    fit(examples, conditions, margin=10.0).block_until_ready()
print(f"QCO on the two patches, warm: {(time.perf_counter() - start) / 10:.3f} s")
rows = jax.vmap(conditions)(examples)
holds = jnp.einsum("k,ekc->ec", literal, rows.z[:, 0]) < 0
print(f"conditions met: {np.average(holds, weights=rows.weights[:, 0]):.2%}")

print("| Recipe | AP50 | TP | FP | FN |")
as_published = report("The paper's, h = 1", literal, -np.inf)
report("with the ground weakened", literal.at[1].mul(angular.GROUND_SHARE), -np.inf)
report("and pair conditions", angular.stage(training, -np.inf, 0).learn("qco"), -np.inf)
threshold = angular.darkest(training)
learned = angular.stage(training, threshold, 0).learn("qco")
ours = report("and h = 0 on dark pixels", learned, threshold)

figure, panels = plt.subplots(3, 8, figsize=(12, 4.8), layout="constrained")
for column, (image, mask) in enumerate(lessons + tests[:6]):
    panels[0, column].imshow(image.pixels[0], cmap="gray")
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
    return lambda *edges: coefficients[0] + coefficients[template(*edges, angular.REACH)]


fields = {
    "cocircular": lambda *edges: cocircular(*edges, angular.REACH) - 0.1,
    "learned, the paper's recipe": field_of(literal),
    "learned, ours": field_of(learned),
}
figure, panels = plt.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
for axes, (name, field) in zip(panels, fields.items(), strict=True):
    plots.draw_field(axes, field, angular.REACH)
    axes.set_title(name)
    # An edge that points right, and a second one further along a circle of a cell's size.
    turns = np.linspace(0.5, 2.0, 30)
    for way, sign in (("right", 1), ("left", -1)):
        offsets = angular.DIAMETER / 2 * np.stack([sign * (1 - np.cos(turns)), np.sin(turns)])
        mean = np.mean(field(0.0, sign * turns, offsets))
        print(f"{name}: mean interaction on a turn to the {way}: {mean:+.4f}")
figure.savefig(args.out / "paper-figure-3.png", dpi=80)
