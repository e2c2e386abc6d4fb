"""BSDS500's photographs, and its measures as Arbeláez et al. 2011 define them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from skimage import morphology

from jaxbind.io import read_picture

_REACH = 0.0075 * np.hypot(481, 321)  # px between two points that may match


class Photograph(NamedTuple):
    rgb: np.ndarray
    segmentations: list[np.ndarray]  # one for each person
    boundaries: list[np.ndarray]


def read(folder: Path, every: int = 1) -> list[Photograph]:
    def one(path: Path) -> Photograph:
        people = loadmat(path.with_suffix(".mat"))["groundTruth"][0]
        regions = [person["Segmentation"][0, 0].astype(int) for person in people]
        lines = [person["Boundaries"][0, 0] > 0 for person in people]
        return Photograph(read_picture(path), regions, lines)

    return [one(path) for path in sorted(folder.glob("*.jpg"))[::every]]


def outline(labels: np.ndarray) -> np.ndarray:
    """Pixels unlike their neighbour below or to the right."""
    below, right = (np.diff(labels, axis=a, append=labels.take([-1], a)) != 0 for a in (0, 1))
    return below | right


def _matched(found: KDTree, true: KDTree) -> np.ndarray:
    """The found points in the benchmark's one-to-one matching, the cheapest: a pair costs its
    distance, in hundredths of a pixel, and a point left over costs 100 times the reach."""
    near = true.sparse_distance_matrix(found, _REACH, output_type="ndarray")
    points = np.arange(true.n)
    rows, columns = np.append(near["i"], points), np.append(near["j"], found.n + points)
    # A true point that stays single leaves a found one single too. A cost of 0 would be no link.
    costs = 1 + np.rint(100 * np.append(near["v"], np.full(true.n, 2 * 100 * _REACH)))
    graph = sparse.csr_array((costs, (rows, columns)), shape=(true.n, found.n + true.n))
    return np.isin(np.arange(found.n), min_weight_full_bipartite_matching(graph)[1])


def boundary_counts(found: np.ndarray, photograph: Photograph) -> np.ndarray:
    """Matched and all of the people's pixels; then matched by anyone, and all, of those found."""
    points = KDTree(np.argwhere(morphology.thin(found)))
    hits = [_matched(points, KDTree(np.argwhere(true))) for true in photograph.boundaries]
    return np.array([np.sum(hits), np.sum(photograph.boundaries), np.any(hits, 0).sum(), points.n])


def f_measure(counts: list[np.ndarray]) -> float:
    recalled, true, right, found = np.sum(counts, 0) + 1e-9
    return float(2 / (true / recalled + found / right))


def region_scores(labels: np.ndarray, photograph: Photograph) -> np.ndarray:
    """Covering of the people's regions, probabilistic Rand index, and variation of information."""
    scores, n = [], labels.size
    for truth in photograph.segmentations:
        count = labels.max() + 1
        joint = np.bincount((truth * count + labels).ravel(), minlength=(truth.max() + 1) * count)
        joint = joint.reshape(-1, count).astype(float)
        rows, columns = joint.sum(1), joint.sum(0)
        overlap = joint / np.maximum(rows[:, None] + columns[None] - joint, 1)
        disagree = (np.sum(rows**2) + np.sum(columns**2) - 2 * np.sum(joint**2)) / (n * (n - 1))
        both, first, second = (
            -np.sum(x[x > 0] / n * np.log2(x[x > 0] / n)) for x in (joint, rows, columns)
        )
        scores.append([rows @ overlap.max(1) / n, 1 - disagree, 2 * both - first - second])
    return np.mean(scores, 0)
