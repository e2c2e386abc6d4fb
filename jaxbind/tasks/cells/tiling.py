"""Cut images and volumes into tiles, and join the cells that are found in them.

Tiles are padded to a few shapes, since each new shape compiles again.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from tqdm import tqdm

Window = tuple[slice, ...]
WHOLE: Window = slice(None), slice(None)
_SIDES = (128, 192, 256, 320, 384, 512, 640)
LARGEST = _SIDES[-1]
MARGIN = 48  # px: the network's reach, and more than a cell's length


class Tile(NamedTuple):
    """A window of the image, and the part that it answers for, in the window's coordinates."""

    window: Window
    core: Window


class Cells(NamedTuple):
    """The cells of a tile, or of a whole image at the working scale."""

    labels: Integer[np.ndarray, "*grid"]
    background: Float[np.ndarray, "*grid"]  # negative on the foreground; outlines lie at 0
    scores: Float[np.ndarray, " labels"]  # by label


def cover(shape: Sequence[int], side: int = LARGEST, margin: int = MARGIN) -> list[Tile]:
    """Windows of at most `side` whose cores cover the image once, `margin` from any cut."""

    def along(length: int) -> Iterator[tuple[slice, slice]]:
        start = core = 0
        while core < length:
            stop = min(start + side, length)
            end = length if stop == length else stop - margin
            yield slice(start, stop), slice(core - start, end - start)
            start, core = end - margin, end

    return [Tile(*zip(*axes, strict=True)) for axes in itertools.product(*map(along, shape))]


def even_cover(shape: Sequence[int], sides: int | Sequence[int]) -> list[Window]:
    """Windows of like size, at most `sides`, that cover the image once."""

    def along(length: int, side: int) -> list[slice]:
        cuts = np.linspace(0, length, -(-length // side) + 1).round().astype(int).tolist()
        return [slice(*ends) for ends in itertools.pairwise(cuts)]

    return list(itertools.product(*map(along, shape, np.broadcast_to(sides, len(shape)))))


def padding(shape: Sequence[int], sides: Sequence[int] = _SIDES) -> list[tuple[int, int]]:
    """What `np.pad` must add to reach the next of `sides`."""
    return [(0, min(side for side in sides if side >= size) - size) for size in shape]


def pad(
    image: Float[np.ndarray, "c h w"],
    sides: Sequence[int] = _SIDES,
    bucket: tuple[int, ...] | None = None,
) -> tuple[Float[np.ndarray, "c h2 w2"], Bool[np.ndarray, "h2 w2"]]:
    """The image mirrored out to `bucket` or the next of `sides`, and which pixels are its own."""
    if bucket:
        widths = [(0, full - size) for full, size in zip(bucket, image.shape[1:], strict=True)]
    else:
        widths = padding(image.shape[1:], sides)
    inside = np.ones(image.shape[1:], bool)
    if not any(after for _, after in widths):
        return image, inside
    return np.pad(image, [(0, 0), *widths], mode="symmetric"), np.pad(inside, widths)


def stitch(
    shape: tuple[int, ...],
    tiles: Sequence[Tile],
    cells_in: Callable[[Window], Cells],
    progress: bool = False,
) -> Cells:
    """The cells of all tiles, numbered from 1. A cell is taken whole from the first tile whose
    core it reaches into by a fifth, so none is cut at a seam or counted twice."""
    labels, background = np.zeros(shape, np.int32), np.ones(shape, np.float32)
    scores, quiet = [0.0], None if progress and len(tiles) > 1 else True
    for window, core in tqdm(tiles, "tiles", leave=False, delay=2, disable=quiet):
        found = cells_in(window)
        areas = np.bincount(found.labels.ravel())
        in_core = np.bincount(found.labels[core].ravel(), minlength=len(areas))
        taken = np.bincount(found.labels[labels[window] > 0], minlength=len(areas))
        keep = (in_core >= 0.2 * areas) & (2 * taken < areas) & (np.arange(len(areas)) > 0)
        new = keep[found.labels] & (labels[window] == 0)
        labels[window][new] = (len(scores) - 1 + np.cumsum(keep))[found.labels[new]]
        background[window][core] = found.background[core]
        scores.extend(found.scores[np.flatnonzero(keep)])
    return Cells(labels, background, np.array(scores))
