"""Do the network and its learned weights help? Broken outlines, BSDS500, and Figures 1-3."""

import argparse
from pathlib import Path

import bsds
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data, morphology, transform

from jaxbind import contours, io, macrocolumn, plots, synthetic
from jaxbind.features.colour import lab
from jaxbind.features.edges import Edges, edges
from jaxbind.tasks.contours import linking

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the bsds500 folder")
parser.add_argument("--out", type=Path, default=Path("runs"))
parser.add_argument("--every", type=int, default=8, help="score every so-manieth test photograph")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
key, rng, KAPPAS = jax.random.key(0), np.random.default_rng(0), (2.5, 5.0, 8.0, 12.0)
find_edges = jax.jit(lambda rgb: edges(lab(rgb)))


def lying(photographs: list[bsds.Photograph]) -> list[bsds.Photograph]:
    """All in one shape, so that one compilation serves."""
    turn = lambda x: x.swapaxes(0, 1) if x.shape[0] > x.shape[1] else x  # noqa: E731
    return [jax.tree.map(turn, photograph) for photograph in photographs]


def found(start: Edges, weights: jax.Array | None, kappa: float) -> np.ndarray:
    if weights is None:
        return np.asarray(start.kept)
    activity = macrocolumn.run(start.start(), weights, key, macrocolumn.Constants(kappa=kappa))
    return np.asarray(contours.Contours(start, activity).found)


def broken(seed: int) -> tuple[Edges, np.ndarray, np.ndarray]:
    """The edges of two noisy outlines with gaps of about 7 px; the whole outlines; and the gaps."""
    ink = synthetic.outlines(seed, 96, width=1.5).max(0)
    line = morphology.skeletonize(ink > 0.5)
    centres = line & (rng.random(line.shape) < 0.025)
    gaps = ndimage.binary_dilation(centres, morphology.disk(3))
    grey = np.float32(0.3 + 0.4 * ink * ~gaps + rng.normal(0, 0.03, ink.shape))
    return find_edges(grey[..., None].repeat(3, 2)), line, line & gaps


def gap_scores(cases: list, weights: jax.Array | None, kappa: float) -> tuple[float, float]:
    """The share of gap pixels with a contour beside them, and of contour pixels near an outline."""
    lines, closed, right = [found(start, weights, kappa) for start, *_ in cases], [], []
    for each, (_, line, gaps) in zip(lines, cases, strict=True):
        closed.extend(ndimage.maximum_filter(each, 3)[gaps])
        right.extend(ndimage.maximum_filter(line, 3)[each])
    return float(np.mean(closed)), float(np.mean(right))


def boundary_f(photographs: list, lines: list[np.ndarray]) -> float:
    return bsds.f_measure(
        [bsds.boundary_counts(*pair) for pair in zip(lines, photographs, strict=True)]
    )


tuning, tests = (
    lying(bsds.read(args.data / "val", 3)),
    lying(bsds.read(args.data / "test", args.every)),
)
tuning_edges, test_edges = ([find_edges(p.rgb) for p in some] for some in (tuning, tests))
tuning_gaps, test_gaps = ([broken(first + n) for n in range(20)] for first in (0, 1000))
crops = []
for start, photograph in zip(tuning_edges, tuning, strict=True):
    whole = np.asarray(start.start()), np.float32(np.mean(photograph.boundaries, 0) > 0.15)
    crops += [
        [x[v : v + 48, u : u + 48] for x in whole]
        for v, u in rng.integers((273, 433), size=(12, 2))
    ]
gap_crops = [
    (start.start()[24:72, :48], np.float32(line[24:72, :48])) for start, line, _ in tuning_gaps
]
by_gradient = [
    contours.descend(*map(np.stack, zip(*some, strict=True)), 80) for some in (gap_crops, crops)
]
variants = {
    "no network": [None] * 2,
    "hand-set": [contours.collinear_weights()] * 2,
    "Hebbian": [contours.Model.load().lateral] * 2,
    "gradient": by_gradient,
}
similar = [linking.similarity(photograph.rgb) for photograph in tests]
print("| Weights | κ | Gaps closed | On a line | κ | Contour F | Region F | Covering | PRI | VI |")
for name, (for_gaps, for_photographs) in variants.items():
    kappas = (5.0,) if name in ("no network", "gradient") else KAPPAS
    kappa = max(kappas, key=lambda k: np.prod(gap_scores(tuning_gaps, for_gaps, k)))
    row = [kappa, *gap_scores(test_gaps, for_gaps, kappa)]
    if len(kappas) > 1:
        kappa = max(
            kappas[:3],
            key=lambda k: boundary_f(
                tuning[:5], [found(e, for_photographs, k) for e in tuning_edges[:5]]
            ),
        )
    lines = [found(start, for_photographs, kappa) for start in test_edges]
    labels = [linking.link(*pair) for pair in zip(similar, lines, strict=True)]
    row += [kappa, boundary_f(tests, lines), boundary_f(tests, [bsds.outline(x) for x in labels])]
    row += list(np.mean([bsds.region_scores(*pair) for pair in zip(labels, tests, strict=True)], 0))
    print(f"| {name} | {' | '.join(f'{x:.3f}' for x in row)} |", flush=True)

figure, axes = plt.subplots(2, 6, figsize=(18, 4.6), layout="constrained")
for panels, picture in zip(axes, (data.coffee(), data.chelsea()), strict=True):
    rgb = io.read_picture(transform.resize(picture, (321, 481)))
    start, like = find_edges(rgb), linking.similarity(rgb)
    after = found(start, variants["Hebbian"][0], 5.0)
    pictures = {
        "Figure 1: edge responses": 1 - start.responses.max(0),
        "after suppression": ~start.kept,
        "Figure 2: after the network": ~after,
        "Figure 3: regions without it": plots.regions(
            rgb, linking.link(like, np.asarray(start.kept))
        ),
        "with it": plots.regions(rgb, linking.link(like, after)),
        "ours": plots.regions(rgb, contours.segment(rgb).labels),
    }
    for panel, (title, each) in zip(panels, pictures.items(), strict=True):
        panel.imshow(each, cmap="gray")
        panel.set(title=title, xticks=[], yticks=[])
figure.savefig(args.out / "macrocolumns.jpg", dpi=85)
