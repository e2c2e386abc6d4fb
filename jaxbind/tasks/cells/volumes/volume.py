"""A stack of planes, repaired and exposed as one, and the grid of voxels that it is bound on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Real

from jaxbind.errors import InputError
from jaxbind.tasks.cells.planes.blanks import is_blank
from jaxbind.tasks.cells.planes.plane import Exposure, Plane
from jaxbind.tasks.cells.planes.repair import repair
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.planes.tiles import Window
from jaxbind.tasks.resampling import nearest_places, restore_figures, taps

FINER = 2  # the network's pixels along a voxel's side
VOXELS_ACROSS = WORKING_DIAMETER / FINER  # the typical cell
_SAMPLED = 12  # planes that set the scale of brightness
_SAMPLE_SIDE = 512
_MOST_VOXELS = 2**29
_BRIGHTEST = 1e4  # within the range of float16


class Volume(NamedTuple):
    """All planes share one scale of brightness, so that an empty one stays dark."""

    voxels: Float[np.ndarray, "channels d h w"]
    noise: tuple[float, ...]
    blank: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.voxels.shape[1:]

    def fullest(self, count: int) -> list[Plane]:
        """Planes with much light, from all depths that have it."""
        light = np.array([np.mean(np.abs(plane[::4, ::4]) > 0.3) for plane in self.voxels[0]])
        shares = np.cumsum(light**2 + 1e-12)
        depths = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
        planes = (self.voxels[:, depth].astype(np.float32) for depth in np.unique(depths))
        return [Plane(pixels, self.noise, blank=False) for pixels in planes]


def _varies(plane: Real[np.ndarray, "h w"]) -> bool:
    """A constant plane is fill, as registration leaves it, or holds no light at all."""
    return bool(np.fmin.reduce(plane, None) < np.fmax.reduce(plane, None))


def _expose(
    planes: Real[np.ndarray, "d h w"], exposure: Exposure, inverted: bool, out: np.ndarray
) -> tuple[float, bool]:
    """Write one channel into `out`; return its noise, and whether it holds nothing else."""
    step = -(-max(planes.shape[1:]) // _SAMPLE_SIDE)
    measured = [depth for depth, plane in enumerate(planes) if _varies(plane)]
    if not measured:
        return 0.0, True
    sampled = np.unique(np.take(measured, np.arange(_SAMPLED) * len(measured) // _SAMPLED))
    repaired = {depth: repair(planes[depth], inverted) for depth in sampled}
    sign, offset = -1 if inverted else 1, repaired[sampled[0]].offset

    def alike(depth: int) -> tuple[np.ndarray, float]:
        """The plane and its noise in the camera's units, which all planes share."""
        each = repaired.get(depth) or repair(planes[depth], inverted)
        image = each.image * np.float32(abs(each.unit)) + np.float32(sign * (each.offset - offset))
        return image, each.noise * abs(each.unit)

    zero, span = exposure(np.vstack([alike(depth)[0][::step, ::step] for depth in sampled]))
    noises, blank = [], True
    for depth in measured:
        image, noise = alike(depth)
        image, noise = (image - zero) / (span or np.inf), noise / (span or np.inf)
        out[depth] = image.clip(-_BRIGHTEST, _BRIGHTEST)
        blank = blank and is_blank(image, noise)
        noises.append(noise)
    return float(np.median(noises)), blank


def prepare_volume(
    planes: Real[np.ndarray, "d channels h w"], exposure: Exposure, inverted: bool
) -> Volume:
    channels = planes.swapaxes(0, 1)
    voxels = np.zeros(channels.shape, np.float16)
    found = [
        _expose(one, exposure, inverted, out) for one, out in zip(channels, voxels, strict=True)
    ]
    return Volume(voxels, tuple(noise for noise, _ in found), all(blank for _, blank in found))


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
    volume: Volume, grid: tuple[int, ...], window: Window
) -> Float[np.ndarray, "channels d h w"]:
    """A window of the grid, `FINER` times finer."""
    parts = [slice(FINER * part.start, FINER * part.stop) for part in window]
    (planes, deep), (rows, down), (columns, across) = (
        _resampler(source, FINER * target, part)
        for source, target, part in zip(volume.shape, grid, parts, strict=True)
    )
    source = volume.voxels[:, planes, rows, columns].swapaxes(0, 1)
    flat = np.stack([down @ plane.astype(np.float32) @ across.T for plane in source])
    return np.tensordot(deep, flat, 1).swapaxes(0, 1)


def on_grid(
    mask: Integer[np.ndarray, "d h w"], grid: tuple[int, ...], window: Window = (slice(None),) * 3
) -> Integer[np.ndarray, "a b c"]:
    """The nearest labels. A labelled plane among unlabelled ones is never passed over."""
    depths, rows, columns = map(nearest_places, mask.shape, grid)
    for depth in np.flatnonzero((mask >= 0).any((1, 2))):
        place = (2 * depth + 1) * grid[0] // (2 * len(mask))
        if (mask[depths[place]] < 0).all():
            depths[place] = depth
    return mask[np.ix_(depths[window[0]], rows[window[1]], columns[window[2]])]


def restored(
    labels: Integer[np.ndarray, "a b c"], ground: Float[np.ndarray, "a b c"], shape: tuple[int, ...]
) -> Integer[np.ndarray, "d h w"]:
    """Cells at the volume's own size, numbered from 1, with outlines where `ground` crosses 0."""
    cells, present = np.zeros(shape, np.int32), np.zeros(labels.max() + 1, bool)
    for plane, above, below, share in zip(cells, *taps(len(labels), len(cells)), strict=True):
        near, far = (labels[above], labels[below])[:: 1 if share < 0.5 else -1]
        between = ground[above] * (1 - share) + ground[below] * share
        plane[:] = restore_figures(np.where(near > 0, near, far), between, plane.shape)
        present[plane] = True
    present[0] = False
    numbers = np.cumsum(present, dtype=np.int32)
    for plane in cells:
        plane[:] = numbers[plane]
    return cells
