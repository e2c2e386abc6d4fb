"""Labelled images, cut into sheets that a basis studies, with a part of each held back."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer, Real
from scipy import ndimage

from jaxbind.errors import InputError
from jaxbind.tasks.cells.bases.base import CellBasis, Described, Mask
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.limits import Limit, limits_of
from jaxbind.tasks.cells.planes.plane import Plane, prepare
from jaxbind.tasks.cells.planes.scaling import count_cells, working_shape
from jaxbind.tasks.resampling import nearest

_SIDE = 384  # px at working scale; an image that is larger than a tile is cut into such sheets
_STUDIED = 600_000  # px at working scale that are solved on and examined; refinement sees all
_HELD = 0.2  # of each sheet's cells
FEWEST = 12  # labelled cells, from which some can be spared


class Lesson(NamedTuple):
    """One labelled plane, as it was read."""

    channels: Real[np.ndarray, "channels h w"]
    mask: Mask


class Sheet(NamedTuple):
    """A labelled plane or a part of one, at its own resolution."""

    plane: Plane
    mask: Mask
    held: Bool[np.ndarray, "h w"]  # back, until the models have been compared
    diameter: float
    guessed: tuple[int, ...] = ()  # the cells that a model added to the drawn ones


class Study(NamedTuple):
    """A sheet at working scale, with a basis's features."""

    sheet: Sheet
    described: Described
    held: Bool[np.ndarray, "h w"]


class Course(NamedTuple):
    studied: list[Sheet]
    others: list[Sheet]
    diameter: float
    inverted: bool
    limits: tuple[Limit, ...]

    def adapted(self, model: CellModel) -> CellModel:
        """The model, to prepare other images as these were."""
        return dataclasses.replace(model, inverted=self.inverted, limits=self.limits)


def _cells_are_dark(lessons: Sequence[Lesson]) -> bool:
    """Whether most images' cells are darker than what surrounds them."""
    votes = 0
    for (image, *_), mask in lessons:
        around = mask == 0 if (mask == 0).any() else mask < 0
        cells, ground = (image[part & np.isfinite(image)] for part in (mask > 0, around))
        if cells.size and ground.size:
            level = np.median(ground[:: 1 + ground.size // 50_000])
            votes += np.sign(level - cells.mean(dtype=float))
    return bool(votes > 0)


def last_strip(mask: Integer[np.ndarray, "*grid"], axis: int) -> Bool[np.ndarray, "*grid"]:
    """The end of that axis that holds a share of the cells. No cell is cut."""
    boxes = ndimage.find_objects(np.maximum(mask, 0))
    middles = np.array([-1, *((b[axis].start + b[axis].stop) / 2 if b else -1 for b in boxes)])
    present = middles[middles >= 0]
    if len(present) < 3:
        return np.zeros(mask.shape, bool)
    border = np.quantile(present, 1 - _HELD)
    beyond = np.indices(mask.shape, sparse=True)[axis] > border
    return np.where(mask > 0, (middles > border)[np.maximum(mask, 0)], beyond)


def _holding_back(sheet: Sheet) -> Sheet:
    longer = int(sheet.mask.shape[1] >= sheet.mask.shape[0])
    return sheet._replace(held=last_strip(sheet.mask, longer))


def sheets(basis: CellBasis, plane: Plane, mask: Mask, diameter: float) -> list[Sheet]:
    """The parts that hold any label. Fill around the image is left out, as in segmenting."""
    plane, mask = plane.part(plane.live), mask[plane.live]
    zoom = basis.diameter / diameter
    whole = max(working_shape(plane.shape, zoom)) <= tiles.LARGEST
    windows = tiles.even_cover(plane.shape, max(plane.shape) if whole else int(_SIDE / zoom))
    parts = [(plane.part(w), mask[w]) for w in windows]
    return [
        Sheet(part, labels, np.zeros(labels.shape, bool), diameter)
        for part, labels in parts
        if (labels >= 0).any()
    ]


def plan(basis: CellBasis, lessons: Sequence[Lesson], diameter: float) -> Course:
    inverted = not basis.any_sign and _cells_are_dark(lessons)
    planes = [prepare(channels, basis.exposure, inverted) for channels, _ in lessons]
    if all(plane.blank for plane in planes):
        raise InputError("the images are blank or only noise; check them, and --channel")
    parts = [
        sheet
        for plane, (_, mask) in zip(planes, lessons, strict=True)
        for sheet in sheets(basis, plane, mask, diameter)
    ]
    if not parts:
        raise InputError("all labels lie on the constant fill around the images; check the masks")
    # A fair sample, in which sheets with more cells are more likely.
    counts = np.array([count_cells(sheet.mask) for sheet in parts])
    order = np.argsort(np.random.default_rng(0).exponential(size=len(parts)) / (counts + 0.01))
    areas = [parts[i].mask.size * (basis.diameter / parts[i].diameter) ** 2 for i in order]
    taken = max(1, np.count_nonzero(np.cumsum(areas) <= _STUDIED))
    studied, others = ([parts[i] for i in sorted(part)] for part in np.split(order, [taken]))
    if counts[order[:taken]].sum() >= FEWEST:
        studied = [_holding_back(sheet) for sheet in studied]
    limits = () if basis.by_cell else limits_of([plane for plane in planes if not plane.blank])
    return Course(studied, others, diameter, inverted, limits)


def study(basis: CellBasis, sheet: Sheet) -> Study:
    image = basis.at_scale(sheet.plane, sheet.diameter)
    mask = nearest(sheet.mask, image.shape[1:])
    held = nearest(sheet.held.view(np.uint8), mask.shape) > 0
    return Study(sheet, Described(image, basis.describe(image), mask), held)
