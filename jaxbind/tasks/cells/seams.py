"""Decide which of the cells found in overlapping tiles are kept, and which are one.

A cell is taken whole from the first tile whose core it reaches into by a fifth. One that is too
long for its tile is joined to its continuation in the next. Each step needs only a tile or two,
or their summaries, so the image itself need not fit in memory.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage import measure

Window = tuple[slice, ...]
Labels = Integer[np.ndarray, "*grid"]

_IN_CORE = 0.2
_NEAR = 2  # px; a piece that comes so near to its window's end may go on beyond it


class Pieces(NamedTuple):
    """What a tile holds, by label."""

    areas: Integer[np.ndarray, " labels"]
    wanted: Bool[np.ndarray, " labels"]  # it reaches far enough into the core
    cut: Bool[np.ndarray, " labels"]  # by an end of the window that is not the image's
    boxes: Integer[np.ndarray, "labels axes 2"]  # start and stop, in the image


class Overlaps(NamedTuple):
    """The pairs of pieces, from an earlier tile and a later one, that share pixels."""

    earlier: Integer[np.ndarray, " pairs"]
    later: Integer[np.ndarray, " pairs"]
    areas: Integer[np.ndarray, " pairs"]
    alike: Bool[np.ndarray, " pairs"]  # they share most of what both tiles see of either


def bounds_of(windows: Sequence[Window]) -> Integer[np.ndarray, "windows axes 2"]:
    return np.array([[(side.start, side.stop) for side in window] for window in windows])


def meeting(bounds: Integer[np.ndarray, "windows axes 2"], window: Window) -> list[int]:
    """Which of the windows with these bounds overlap this one."""
    own = bounds_of([window])[0]
    overlap = (bounds[..., 0] < own[:, 1]) & (bounds[..., 1] > own[:, 0])
    return np.flatnonzero(overlap.all(1)).tolist()


def shared(window: Window, other: Window) -> Window:
    """The part of a window that another overlaps, in the first one's coordinates."""
    return tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(window, other, strict=True)
    )


def pieces_of(
    labels: Labels, window: Window, core: Window, shape: Sequence[int], zoom: ArrayLike = 1.0
) -> Pieces:
    """Of a tile with these labels, in an image of this shape. They were found at `zoom`."""
    areas = np.bincount(labels[labels > 0], minlength=1)
    in_core = np.bincount(labels[core][labels[core] > 0], minlength=len(areas))
    nowhere, (start, stop) = (slice(0, 0),) * labels.ndim, bounds_of([window])[0].T
    boxes = bounds_of([box or nowhere for box in [None, *ndimage.find_objects(labels)]])
    boxes += start[:, None]
    near = _NEAR / np.minimum(zoom, 1)
    at_start = (boxes[..., 0] < start + near) & (start > 0)
    at_stop = (boxes[..., 1] > stop - near) & (stop < shape)
    wanted = (in_core >= _IN_CORE * areas) & (areas > 0)
    return Pieces(areas, wanted, (at_start | at_stop).any(1), boxes.astype(np.int32))


class _Pairs(NamedTuple):
    labels: Integer[np.ndarray, "2 pairs"]
    areas: Integer[np.ndarray, " pairs"]
    seen: Integer[np.ndarray, "2 pairs"]  # the area of either one
    of_pixels: Integer[np.ndarray, " shared"]  # the pair that each shared pixel counts for

    @property
    def alike(self) -> Bool[np.ndarray, " pairs"]:
        return 2 * self.areas > self.seen.max(0)


def _pairs(earlier: Labels, later: Labels) -> _Pairs:
    both = (earlier > 0) & (later > 0)
    keys = earlier[both].astype(np.int64) << 32 | later[both]
    keys, of_pixels, areas = np.unique(keys, return_inverse=True, return_counts=True)
    first, second = keys >> 32, keys & (2**32 - 1)
    seen = np.bincount(earlier.ravel())[first], np.bincount(later.ravel())[second]
    return _Pairs(np.stack([first, second]), areas, np.stack(seen), of_pixels)


def overlaps_of(earlier: Labels, later: Labels) -> Overlaps:
    """From two tiles' labels in the part that they share.

    A bent cell can cross that part twice, and only one tile see that its arms are one cell. So
    connected parts are compared too.
    """
    pieces = _pairs(earlier, later)
    arms = _pairs(*(np.asarray(measure.label(each)) for each in (earlier, later)))
    in_like_arms = np.bincount(pieces.of_pixels, arms.alike[arms.of_pixels], len(pieces.areas))
    alike = pieces.alike | (2 * in_like_arms > pieces.seen.min(0))
    return Overlaps(pieces.labels[0], pieces.labels[1], pieces.areas, alike)


def _first_linked(count: int, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For each piece, the first of all that these links lead to."""
    first = np.arange(count)
    while (first[earlier] != first[later]).any():
        least = np.minimum(first[earlier], first[later])
        np.minimum.at(first, earlier, least)
        np.minimum.at(first, later, least)
    return first


def join(
    tiles: Sequence[Pieces], overlaps: Mapping[tuple[int, int], Overlaps]
) -> list[Integer[np.ndarray, " _labels"]]:
    """For each tile, its pieces' numbers in the whole image; 0 for those that are left out.

    `overlaps` are by the places of two tiles in `tiles`. Cells are numbered from 1, in the order
    of their first pieces.
    """
    starts = np.cumsum([0, *(len(each.areas) for each in tiles)])
    areas, wanted, cut = (np.concatenate([each[field] for each in tiles]) for field in range(3))
    pairs = [(o[0] + starts[i], o[1] + starts[j], *o[2:]) for (i, j), o in overlaps.items()]
    earlier, later, common, alike = np.hstack([np.zeros((4, 0), int), *pairs])

    linked = (alike > 0) & cut[earlier] & (wanted[earlier] | cut[later])
    cells = _first_linked(len(areas), earlier[linked], later[linked])
    areas, wanted = (np.bincount(cells, each, len(cells)) for each in (areas, wanted))

    first, second = np.sort([cells[earlier], cells[later]], 0)
    kept, before = wanted > 0, np.zeros(0, bool)
    while not np.array_equal(kept, before):  # a cell yields only to earlier ones, so this settles
        taken = np.bincount(second, common * kept[first] * (first != second), len(cells))
        kept, before = (wanted > 0) & (2 * taken < areas), kept
    return np.split((np.cumsum(kept, dtype=np.int32) * kept)[cells], starts[1:-1])


def paint(canvas: Labels, labels: Labels) -> None:
    """Add a later tile's cells wherever there are none yet, in place."""
    np.copyto(canvas, labels, where=canvas == 0)
