"""BSDS500's photographs, and its measures as Arbeláez et al. 2011 define them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.csgraph import maximum_flow
from scipy.spatial import KDTree
from skimage import morphology

from jaxbind.io import read_picture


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


def _matched(found: KDTree, true: KDTree, reach: float) -> np.ndarray:
    """The found points in a largest one-to-one matching."""
    near, (n, m) = (
        found.sparse_distance_matrix(true, reach, output_type="ndarray"),
        (found.n, true.n),
    )
    tails = np.concatenate([near["i"], np.full(n, n + m), n + np.arange(m)])
    heads = np.concatenate([n + near["j"], np.arange(n), np.full(m, n + m + 1)])
    pipes = np.ones(len(tails), np.int32), (tails.astype(np.int32), heads.astype(np.int32))
    flow = maximum_flow(sparse.csr_array(pipes, shape=(n + m + 2,) * 2), n + m, n + m + 1).flow
    return flow[[n + m]].toarray()[0, :n] > 0


def boundary_counts(found: np.ndarray, photograph: Photograph) -> np.ndarray:
    """Matched and all of the people's pixels; then matched by anyone, and all, of those found."""
    points = KDTree(np.argwhere(morphology.thin(found)))
    reach = 0.0075 * np.hypot(*found.shape)
    hits = [_matched(points, KDTree(np.argwhere(true)), reach) for true in photograph.boundaries]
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
