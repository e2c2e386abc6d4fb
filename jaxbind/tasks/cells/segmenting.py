"""From one plane of an image to its cells."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer
from scipy import ndimage
from tqdm import tqdm

from jaxbind._traces import kept_jit
from jaxbind.interactions.cells import CellBasis
from jaxbind.tasks.cells import angular, grouping, tiles
from jaxbind.tasks.cells.cleaning import real_cells
from jaxbind.tasks.cells.conviction import convictions
from jaxbind.tasks.cells.exposure import to_working
from jaxbind.tasks.cells.model import Model
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER, restore_labels

_SURE = 0.5  # margins by which a cell must beat the ground, on average; debris only just does

Grouper = Callable[[grouping.Graph], np.ndarray]


@kept_jit
def describe(basis: CellBasis, image: ArrayLike, inside: ArrayLike) -> Array:
    return basis.describe(jnp.asarray(image), jnp.asarray(inside))


@kept_jit
def _analyse(
    basis: CellBasis, coefficients: Array, image: ArrayLike, inside: ArrayLike
) -> tuple[Array, Array]:
    return basis.analyse(coefficients, jnp.asarray(image), jnp.asarray(inside))


def analyse(
    basis: CellBasis, coefficients: Float[Array, "fields terms"], tile: Float[np.ndarray, "h w"]
) -> tuple[Float[np.ndarray, "h w"], Float[np.ndarray, "channels h w"]]:
    """`basis.analyse` on a tile of any size."""
    ground, features = _analyse(basis, coefficients, *tiles.pad(tile))
    h, w = tile.shape
    return np.array(ground)[:h, :w], np.asarray(features)[:, :h, :w]


def _fill_holes(labels: np.ndarray, ground: np.ndarray) -> None:
    """Give each cell the ground that it alone encloses, in place."""
    gaps = grouping.components(labels == 0)
    for number, box in enumerate(ndimage.find_objects(gaps), 1):
        if all(
            side.start > 0 and side.stop < size for side, size in zip(box, gaps.shape, strict=True)
        ):
            around = tuple(slice(side.start - 1, side.stop + 1) for side in box)
            hole = gaps[around] == number
            shore = labels[around][ndimage.binary_dilation(hole) & ~hole]
            if (shore == shore[0]).all():
                labels[around][hole], ground[around][hole] = shore[0], -1


def _cells_of_tile(
    model: Model, diameter: float, grouper: Grouper, tile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if model._basis is None:
        labels = angular.bind(model.pair_coefficients, float(model.pixel_coefficients[0, 0]), tile)
        ground = np.where(labels > 0, -1.0, 1.0)
    else:
        ground, features = analyse(model._basis, model.pixel_coefficients, tile)
        labels = grouper(
            grouping.interactions(model._basis, model.pair_coefficients, features, ground < 0)
        )
        if model.basis == "neural":
            lead = np.bincount(labels.ravel(), np.minimum(-ground, 1).ravel() - _SURE)
            convincing = convictions(features, labels, diameter) >= model._conviction
            labels = labels * ((lead > 0) & convincing)[labels]
    labels = labels * (np.bincount(labels.ravel()) >= model._smallest)[labels]
    _fill_holes(labels, ground)
    return labels, ground


def stitch(
    image: Float[np.ndarray, "h w"],
    cover: list[tiles.Tile],
    cells_of: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    progress: bool,
) -> tuple[Integer[np.ndarray, "h w"], Float[np.ndarray, "h w"]]:
    """Labels and ground coupling of a whole image. A cell is taken whole from the first tile
    whose core it reaches into by a fifth, so none is cut at a seam or counted twice."""
    labels, ground, count = np.zeros(image.shape, np.int32), np.ones(image.shape, np.float32), 0
    for window, core in tqdm(
        cover, "tiles", leave=False, delay=2, disable=None if progress and len(cover) > 1 else True
    ):
        found, coupling = cells_of(image[window])
        areas = np.bincount(found.ravel())
        in_core = np.bincount(found[core].ravel(), minlength=len(areas))
        taken = np.bincount(found[labels[window] > 0], minlength=len(areas))
        keep = (in_core >= 0.2 * areas) & (2 * taken < areas) & (np.arange(len(areas)) > 0)
        new = keep[found] & (labels[window] == 0)
        labels[window][new] = (count + np.cumsum(keep))[found[new]]
        ground[window][core] = coupling[core]
        count += keep.sum()
    return labels, ground


def segment_plane(
    image: Float[np.ndarray, "h w"],
    model: Model,
    diameter: float,
    *,
    grouper: Grouper = grouping.group,
    progress: bool = False,
) -> Integer[np.ndarray, "h w"]:
    """Number the cells of a normalised image from 1."""
    size, tiling = WORKING_DIAMETER, ()
    if model.basis == "angular":
        size, tiling = angular.DIAMETER, (angular.TILE, angular.MARGIN)
    working = to_working(image, size / diameter, model.basis)
    cover = tiles.cover(working.shape, *tiling)
    found = stitch(working, cover, partial(_cells_of_tile, model, diameter, grouper), progress)
    return real_cells(image, restore_labels(*found, image.shape))
