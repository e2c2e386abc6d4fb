"""Spare the network what is plainly empty, and most of its padding, on a dark field."""

from collections.abc import Sequence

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


def _distances(lit: Bool[np.ndarray, " quarters"], length: int) -> Distances:
    lit = np.pad(lit.repeat(4), (0, length % 4), mode="edge")
    return np.asarray(ndimage.distance_transform_cdt(~lit)) if lit.any() else np.zeros(length, int)


def distances(working: Float[np.ndarray, "1 h w"]) -> list[Distances]:
    """For the rows, and for the columns."""
    if min(working.shape[1:]) < 4:
        return [np.zeros(length, int) for length in working.shape[1:]]
    coarse = halve(halve(working[0]))
    lit = np.abs(coarse - np.percentile(coarse, 20)) > _LIGHT
    return [_distances(lit.any(1 - axis), working.shape[1 + axis]) for axis in (0, 1)]


def _room(needed: float) -> int:
    """The lines that cost no more than those needed."""
    count = round(needed)
    return count if count > tiles.LARGEST else count + tiles.padding([count])[0][1]


def best_zoom(both: Sequence[Distances]) -> float:
    """1, or a little less if what is needed then fits a smaller tile."""
    needed = [np.count_nonzero(each <= _CONTEXT) for each in both]
    if max(needed) > tiles.LARGEST:
        return 1.0
    zooms = np.linspace(1, _LEAST_ZOOM, 9)
    return float(min(zooms, key=lambda zoom: np.prod([_room(zoom * count) for count in needed])))


def kept(each: Distances, zoom: float, length: int) -> Lines:
    """Of the `length` lines that the zoom gives: those needed, and as many more as fit."""
    room = _room(zoom * np.count_nonzero(each <= _CONTEXT))
    zoomed = each[nearest_places(len(each), length)]
    return np.sort(np.argsort(zoomed, kind="stable")[:room])
