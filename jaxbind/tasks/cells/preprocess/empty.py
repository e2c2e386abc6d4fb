"""For speed, leave out the rows and columns of a dark field that hold only background."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.preprocess.scaling import halve
from jaxbind.tasks.cells.squares import cheapest_cover

Lines = Integer[np.ndarray, " kept"]
Distances = Integer[np.ndarray, " lines"]  # px from the nearest row or column that holds light

_LIGHT = 0.035  # above the background, where a typical cell has 0.6 or more
_CONTEXT = 8  # px of empty field that stay beside any light


def _distances(lit: Bool[np.ndarray, " quarters"], length: int) -> Distances:
    lit = lit.repeat(4)[:length]
    return np.asarray(ndimage.distance_transform_cdt(~lit)) if lit.any() else np.zeros(length, int)


def _distances_in(working: Float[np.ndarray, "1 h w"]) -> list[Distances]:
    """For the rows, and for the columns."""
    widths = [(0, -length % 4) for length in working.shape[1:]]
    coarse = halve(halve(np.pad(working[0], widths, mode="edge")))
    lit = np.abs(coarse - np.percentile(coarse, 20)) > _LIGHT
    return [_distances(lit.any(1 - axis), working.shape[1 + axis]) for axis in (0, 1)]


class Compacted(NamedTuple):
    """The lines that are kept."""

    pixels: Float[np.ndarray, "1 h w"]
    shape: tuple[int, ...]  # with all lines
    kept: tuple[Lines, ...]

    def expanded(self, cells: tiling.Cells) -> tiling.Cells:
        labels, background = np.zeros(self.shape, np.int32), np.ones(self.shape, np.float32)
        labels[self.kept], background[self.kept] = cells.labels, cells.background
        return tiling.Cells(labels, background, cells.scores)


def compact(working: Float[np.ndarray, "1 h w"]) -> Compacted:
    """Keep the lines near any light, and as many more as the network would read anyway."""
    distances = _distances_in(working)
    counts = [int(np.count_nonzero(each <= _CONTEXT)) for each in distances]
    if max(counts) <= tiling.LARGEST:
        counts = np.minimum(cheapest_cover(counts).shape, tiling.LARGEST)
    nearest_first = (np.argsort(each, kind="stable") for each in distances)
    kept = np.ix_(*(np.sort(x[:count]) for x, count in zip(nearest_first, counts, strict=True)))
    return Compacted(working[:, *kept], working.shape[1:], kept)
