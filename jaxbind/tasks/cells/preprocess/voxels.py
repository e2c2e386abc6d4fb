"""The grid of voxels that a volume is segmented on, and the way back from it."""

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.errors import InputError
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.tiling import Window
from jaxbind.tasks.resampling import nearest_places, restore_figures, taps

FINER = 2  # the network's pixels along a voxel's side
VOXELS_ACROSS = WORKING_DIAMETER / FINER  # the typical cell
_MOST_VOXELS = 2**29


def grid_shape(shape: tuple[int, ...], diameter: float, planes: float) -> tuple[int, ...]:
    """The grid on which a cell of `diameter` pixels and so many `planes` is a ball."""
    sizes = planes, diameter, diameter
    grid = tuple(
        max(1, round(n * VOXELS_ACROSS / size)) for n, size in zip(shape, sizes, strict=True)
    )
    if np.prod(grid, dtype=float) > _MOST_VOXELS:
        raise InputError("is too large for cells so small; split it, or set a larger --diameter")
    return grid


def _resampler(source: int, target: int, part: slice) -> tuple[slice, Float[np.ndarray, "n m"]]:
    """The source's range for that part of the target, and the weights of a triangle filter."""
    width = max(source / target, 1)
    centres = np.clip((np.arange(target)[part] + 0.5) * source / target - 0.5, 0, source - 1)
    span = slice(max(0, int(centres[0] - width)), min(source, int(centres[-1] + width) + 1))
    weights = np.maximum(1 - np.abs(np.arange(source)[span] - centres[:, None]) / width, 0)
    return span, (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def block_of(
    volume: Normalised, grid: tuple[int, ...], window: Window
) -> Float[np.ndarray, "channels d h w"]:
    """A window of the grid, `FINER` times finer."""
    parts = [slice(FINER * part.start, FINER * part.stop) for part in window]
    (planes, deep), (rows, down), (columns, across) = (
        _resampler(source, FINER * target, part)
        for source, target, part in zip(volume.shape, grid, parts, strict=True)
    )
    source = volume.pixels[:, planes, rows, columns].swapaxes(0, 1)
    flat = np.stack([down @ plane.astype(np.float32) @ across.T for plane in source])
    return np.tensordot(deep, flat, 1).swapaxes(0, 1)


def on_grid(
    mask: Integer[np.ndarray, "d h w"], grid: tuple[int, ...]
) -> Integer[np.ndarray, "a b c"]:
    """The nearest labels. A labelled plane among unlabelled ones is never passed over."""
    depths, rows, columns = map(nearest_places, mask.shape, grid)
    for depth in np.flatnonzero((mask >= 0).any((1, 2))):
        place = (2 * depth + 1) * grid[0] // (2 * len(mask))
        if (mask[depths[place]] < 0).all():
            depths[place] = depth
    return mask[np.ix_(depths, rows, columns)]


def restored(
    labels: Integer[np.ndarray, "a b c"],
    background: Float[np.ndarray, "a b c"],
    shape: tuple[int, ...],
) -> Integer[np.ndarray, "d h w"]:
    """Cells at the volume's own size, with outlines where `background` crosses 0."""
    cells = np.zeros(shape, np.int32)
    for plane, above, below, share in zip(cells, *taps(len(labels), len(cells)), strict=True):
        near, far = (labels[above], labels[below])[:: 1 if share < 0.5 else -1]
        between = background[above] * (1 - share) + background[below] * share
        plane[:] = restore_figures(np.where(near > 0, near, far), between, plane.shape)
    return cells
