"""From one plane of an image to its cells."""

import numpy as np
from jaxtyping import Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.audition import audition
from jaxbind.tasks.cells.bases.base import Tile
from jaxbind.tasks.cells.bases.local import LocalBasis
from jaxbind.tasks.cells.grouping.binding import Grouper, group
from jaxbind.tasks.cells.grouping.graph import components
from jaxbind.tasks.cells.grouping.judging import Groups, Judge
from jaxbind.tasks.cells.grouping.stitching import join_sizes, stitch
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.networks.size import GeneralSizer, read_sizes
from jaxbind.tasks.cells.planes import crowding, size, tiles
from jaxbind.tasks.cells.planes.following import follow
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.resampling import restore_figures


def _fill_holes(labels: np.ndarray, ground: np.ndarray) -> None:
    """Give each cell the ground that it alone encloses, in place."""
    gaps = components(labels == 0)
    for number, box in enumerate(ndimage.find_objects(gaps), 1):
        if all(
            side.start > 0 and side.stop < size for side, size in zip(box, gaps.shape, strict=True)
        ):
            around = tuple(slice(side.start - 1, side.stop + 1) for side in box)
            hole = gaps[around] == number
            shore = labels[around][ndimage.binary_dilation(hole) & ~hole]
            if (shore == shore[0]).all():
                labels[around][hole], ground[around][hole] = shore[0], -1


def cells_among(groups: Groups, judge: Judge, diameter: float) -> Groups:
    """The groups that are cells, with their holes filled."""
    labels, ground = groups.labels * judge(groups, diameter)[groups.labels], groups.ground.copy()
    _fill_holes(labels, ground)
    return Groups(labels, ground)


def estimate_sizes(model: CellModel, plane: Plane) -> size.Sizes:
    """Of the plane's cells, by the model's size network."""
    shown = model.cell_basis.shown  # once: to bind a method, Equinox walks the whole network

    def read(windows: np.ndarray, inside: np.ndarray) -> np.ndarray:
        return np.asarray(read_sizes(model.sizer, np.stack(list(map(shown, windows))), inside))

    if isinstance(model.sizer, GeneralSizer):
        estimate = size.estimate_sizes(read, plane.pixels, size.WIDE).typical
        return size.Sizes(audition(model, plane, estimate), None)
    return size.estimate_sizes(read, plane.pixels, size.WIDE if model.legacy else size.NARROW)


def typical_diameter(model: CellModel, plane: Plane) -> float:
    """The model's own, unless it estimates one for each image."""
    if model.sizer is None and model.diameter is not None:
        return model.diameter
    return estimate_sizes(model, plane).typical


def _cells_in(
    working: Tile, model: CellModel, diameter: float, grouper: Grouper, progress: bool
) -> tuple[Integer[np.ndarray, "h w"], Float[np.ndarray, "h w"]]:
    """Labels and ground coupling, tile by tile."""
    basis = model.cell_basis

    def cells_in(window: tiles.Window) -> Groups:
        groups = basis.groups(model.coefficients, working[:, *window], grouper)
        return cells_among(groups, model.judge, diameter)

    shape = working.shape[1:]
    return stitch(shape, tiles.cover(shape, basis.tile, basis.margin), cells_in, progress)


def _cells_in_room(
    working: Tile, model: CellModel, diameter: float, grouper: Grouper, room: tuple[int, int]
) -> tuple[Integer[np.ndarray, "h w"], Float[np.ndarray, "h w"]]:
    """The same as one tile. An upright one is laid on its side, which halves the shapes."""
    if room[0] > room[1]:
        lying = working.swapaxes(1, 2)
        labels, ground = _cells_in_room(lying, model, diameter, grouper, (room[1], room[0]))
        return labels.T, ground.T
    assert isinstance(model.cell_basis, LocalBasis)
    groups = model.cell_basis.groups(model.coefficients, working, grouper, room)
    cells = cells_among(groups, model.judge, diameter)
    return cells.labels, cells.ground


def _at_size(
    plane: Plane, model: CellModel, diameter: float, grouper: Grouper, progress: bool
) -> Integer[np.ndarray, "h w"]:
    working = model.cell_basis.at_scale(plane, diameter)
    if not model.thrifty:
        return restore_figures(*_cells_in(working, model, diameter, grouper, progress), plane.shape)
    fit = crowding.fit(working)
    if fit.zoom != 1:
        working = model.cell_basis.at_scale(plane, diameter, fit.zoom)
    shape = working.shape[1:]
    kept = fit.kept(shape)
    if fit.room:
        found = _cells_in_room(working[:, *kept], model, diameter, grouper, fit.room)
    else:
        found = _cells_in(working[:, *kept], model, diameter, grouper, progress)
    labels, ground = np.zeros(shape, np.int32), np.ones(shape, np.float32)
    labels[kept], ground[kept] = found
    return restore_figures(labels, ground, plane.shape)


def segment_plane(
    plane: Plane,
    model: CellModel,
    diameter: float | None = None,
    *,
    grouper: Grouper = group,
    progress: bool = False,
) -> Integer[np.ndarray, "h w"]:
    """Number the cells from 1. By default the model knows or estimates the diameter."""
    if plane.blank:
        return np.zeros(plane.shape, np.int32)
    if plane.live != tiles.WHOLE:
        labels, live = np.zeros(plane.shape, np.int32), plane.part(plane.live)
        labels[plane.live] = segment_plane(
            live, model, diameter, grouper=grouper, progress=progress
        )
        return labels

    def at(diameter: float) -> Integer[np.ndarray, "h w"]:
        return _at_size(plane, model, diameter, grouper, progress)

    if diameter:
        return plane.real_cells(at(diameter))
    if model.diameter and not model.sizer:
        return plane.real_cells(follow(at, model.diameter) if model.follows else at(model.diameter))
    typical, other = estimate_sizes(model, plane)
    if other is None or model.legacy:
        return plane.real_cells(at(typical))
    small, large = sorted([typical, other])
    return plane.real_cells(join_sizes(at(small), at(large), (small * large) ** 0.5))
