"""Spare the network what is plainly empty, and most of its padding, on a dark field."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.scaling import halve
from jaxbind.tasks.resampling import nearest_places

Lines = Integer[np.ndarray, " kept"]
Distances = Integer[np.ndarray, " lines"]  # px from the nearest row or column that holds light

_LIGHT = 0.035  # above the background, where a typical cell has 0.6 or more
_CONTEXT = 8  # px of empty field that stay beside any light
_LEAST_ZOOM = 0.92  # the networks were trained on sizes that vary twice as much
# The shapes of a tile, upright or on its side. Each takes as long to load as a whole large tile
# takes to run, so a few loose fits beat many tight ones.
_ROOMS = (192, 192), (256, 256), (320, 384), (384, 512), (512, 640), (640, 640)


def _distances(lit: Bool[np.ndarray, " quarters"], length: int) -> Distances:
    lit = lit.repeat(4)[:length]
    return np.asarray(ndimage.distance_transform_cdt(~lit)) if lit.any() else np.zeros(length, int)


def _distances_in(working: Float[np.ndarray, "1 h w"]) -> list[Distances]:
    """For the rows, and for the columns."""
    widths = [(0, -length % 4) for length in working.shape[1:]]
    coarse = halve(halve(np.pad(working[0], widths, mode="edge")))
    lit = np.abs(coarse - np.percentile(coarse, 20)) > _LIGHT
    return [_distances(lit.any(1 - axis), working.shape[1 + axis]) for axis in (0, 1)]


def _room(needed: Sequence[float]) -> tuple[int, int]:
    h, w = map(round, needed)
    short, long = next(room for room in _ROOMS if min(h, w) <= room[0] and max(h, w) <= room[1])
    return (long, short) if h > w else (short, long)


class Fit(NamedTuple):
    """How the lines that hold light go into one tile, if they do."""

    distances: list[Distances]
    zoom: float  # 1, or a little less if they then fit a smaller room
    room: tuple[int, int] | None

    def kept(self, shape: Sequence[int]) -> tuple[Lines, ...]:
        """An index into the zoomed image: the lines needed, and as many more as there is room."""
        counts = self.room or _needed(self.distances)
        lines = []
        for each, length, count in zip(self.distances, shape, counts, strict=True):
            zoomed = each[nearest_places(len(each), length)]
            lines.append(np.sort(np.argsort(zoomed, kind="stable")[:count]))
        return np.ix_(*lines)


def _needed(distances: Sequence[Distances]) -> list[int]:
    return [int(np.count_nonzero(each <= _CONTEXT)) for each in distances]


def fit(working: Float[np.ndarray, "1 h w"]) -> Fit:
    distances = _distances_in(working)
    needed = _needed(distances)
    if max(needed) > tiles.LARGEST:
        return Fit(distances, 1.0, None)
    zooms = np.linspace(1, _LEAST_ZOOM, 9).tolist()
    rooms = {zoom: _room([zoom * count for count in needed]) for zoom in zooms}
    zoom = min(zooms, key=lambda zoom: math.prod(rooms[zoom]))
    return Fit(distances, zoom, rooms[zoom])
