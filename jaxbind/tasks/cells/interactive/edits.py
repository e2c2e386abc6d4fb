"""What each correction does to a mask, given the cells that were shown."""

import itertools

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage import draw

from jaxbind.errors import InputError
from jaxbind.tasks.cells.affinity.graph import components
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.tiling import Window

Region = Bool[np.ndarray, "h w"]

_INTACT = 0.8  # of a found cell, if no more of it is labelled
_SLIVER = 1 / 9  # of the diameter: half the width of what is too thin to be left of a cell
_REMAINDER = 0.12  # of the squared diameter: the least that is left of a cell
_PIECE = 0.05  # of a cell's area, the least that a cut parts from it
_SLACK = 0, 0.05, 0.1, 0.2  # of the diameter, by which a stroke may stop short
_GAPS = 0.1, 0.2, 0.4  # of the diameter: half the gaps that a join closes
_SMALLEST = 6  # px of a drawn cell


def _points(stroke: ArrayLike) -> Float[np.ndarray, "n 2"]:
    points = np.atleast_2d(np.asarray(stroke, float))
    if points.shape[1:] != (2,) or not len(points) or not np.isfinite(points).all():
        raise InputError("give a point (y, x), a list of points, or a boolean image")
    return points


def as_region(stroke: ArrayLike, shape: tuple[int, ...], closed: bool = False) -> Region:
    """A boolean image as it is, or the line through some points; if `closed`, with its inside."""
    stroke = np.asarray(stroke)
    if stroke.dtype == bool:
        if stroke.shape != shape:
            raise InputError(f"the stroke has the shape {stroke.shape}, and the image {shape}")
        return stroke
    reach = 2 * max(shape)  # lines to points far outside would take long
    points, region = _points(stroke).clip(-reach, reach), np.zeros(shape, bool)
    if closed:
        region[draw.polygon(points[:, 0], points[:, 1], shape)] = True
        return region
    corners = np.round(points).astype(int).tolist()
    for start, end in itertools.pairwise([corners[0], *corners]):
        y, x = draw.line(*start, *end)
        inside = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
        region[y[inside], x[inside]] = True
    return region


def renumbered(mask: Mask) -> Mask:
    """The cells from 1 with no gap, in the same order."""
    present = np.bincount(mask[mask > 0], minlength=1) > 0
    return np.append(np.cumsum(present), -1).astype(np.int32)[mask]


def _box(region: Region, margin: float = 0) -> Window:
    rows, columns = (np.flatnonzero(region.any(axis)) for axis in (1, 0))
    y, x = (slice(max(at[0] - int(margin), 0), at[-1] + 1 + int(margin)) for at in (rows, columns))
    return y, x


def _grown(region: Region, radius: float) -> Region:
    if not region.any():
        return region
    return np.asarray(ndimage.distance_transform_edt(~region)) <= radius


def _remainders(left: Region, diameter: float) -> Mask:
    """Number the pieces of what is left of a cell that could be cells themselves."""
    radius = _SLIVER * diameter
    core = ~_grown(np.pad(~left, 1, constant_values=True), radius)[1:-1, 1:-1]
    pieces = components(left & _grown(core, radius + 1))
    return pieces * (np.bincount(pieces.ravel()) >= _REMAINDER * diameter**2)[pieces]


def shown(mask: Mask, found: Mask, diameter: float) -> Mask:
    """The labelled cells, and the `found` ones where nothing is labelled."""
    labelled = mask >= 0
    rest, count = found * ~labelled, found.max()
    areas = np.bincount(found.ravel())
    left = areas - np.bincount(found[labelled], minlength=len(areas))
    boxes = ndimage.find_objects(found)
    for number in np.flatnonzero((left[1:] > 0) & (left[1:] < _INTACT * areas[1:])) + 1:
        view = rest[boxes[number - 1]]
        own = view == number
        pieces = _remainders(own, diameter)
        view[own] = np.where(pieces > 0, pieces + count, 0)[own]
        count += pieces.max()
    return renumbered(np.where(rest > 0, rest + max(mask.max(), 0), np.maximum(mask, 0)))


def _touched(cells: Mask, stroke: Region) -> np.ndarray:
    numbers = np.unique(cells[stroke & (cells > 0)])
    if not len(numbers):
        raise InputError("there is no cell here")
    return numbers


def _new(mask: Mask) -> int:
    return max(int(mask.max()), 0) + 1


def accept(mask: Mask, cells: Mask, stroke: Region) -> Mask:
    chosen = np.isin(cells, _touched(cells, stroke))
    return np.where(chosen & (mask < 0), cells + _new(mask), mask)


def delete(mask: Mask, cells: Mask, stroke: Region) -> Mask:
    return np.where(np.isin(cells, _touched(cells, stroke)), 0, mask)


def join(mask: Mask, cells: Mask, stroke: Region, diameter: float) -> Mask:
    numbers = _touched(cells, stroke)
    if len(numbers) < 2:
        raise InputError("to join cells, draw from one into the other")
    union = np.isin(cells, numbers)
    box = _box(union, diameter)
    for radius in diameter * np.array(_GAPS):
        closed = ~_grown(~_grown(union[box], radius), radius)
        whole = union[box] | (closed & (cells[box] == 0))
        if components(whole).max() == 1:
            joined = mask.copy()
            joined[box][whole] = _new(mask)
            return joined
    raise InputError("these cells are too far apart to be joined")


def _parted(cell: Region, stroke: Region) -> Mask | None:
    """The cell's pieces on either side of the stroke, which they share out."""
    pieces = components(cell & ~stroke)
    pieces = renumbered(pieces * (np.bincount(pieces.ravel()) >= _PIECE * cell.sum())[pieces])
    if pieces.max() < 2:
        return None
    nearest = ndimage.distance_transform_edt(pieces == 0, None, False, return_indices=True)
    return pieces[tuple(np.asarray(nearest))]


def cut(mask: Mask, cells: Mask, stroke: Region, diameter: float) -> Mask:
    numbers, boxes, parted = _touched(cells, stroke), ndimage.find_objects(cells), mask.copy()
    for slack in _SLACK:
        for number in numbers:
            box = boxes[number - 1]
            cell = cells[box] == number
            if (pieces := _parted(cell, _grown(stroke[box], slack * diameter))) is not None:
                parted[box][cell] = pieces[cell] + _new(parted)
        if parted.max() > mask.max():
            return parted
    raise InputError("to cut a cell, draw right across it")


def add(mask: Mask, region: Region, onto: Region | None) -> Mask:
    """A new cell, or more of the labelled one that `onto` touches. Others keep their pixels."""
    number = max(int(mask[onto].max(initial=0)), 0) if onto is not None else 0
    if not number and np.count_nonzero(region & (mask <= 0)) < _SMALLEST:
        raise InputError("this leaves no room for a cell; draw all the way around one")
    cell = region | (mask == number) if number else region
    box, added = _box(cell), mask.copy()
    filled = np.asarray(ndimage.binary_fill_holes(cell[box]), bool)
    added[box][filled & (mask[box] <= 0)] = number or _new(mask)
    return added
