"""Do the network and its learned weights give better contours and regions on BSDS500?

To be quick, only the middle of each photograph is used.
"""

import argparse
from pathlib import Path

import bsds
import jax
import numpy as np

from jaxbind import contours, macrocolumn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the bsds500 folder")
parser.add_argument("--every", type=int, default=10, help="use every so-manieth photograph")
parser.add_argument("--side", type=int, default=192, help="of the middle part, up to 321")
parser.add_argument("--descend", type=int, default=0, help="steps for a row of gradient weights")
args = parser.parse_args()
KAPPAS, CROP = (1.0, 3.0, 5.0, 7.0), 48


def middle(photograph: bsds.Photograph) -> bsds.Photograph:
    y, x = np.subtract(photograph.rgb.shape[:2], args.side) // 2
    return jax.tree.map(lambda plane: plane[y : y + args.side, x : x + args.side], photograph)


def found(start: contours.Edges, weights: jax.Array | None, kappa: float) -> np.ndarray:
    if weights is None:
        return np.asarray(start.kept)
    constants = macrocolumn.Constants(kappa=kappa)
    activity = macrocolumn.run(start.start(), weights, jax.random.key(0), constants)
    return np.asarray(contours.Contours(start, activity).found)


def scores(photographs: list, weights: jax.Array | None, kappa: float) -> list[float]:
    """The share of pixels on contours and their F, then the regions' covering, PRI and VI."""
    shares, counts, regions = [], [], []
    for photograph in photographs:
        lines = found(contours.find_edges(photograph.rgb), weights, kappa)
        labels = contours.link(photograph.rgb, lines)
        shares.append(lines.mean())
        counts.append(bsds.boundary_counts(lines, photograph))
        regions.append(bsds.region_scores(labels, photograph))
    return [np.mean(shares), bsds.f_measure(counts), *np.mean(regions, 0)]


def by_gradient(photographs: list[bsds.Photograph]) -> jax.Array:
    rng, starts, truths = np.random.default_rng(0), [], []
    for photograph in photographs:
        start = np.asarray(contours.find_edges(photograph.rgb).start())
        truth = np.mean(photograph.boundaries, 0) > 0.15
        for y, x in rng.integers(args.side - CROP, size=(12, 2)):
            starts.append(start[y : y + CROP, x : x + CROP])
            truths.append(truth[y : y + CROP, x : x + CROP])
    return contours.descend(np.stack(starts), np.stack(truths), args.descend)


def row(name: str, kappa: float, figures: list[float]) -> None:
    print(f"| {name} | {kappa:g} | {' | '.join(f'{x:.3f}' for x in figures)} |", flush=True)


validation, tests = (
    list(map(middle, bsds.read(args.data / split, args.every))) for split in ("val", "test")
)
print("| Weights | κ | Pixels on contours | F of the contours | Covering | PRI | VI |")
row("no network", 0, scores(tests, None, 0))
for name, weights in (
    ("hand-set", contours.collinear_weights()),
    ("Hebbian", contours.coil_weights()),
):
    tuned = np.array([scores(validation, weights, kappa) for kappa in KAPPAS])
    for kappa, figures in zip(KAPPAS, tuned, strict=True):
        row(f"({name}, on validation)", kappa, figures)
    best_for_covering = KAPPAS[tuned[:, 2].argmax()]
    for kappa in sorted({best_for_covering, macrocolumn.Constants().kappa}):
        row(name, kappa, scores(tests, weights, kappa))
if args.descend:
    row("gradient", 5.0, scores(tests, by_gradient(validation), 5.0))
