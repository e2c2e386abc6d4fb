"""From the connected pieces of a mask to cells, where its numbers do not tell them apart."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage
from skimage import measure

_FRAGMENT = 0.3  # of the median cell's area; a smaller piece is no cell of its own


def split(plane: np.ndarray, binary: bool) -> tuple[np.ndarray, int]:
    """Number the separate cells that share a number, and count how many that adds.

    A small detached piece stays with the largest piece of its number.
    """
    cells = np.maximum(plane, 0)
    pieces = np.asarray(measure.label(cells, connectivity=1 if binary else cells.ndim))
    areas = np.bincount(pieces.ravel())
    number = np.zeros(len(areas), np.int64)
    number[pieces] = cells
    order = np.lexsort((areas, number))
    largest = order[np.searchsorted(number[order], number, "right") - 1]
    typical = np.median(areas[np.unique(largest[1:])]) if len(areas) > 1 else 0
    # Where a number is plainly reused, as in a mask of few colours, smaller pieces are cells too.
    reused = np.bincount(largest)[largest] > 3
    own = binary | (areas >= np.where(reused, 0.05, _FRAGMENT) * typical)
    target = np.where(own, np.arange(len(areas)), largest)
    kept = np.unique(target)
    renumbered = np.searchsorted(kept, target)[pieces]
    return np.where(plane < 0, -1, renumbered).astype(np.int32), len(kept) - len(np.unique(number))


def split_some(plane: np.ndarray, numbers: Iterable[int]) -> int:
    """`split`, in place and only for these numbers. The others keep theirs."""
    separate, boxes = split(plane, False)[0], ndimage.find_objects(np.maximum(plane, 0))
    before = last = len(boxes)
    for number in numbers:
        if number <= before and (box := boxes[number - 1]):
            for piece in np.unique(separate[box][plane[box] == number])[1:]:
                last += 1
                plane[box][separate[box] == piece] = last
    return last - before


def _neighbours(values: np.ndarray, value: int) -> np.ndarray:
    """What lies beside the pixels of this value, within their planes."""
    found = []
    for view in values, values.swapaxes(-1, -2):
        for own, other in (view[..., 1:], view[..., :-1]), (view[..., :-1], view[..., 1:]):
            found.append(other[(own == value) & (other != value)])
    return np.concatenate(found)


def interior_and_edge(values: np.ndarray) -> tuple[int, int] | None:
    """The two values, if a mask has only a class for interiors and one that surrounds them."""
    levels = np.unique(values[values > 0]).tolist()
    if len(levels) != 2 or not (values == 0).any():
        return None
    enclosed = [np.mean(_neighbours(values, a) == b) for a, b in (levels, levels[::-1])]
    interior, edge = levels if enclosed[0] > enclosed[1] else levels[::-1]
    several = np.asarray(measure.label(values == interior, connectivity=1)).max() > 1
    return (interior, edge) if max(enclosed) > 0.8 and several else None


def grow(values: np.ndarray, interior: int, edge: int) -> np.ndarray:
    """Number the interiors, and give each the edge nearest to it. A lone edge is unlabelled."""
    from skimage.segmentation import watershed  # slow to import, and seldom needed

    seeds = np.asarray(measure.label(values == interior, connectivity=1))
    cells = watershed(ndimage.distance_transform_edt(seeds == 0), seeds, mask=values > 0)
    return np.where((values < 0) | (values == edge) & (cells == 0), -1, cells).astype(np.int32)
