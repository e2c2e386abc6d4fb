"""For speed, leave out the rows and columns of a dark field that hold only background."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.preprocess.scaling import halve
from jaxbind.tasks.resampling import nearest_places

Lines = Integer[np.ndarray, " kept"]
Distances = Integer[np.ndarray, " lines"]  # px from the nearest row or column that holds light

_LIGHT = 0.035  # above the background, where a typical cell has 0.6 or more
_CONTEXT = 8  # px of empty field that stay beside any light
_LEAST_ZOOM = 0.92  # the networks were trained on sizes that vary twice as much
# The shapes of a tile, upright or on its side. Each takes as long to load as a whole large tile
# takes to run, so a few loose fits beat many tight ones.
_BUCKETS = (192, 192), (256, 256), (320, 384), (384, 512), (512, 640), (640, 640)


def _distances(lit: Bool[np.ndarray, " quarters"], length: int) -> Distances:
    lit = lit.repeat(4)[:length]
    return np.asarray(ndimage.distance_transform_cdt(~lit)) if lit.any() else np.zeros(length, int)


def _distances_in(working: Float[np.ndarray, "1 h w"]) -> list[Distances]:
    """For the rows, and for the columns."""
    widths = [(0, -length % 4) for length in working.shape[1:]]
    coarse = halve(halve(np.pad(working[0], widths, mode="edge")))
    lit = np.abs(coarse - np.percentile(coarse, 20)) > _LIGHT
    return [_distances(lit.any(1 - axis), working.shape[1 + axis]) for axis in (0, 1)]


def _bucket(needed: Sequence[float]) -> tuple[int, int]:
    h, w = map(round, needed)
    short, long = next(
        bucket for bucket in _BUCKETS if min(h, w) <= bucket[0] and max(h, w) <= bucket[1]
    )
    return (long, short) if h > w else (short, long)


class _Fit(NamedTuple):
    """How the lines that hold light go into one tile, if they do."""

    distances: list[Distances]
    zoom: float  # 1, or a little less if they then _fit a smaller bucket
    bucket: tuple[int, ...] | None

    def kept(self, shape: Sequence[int]) -> tuple[Lines, ...]:
        """An index into the zoomed image: the lines needed, and as many more as fit."""
        counts = self.bucket or _needed(self.distances)
        lines = []
        for each, length, count in zip(self.distances, shape, counts, strict=True):
            zoomed = each[nearest_places(len(each), length)]
            lines.append(np.sort(np.argsort(zoomed, kind="stable")[:count]))
        return np.ix_(*lines)


def _needed(distances: Sequence[Distances]) -> list[int]:
    return [int(np.count_nonzero(each <= _CONTEXT)) for each in distances]


def _fit(working: Float[np.ndarray, "1 h w"]) -> _Fit:
    distances = _distances_in(working)
    needed = _needed(distances)
    if max(needed) > tiling.LARGEST:
        return _Fit(distances, 1.0, None)
    zooms = np.linspace(1, _LEAST_ZOOM, 9).tolist()
    buckets = {zoom: _bucket([zoom * count for count in needed]) for zoom in zooms}
    zoom = min(zooms, key=lambda zoom: math.prod(buckets[zoom]))
    return _Fit(distances, zoom, buckets[zoom])


class Compacted(NamedTuple):
    """The lines that are kept. An upright tile is laid on its side, which halves the shapes."""

    pixels: Float[np.ndarray, "1 h w"]
    bucket: tuple[int, ...] | None  # the shape to pad it to, if it fits one tile
    shape: tuple[int, ...]  # with all lines
    kept: tuple[Lines, ...]
    transposed: bool

    def expanded(self, cells: tiling.Cells) -> tiling.Cells:
        labels, background = np.zeros(self.shape, np.int32), np.ones(self.shape, np.float32)
        for whole, part in (labels, cells.labels), (background, cells.background):
            whole[self.kept] = part.T if self.transposed else part
        return tiling.Cells(labels, background, cells.scores)


def compact(resized: Callable[[float], Float[np.ndarray, "1 h w"]]) -> Compacted:
    """`resized` gives the image at the working scale times a zoom."""
    working = resized(1.0)
    fit = _fit(working)
    if fit.zoom != 1:
        working = resized(fit.zoom)
    shape, bucket = working.shape[1:], fit.bucket
    kept = fit.kept(shape)
    if bucket and bucket[0] > bucket[1]:
        return Compacted(working[:, *kept].swapaxes(1, 2), bucket[::-1], shape, kept, True)
    return Compacted(working[:, *kept], bucket, shape, kept, False)
