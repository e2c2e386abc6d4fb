"""Cut images and volumes into tiles, and join the cells that are found in them."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from tqdm import tqdm

from jaxbind.tasks.cells import seams

Window = seams.Window
WHOLE: Window = slice(None), slice(None)
LARGEST = 640  # px, the side of a tile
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


def cover(
    shape: Sequence[int], side: int | Sequence[int] = LARGEST, margin: int | Sequence[int] = MARGIN
) -> list[Tile]:
    """Windows of at most `side` whose cores cover the image once, `margin` from any cut."""

    def along(length: int, side: int, margin: int) -> Iterator[tuple[slice, slice]]:
        start = core = 0
        while core < length:
            stop = min(start + side, length)
            end = length if stop == length else stop - margin
            yield slice(start, stop), slice(core - start, end - start)
            start, core = end - margin, end

    sizes = (np.broadcast_to(each, len(shape)).tolist() for each in (side, margin))
    every = itertools.product(*map(along, shape, *sizes))
    return [Tile(*zip(*axes, strict=True)) for axes in every]


def even_cover(shape: Sequence[int], sides: int | Sequence[int]) -> list[Window]:
    """Windows of like size, at most `sides`, that cover the image once."""

    def along(length: int, side: int) -> list[slice]:
        cuts = np.linspace(0, length, -(-length // side) + 1).round().astype(int).tolist()
        return [slice(*ends) for ends in itertools.pairwise(cuts)]

    return list(itertools.product(*map(along, shape, np.broadcast_to(sides, len(shape)))))


def window_of(start: Iterable[int], stop: Iterable[int]) -> Window:
    return tuple(slice(int(first), int(end)) for first, end in zip(start, stop, strict=True))


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in window)


def moved(window: Window, by: Integer[np.ndarray, " axes"]) -> Window:
    start, stop = seams.bounds_of([window])[0].T
    return window_of(start + by, stop + by)


def rescaled(tile: Tile, grid: Sequence[int], shape: Sequence[int]) -> Tile:
    """A tile of the working `grid`, in an image of this shape. Its window is rounded inward, so
    that it makes no more tiles when it is brought to the working scale again."""
    scale, (first, end) = np.divide(shape, grid), seams.bounds_of([tile.window])[0].T
    start = np.round(first * scale)
    stop = np.where(end == grid, shape, start + np.maximum(np.floor((end - first) * scale), 1))
    core = np.round(seams.bounds_of([moved(tile.core, first)])[0].T * scale) - start
    return Tile(window_of(start, stop), window_of(*core))


def pad(
    image: Float[np.ndarray, "c h w"], shape: Sequence[int]
) -> tuple[Float[np.ndarray, "c h2 w2"], Bool[np.ndarray, "h2 w2"]]:
    """The image mirrored out to this shape, and which pixels are its own."""
    widths = [(0, full - size) for full, size in zip(shape, image.shape[1:], strict=True)]
    inside = np.ones(image.shape[1:], bool)
    if not any(after for _, after in widths):
        return image, inside
    if image.strides[0] < image.strides[-1]:  # its channels lie last in memory, and stay there
        last = np.pad(np.moveaxis(image, 0, -1), [*widths, (0, 0)], mode="symmetric")
        return np.moveaxis(last, -1, 0), np.pad(inside, widths)
    return np.pad(image, [(0, 0), *widths], mode="symmetric"), np.pad(inside, widths)


def stitch(
    shape: tuple[int, ...],
    tiles: Sequence[Tile],
    cells_in: Callable[[Window], Cells],
    progress: bool = False,
) -> Cells:
    """The cells of all tiles, numbered from 1. None is cut at a seam or counted twice."""
    background, bounds = np.ones(shape, np.float32), seams.bounds_of([t.window for t in tiles])
    found, scores, pieces, overlaps = [], [], [], {}
    quiet = None if progress and len(tiles) > 1 else True
    for at, (window, core) in enumerate(tqdm(tiles, "tiles", leave=False, delay=2, disable=quiet)):
        cells = cells_in(window)
        background[window][core] = cells.background[core]
        if len(tiles) == 1:
            return _alone(cells, background)
        found.append(cells.labels.astype(np.min_scalar_type(cells.labels.max())))
        pieces.append(seams.pieces_of(cells.labels, window, core, shape))
        scores.append(cells.scores[: len(pieces[at].areas)])
        for before in seams.meeting(bounds[:at], window):
            other = tiles[before].window
            parts = (
                found[before][seams.shared(other, window)],
                found[at][seams.shared(window, other)],
            )
            overlaps[before, at] = seams.overlaps_of(*parts)

    labels, numbers = np.zeros(shape, np.int32), seams.join(pieces, overlaps)
    for tile, own, number in zip(tiles, found, numbers, strict=True):
        seams.paint(labels[tile.window], number[own])
    _, firsts = np.unique(np.concatenate(numbers), return_index=True)
    return Cells(labels, background, np.append(0.0, np.concatenate(scores)[firsts[1:]]))


def _alone(cells: Cells, background: Float[np.ndarray, "*grid"]) -> Cells:
    """A tile that is the whole image has no seams."""
    present = np.bincount(cells.labels.ravel()) > 0
    present[0] = False
    labels = np.cumsum(present, dtype=np.int32)[cells.labels]
    return Cells(labels, background, np.append(0.0, cells.scores[np.flatnonzero(present)]))
