"""From one plane of an image to its cells."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Integer
from scipy import ndimage
from tqdm import tqdm

from jaxbind.tasks.cells.grouping.binding import Grouper, group
from jaxbind.tasks.cells.grouping.graph import components
from jaxbind.tasks.cells.grouping.judging import Groups, Judge
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.networks.size import read_sizes
from jaxbind.tasks.cells.planes import size, tiles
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


def stitch(
    image: Float[np.ndarray, "channels h w"],
    cover: list[tiles.Tile],
    cells_of: Callable[[np.ndarray], Groups],
    progress: bool,
) -> tuple[Integer[np.ndarray, "h w"], Float[np.ndarray, "h w"]]:
    """Labels and ground coupling of a whole image. A cell is taken whole from the first tile
    whose core it reaches into by a fifth, so none is cut at a seam or counted twice."""
    labels, ground = np.zeros(image.shape[1:], np.int32), np.ones(image.shape[1:], np.float32)
    count, quiet = 0, None if progress and len(cover) > 1 else True
    for window, core in tqdm(cover, "tiles", leave=False, delay=2, disable=quiet):
        found, coupling, *_ = cells_of(image[:, *window])
        areas = np.bincount(found.ravel())
        in_core = np.bincount(found[core].ravel(), minlength=len(areas))
        taken = np.bincount(found[labels[window] > 0], minlength=len(areas))
        keep = (in_core >= 0.2 * areas) & (2 * taken < areas) & (np.arange(len(areas)) > 0)
        new = keep[found] & (labels[window] == 0)
        labels[window][new] = (count + np.cumsum(keep))[found[new]]
        ground[window][core] = coupling[core]
        count += keep.sum()
    return labels, ground


def estimate_diameter(model: CellModel, plane: Plane) -> float:
    """Of the plane's typical cell, by the model's size network."""

    def read(window: np.ndarray, inside: np.ndarray) -> np.ndarray:
        return np.asarray(read_sizes(model.sizer, model.cell_basis.shown(window), inside))

    return size.estimate_diameter(read, plane.pixels)


def segment_plane(
    plane: Plane,
    model: CellModel,
    diameter: float | None = None,
    *,
    grouper: Grouper = group,
    progress: bool = False,
) -> Integer[np.ndarray, "h w"]:
    """Number the cells from 1. The diameter is by default the model's, or else estimated."""
    if plane.blank:
        return np.zeros(plane.shape, np.int32)
    basis = model.cell_basis
    diameter = diameter or model.diameter or estimate_diameter(model, plane)

    def cells_of(tile: np.ndarray) -> Groups:
        return cells_among(basis.groups(model.coefficients, tile, grouper), model.judge, diameter)

    working = basis.at_scale(plane, diameter)
    cover = tiles.cover(working.shape[1:], basis.tile, basis.margin)
    labels, ground = stitch(working, cover, cells_of, progress)
    return plane.real_cells(restore_figures(labels, ground, plane.shape))
