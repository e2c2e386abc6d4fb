"""Labelled volumes: what their masks say, and the blocks and sections that are learned from."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer, Real
from scipy import ndimage

from jaxbind.errors import InputError, InputWarning
from jaxbind.io.images import Channels
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.teaching.course import FEWEST, Lesson, Sheet, last_strip
from jaxbind.tasks.cells.volumes.segmenting import BLOCK, Viewer
from jaxbind.tasks.cells.volumes.views import section
from jaxbind.tasks.cells.volumes.volume import FINER, on_grid

Mask = Integer[np.ndarray, "d h w"]

_FLAT = 0.8  # of the cells; if more lie in a single plane, their numbers do not link planes
_ABRUPT = 0.6  # of the fullest plane's area: cells taper off, and labelling breaks off
_STUDIED = 2_000_000  # voxels


class Stack(NamedTuple):
    """One labelled volume, as it was read."""

    planes: Real[np.ndarray, "d channels h w"]
    mask: Mask
    z_step: float
    linked: bool  # whether a cell keeps its number from plane to plane

    def lessons(self, most: int) -> list[Lesson]:
        """Some of the planes with cells, the fuller ones rather."""
        areas = np.count_nonzero(self.mask > 0, (1, 2))
        shares = np.cumsum(areas) / areas.sum()
        depths = np.unique(np.searchsorted(shares, (np.arange(most) + 0.5) / most))
        return [Lesson(self.planes[depth], self.mask[depth]) for depth in depths]


def _boxes(mask: Mask) -> list[tuple[slice, ...]]:
    return [box for box in ndimage.find_objects(np.maximum(mask, 0)) if box]


def stack_of(planes: Real[np.ndarray, "d channels h w"], mask: Mask, z_step: float) -> Stack:
    """A plane with no cell is empty if the cells taper off toward it, and else unlabelled."""
    linked = np.mean([box[0].stop - box[0].start == 1 for box in _boxes(mask)]) <= _FLAT
    areas = np.count_nonzero(mask > 0, (1, 2))
    runs = np.asarray(ndimage.label(areas == 0)[0])  # pyright: ignore
    beside = ndimage.maximum_filter1d(areas, 3)
    skipped = (runs > 0) & (np.isin(runs, runs[beside > _ABRUPT * areas.max()]) | ~linked)
    if count := np.count_nonzero(skipped & (mask == 0).any((1, 2))):
        text = f"{count} planes have no labelled cell, and count as unlabelled"
        warnings.warn(text, InputWarning, stacklevel=4)
    if not linked:
        text = "the cells are numbered plane by plane, so nothing is learned of their depth"
        warnings.warn(text, InputWarning, stacklevel=4)
    return Stack(planes, np.where(skipped[:, None, None], -1, mask), z_step, bool(linked))


def stacks_of(
    pictures: Sequence[Channels], masks: Sequence[np.ndarray], z_steps: Sequence[float]
) -> list[Stack]:
    """The time points that have a labelled cell, of the pictures that have a z step."""
    stacks = [
        stack_of(picture.pixels[time], mask[time], z_step)
        for picture, mask, z_step in zip(pictures, masks, z_steps, strict=False)
        for time in np.ndindex(mask.shape[:-3])
        if (mask[time] > 0).any()
    ]
    if stacks and not any((stack.mask == 0).any() for stack in stacks):
        raise InputError("the masks have no background; label some of it with 0, or pass --partial")
    return stacks


def stretch_of(stacks: Sequence[Stack]) -> float | None:
    """How much deeper than wide the typical cell is, if enough are whole to tell."""
    ratios = []
    for _, mask, z_step, linked in stacks:
        known = np.pad((mask >= 0).any((1, 2)), 1)
        for deep, *across in _boxes(mask) if linked else ():
            if known[deep.start] and known[deep.stop + 1]:
                width = np.sqrt(np.prod([side.stop - side.start for side in across]))
                ratios.append((deep.stop - deep.start) * z_step / width)
    return float(np.clip(np.median(ratios), 0.3, 4)) if len(ratios) >= 3 else None


class Unit(NamedTuple):
    """A block of a labelled volume."""

    viewer: Viewer
    window: tiles.Window
    fine: Mask  # at the network's resolution
    mask: Mask  # on the grid
    held: Bool[np.ndarray, "d h w"]  # back, until the models have been compared
    linked: bool

    def shown(self, everything: bool) -> Mask:
        return self.mask if everything else np.where(self.held, -1, self.mask)

    def sheets(self, everything: bool) -> list[Sheet]:
        """The labelled sections across each axis, one below the other."""
        block, hidden = self.viewer.block(self.window), self.held & (not everything)
        fine = np.where(on_grid(hidden.view(np.uint8), self.fine.shape), -1, self.fine)
        sheets = []
        for axis in range(3 if self.linked else 1):
            pairs = np.moveaxis(fine, axis, 0).reshape(-1, FINER, *np.delete(fine.shape, axis))
            masks = np.where(pairs[:, 0] < 0, pairs[:, 1], pairs[:, 0])
            chosen = np.flatnonzero((masks > 0).any((1, 2)))
            if len(chosen):
                image = np.concatenate(
                    [section(block, axis, index) for index in chosen.tolist()], 1
                )
                mask = _numbered_apart(masks[chosen])
                plane = Plane(image, self.viewer.volume.noise, blank=False)
                sheets.append(Sheet(plane, mask, np.zeros(mask.shape, bool), WORKING_DIAMETER))
        return sheets


def _numbered_apart(sections: Mask) -> Integer[np.ndarray, "rows w"]:
    """One below the other, with no number in two of them, and their seams unlabelled."""
    offsets = np.arange(len(sections))[:, None, None] * sections.max()
    apart = np.where(sections > 0, sections + offsets, sections)
    apart[:, [0, -1]] = -1
    return apart.reshape(-1, sections.shape[2])


def units_of(stacks: Sequence[Stack], viewers: Sequence[Viewer]) -> list[Unit]:
    """The blocks with the most labelled cells, as many as are worth the time."""
    places = []
    for stack, viewer in zip(stacks, viewers, strict=True):
        mask = on_grid(stack.mask, viewer.grid)
        for window, _ in tiles.cover(viewer.grid, BLOCK, 0):
            if count := len(_boxes(mask[window])):
                places.append((count, stack, viewer, window, mask[window]))
    places.sort(key=lambda place: -place[0])
    taken = max(1, np.count_nonzero(np.cumsum([place[-1].size for place in places]) <= _STUDIED))
    spares = sum(place[0] for place in places[:taken]) >= FEWEST
    units = []
    for _, stack, viewer, window, mask in places[:taken]:
        finer = tuple(slice(FINER * part.start, FINER * part.stop) for part in window)
        fine = on_grid(stack.mask, tuple(FINER * side for side in viewer.grid), finer)
        held = last_strip(mask, 2) if spares else np.zeros(mask.shape, bool)
        units.append(Unit(viewer, window, fine, mask, held, stack.linked))
    return units
