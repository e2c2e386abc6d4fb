"""Does the network close gaps? Synthetic outlines, noisy and broken for about 7 px."""

import argparse
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage
from skimage import morphology

from jaxbind import contours, macrocolumn, synthetic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--descend", type=int, default=0, help="steps for a row of gradient weights")
args = parser.parse_args()
KAPPAS = 5.0, 7.0, 10.0, 14.0


class Case(NamedTuple):
    edges: contours.Edges
    line: np.ndarray  # the whole outlines
    gaps: np.ndarray  # their missing pixels


def broken(seed: int) -> Case:
    rng, ink = np.random.default_rng(seed), synthetic.outlines(seed, 96, width=1.5).max(0)
    line = morphology.skeletonize(ink > 0.5)
    centres = line & (rng.random(line.shape) < 0.025)
    gaps = ndimage.binary_dilation(centres, morphology.disk(3))
    grey = np.float32(0.3 + 0.4 * ink * ~gaps + rng.normal(0, 0.03, ink.shape))
    return Case(contours.find_edges(grey[..., None].repeat(3, 2)), line, line & gaps)


def scores(cases: list[Case], weights: jax.Array | None, kappa: float) -> tuple[float, float]:
    """The share of gap pixels with a contour beside them, and of contour pixels near an outline."""
    closed, right, constants = [], [], macrocolumn.Constants(kappa=kappa)
    for start, line, gaps in cases:
        found = np.asarray(start.kept)
        if weights is not None:
            activity = macrocolumn.run(start.start(), weights, jax.random.key(0), constants)
            found = np.asarray(contours.Contours(start, activity).found)
        closed.extend(ndimage.maximum_filter(found, 3)[gaps])
        right.extend(ndimage.maximum_filter(line, 3)[found])
    return float(np.mean(closed)), float(np.mean(right))


tuning, tests = ([broken(first + n) for n in range(20)] for first in (0, 1000))
rows = [
    ("no network", None, [0.0]),
    ("hand-set", contours.collinear_weights(), KAPPAS),
    ("Hebbian", contours.coil_weights(), KAPPAS),
]
if args.descend:
    starts = np.stack([case.edges.start()[24:72, :48] for case in tuning])
    lines = np.stack([case.line[24:72, :48] for case in tuning])
    rows.append(("gradient", contours.descend(starts, lines, args.descend), [5.0]))

print("| Weights | κ | Gaps closed | Contour pixels on an outline |")
for name, weights, kappas in rows:
    on_tuning = [np.prod(scores(tuning[:6], weights, kappa)) for kappa in kappas]
    kappa = kappas[np.argmax(on_tuning)]
    closed, right = scores(tests, weights, kappa)
    print(f"| {name} | {kappa:g} | {closed:.2f} | {right:.2f} |", flush=True)
