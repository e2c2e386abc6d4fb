"""Which nucleus is whose, and where each cell's cytoplasm is; in a plane or a volume."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Integer
from scipy import ndimage
from skimage import measure

Labels = Integer[np.ndarray, "*d h w"]

_MARGIN = 2  # px
_FRAGMENT = 0.1  # of the largest piece with the same number; a smaller one is no nucleus


def consecutive(labels: Labels) -> tuple[Integer[np.ndarray, " cells"], Labels]:
    """The cells' numbers, and labels that count them from 1, with 0 for all else."""
    foreground = labels > 0
    values = labels[foreground]
    numbers = np.unique(values)
    if len(numbers) == labels.max() and labels.min() >= 0 and labels.dtype == np.int32:
        return numbers, labels
    counted = np.zeros(labels.shape, np.int32)
    counted[foreground] = np.searchsorted(numbers, values) + 1
    return numbers, counted


def _owners(pieces: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """For each piece the cell, or the background, that holds most of its pixels."""
    pairs, overlaps = np.unique(pieces.astype(np.int64) * (count + 1) + cells, return_counts=True)
    piece, cell = np.divmod(pairs, count + 1)
    order = np.lexsort((overlaps, piece))
    largest = order[np.diff(piece[order], append=-1) != 0]
    owners = np.zeros(pieces.max(initial=0) + 1, np.int32)
    owners[piece[largest]] = cell[largest]
    return owners


def assign_nuclei(cells: Labels, nuclei: Labels) -> tuple[Labels, Integer[np.ndarray, " cells"]]:
    """The nuclei under their cells' numbers, and how many each cell has.

    A nucleus belongs to the cell that holds most of it, and is cut to that cell. One that lies
    mostly on the background has no cell. `cells` are `consecutive`; `nuclei` may have any numbers.
    """
    count, (numbers, nuclei) = int(cells.max()), consecutive(nuclei)
    inside = nuclei > 0
    pieces = np.asarray(measure.label(nuclei, connectivity=1))[inside]
    owners = _owners(pieces, cells[inside], count)
    assigned = np.zeros_like(cells)
    assigned[inside] = np.where(owners[pieces] == cells[inside], cells[inside], 0)

    areas, number = np.bincount(pieces, minlength=1), np.zeros_like(owners)
    number[pieces] = nuclei[inside]
    largest = np.zeros(len(numbers) + 1, int)
    np.maximum.at(largest, number, areas)
    whole = areas >= _FRAGMENT * largest[number]
    return assigned, np.bincount(owners[whole], minlength=count + 1)[1:]


def interior(region: Bool[np.ndarray, "*d h w"]) -> Bool[np.ndarray, "*d h w"]:
    """What lies further within a region, in its plane, than blur carries light from outside."""
    for _ in range(_MARGIN):
        inner = region.copy()
        inner[..., 1:, :] &= region[..., :-1, :]
        inner[..., :-1, :] &= region[..., 1:, :]
        inner[..., 1:] &= region[..., :-1]
        inner[..., :-1] &= region[..., 1:]
        region = inner
    return region


def rings(nuclei: Labels, width: float, spacing: Sequence[float]) -> Labels:
    """The pixels within `width` of a nucleus and in none, each under the nearest one's number."""
    if not nuclei.any():
        return np.zeros_like(nuclei)
    outside = nuclei == 0
    # SciPy's own distances would take as long again as finding the nearest pixels.
    nearest = np.asarray(ndimage.distance_transform_edt(outside, spacing, False, True))
    places = np.indices(nuclei.shape, np.int32, sparse=True)
    steps = zip(nearest, places, spacing, strict=True)
    squares = sum(np.square((to - at) * step, dtype=np.float32) for to, at, step in steps)
    near = np.flatnonzero(outside & (squares <= width**2))
    around = np.zeros_like(nuclei, order="C")
    around.put(near, nuclei[tuple(axis.take(near) for axis in nearest)])
    return around
