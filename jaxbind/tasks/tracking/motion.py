"""How the cells move between two frames: the stage's drift, a rough matching, and the flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, ndimage, sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from jaxbind.tasks.tracking.assignment import Events
from jaxbind.tasks.tracking.detections import Cells, Frame

_GRID = {2: 160, 3: 40}  # the most bins along an axis, in the search for drift
_NEIGHBOURS = 8  # whose steps give the flow at a cell
_FARTHEST = 6.0  # diameters; a lone cell's neighbours count as this far away

Vectors = Float[np.ndarray, "n d"]


def norm(vectors: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n"]:
    return np.sqrt(sum(vectors[..., axis] ** 2 for axis in range(vectors.shape[-1])))


def nearest(points: Vectors, to: Vectors, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of `to`, the distances and indices of up to `count` nearest `points`."""
    ranks = range(1, min(count, len(points)) + 1)
    return KDTree(points, balanced_tree=False).query(to, list(ranks))  # pyright: ignore


def separation(frame: Frame) -> float:
    """The median distance from a cell to the nearest other."""
    centres, most = frame.cells.centre, _FARTHEST * frame.diameter
    if len(centres) < 2:
        return most
    return float(np.clip(np.median(nearest(centres, centres, 2)[0][:, 1]), 1, most))


def _correlation_peak(before: Frame, after: Frame) -> Float[np.ndarray, " d"]:
    """The shift that lays most centres on centres. Sizes are phases, so that like ones add."""
    extent = np.array(after.labels.shape) * after.spacing
    side = max(before.diameter / 4, extent.max() / _GRID[len(extent)])
    shape = np.array([fft.next_fast_len(int(1.5 * length / side) + 2) for length in extent])

    def spectrum(cells: Cells) -> np.ndarray:
        grid = np.zeros(shape, np.complex64)
        np.add.at(grid, tuple((cells.centre / side).astype(int).T), np.exp(2j * np.log(cells.area)))
        return np.asarray(fft.fftn(grid))

    product = ndimage.fourier_gaussian(spectrum(after.cells) * spectrum(before.cells).conj(), 0.8)
    correlation = np.real(np.asarray(fft.ifftn(product)))
    peak = np.array(np.unravel_index(correlation.argmax(), shape))
    return side * ((peak + shape // 2) % shape - shape // 2)


def _drift(before: Frame, after: Frame) -> Float[np.ndarray, " d"]:
    """The shift of the whole field, if one fits clearly better than none."""
    shift, diameter = _correlation_peak(before, after), before.diameter

    def fit(shift: np.ndarray) -> tuple[float, np.ndarray]:
        moved = before.cells.centre + shift
        distance, index = (each[:, 0] for each in nearest(after.cells.centre, moved, 1))
        growth = np.log(after.cells.area[index] / before.cells.area)
        quality = np.exp(-((distance / (0.4 * diameter)) ** 2) - (growth / 0.5) ** 2) + 1e-9
        return quality.sum(), shift + quality @ (after.cells.centre[index] - moved) / quality.sum()

    still = np.zeros_like(shift)
    if norm(shift) < 0.3 * diameter:
        return still
    quality, shift = fit(fit(shift)[1])
    return shift if quality > 1.15 * fit(still)[0] + 1.5 else still


def shapes(covariance: Float[np.ndarray, "n d d"]) -> Float[np.ndarray, "n dd"]:
    """Elongation and direction, without size: 0 for a ball, and about 0.7 long for a thin rod."""
    count, axes, _ = covariance.shape
    scaled = covariance / np.einsum("nii->n", covariance)[:, None, None]
    return (scaled - np.eye(axes) / axes).reshape(count, axes**2)


def nearest_alike(
    old: Cells, centres: Vectors, new: Cells, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` new cells nearest to each old one at these `centres`, and their offsets.

    An offset is measured as if the old cell were squeezed into a ball: for a rod it is shorter
    lengthwise and longer sideways.
    """
    index = nearest(new.centre, centres, count)[1]
    squeeze = np.linalg.inv(np.linalg.cholesky(old.covariance))
    squeeze /= np.einsum("nii->ni", squeeze).prod(1)[:, None, None] ** (1 / centres.shape[1])
    return index, (new.centre.take(index, 0) - centres[:, None]) @ squeeze.swapaxes(1, 2)


class Rough(NamedTuple):
    """A first matching of two frames, with no divisions and no learned weights."""

    drift: Float[np.ndarray, " d"]
    links: Events
    separation: float


def match_roughly(before: Frame, after: Frame) -> Rough:
    """Pair cells that are near and alike, by linear assignment."""
    old, new = before.cells, after.cells
    drift, apart = _drift(before, after), separation(before)
    target, offsets = nearest_alike(old, old.centre + drift, new, 8)
    costs = (norm(offsets) / max(1.3 * before.diameter, 0.8 * apart)) ** 2
    costs += 0.5 * np.minimum(np.log(new.area[target] / old.area[:, None]) ** 2, 0.6)
    costs += (
        0.5 * norm(shapes(new.covariance).take(target, 0) - shapes(old.covariance)[:, None]) ** 2
    )

    # Each cell also has a column of its own, which stands for no match and costs 1.
    count, unmatched = len(target), len(new.area) + np.arange(len(target))
    columns, costs = np.c_[target, unmatched], np.c_[costs, np.ones(count)]
    usable = costs <= 1
    starts = np.r_[0, np.cumsum(usable.sum(1))]
    matrix = sparse.csr_array((np.rint(1 + 1e4 * costs[usable]), columns[usable], starts))
    source, first = min_weight_full_bipartite_matching(matrix)
    matched = first < len(new.area)
    return Rough(drift, Events(source[matched], first[matched], np.full(matched.sum(), -1)), apart)


def flow(centres: Vectors, steps: Vectors, known: Bool[np.ndarray, " n"], scale: float) -> Vectors:
    """Each cell's step as its neighbours' `known` steps predict it, leaving out its own.

    The fit is linear in position, so it follows a colony that spreads or a tissue that shears.
    A second fit gives less weight to the steps that the first could not explain.
    """
    if known.sum() < 2:
        return np.zeros_like(steps)
    distance, index = nearest(centres[known], centres, _NEIGHBOURS + 1)
    index = np.flatnonzero(known)[index]
    closeness = (index != np.arange(len(index))[:, None]) / (1 + (distance / scale) ** 2)
    offsets = (centres.take(index, 0) - centres[:, None]) / scale
    design = np.concatenate([np.ones((*index.shape, 1)), offsets], 2)
    ridge = np.diag([0.02] + [0.3] * centres.shape[1])

    def fit(weights: np.ndarray) -> Vectors:
        weighted = (design * weights[..., None]).swapaxes(1, 2)
        return np.linalg.solve(weighted @ design + ridge, weighted @ steps.take(index, 0))[:, 0]

    error = norm(steps - fit(closeness))
    trust = 1 / (1 + (error / (2 * np.median(error[known]) + 1e-6)) ** 2)
    return fit(closeness * trust[index])
