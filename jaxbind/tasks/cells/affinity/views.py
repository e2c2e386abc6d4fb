"""What a 2D network says of each voxel, seen along each of the three axes."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxbind import _threads
from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.preprocess.scaling import halve
from jaxbind.tasks.cells.preprocess.voxels import FINER, VOXELS_ACROSS
from jaxbind.tasks.cells.tiling import Window

_TILE = 256  # px
_GAP = 12  # px between the sections in a tile
_STRIDE = 16  # px; of the networks' coarsest level


class Views(NamedTuple):
    """View k is of the sections across axis k: the planes, and then the two side views."""

    outputs: Float[np.ndarray, "*voxels 3 outputs"]
    background: Float[np.ndarray, "*voxels 3"]  # as the model has it in a plane
    light: Float[np.ndarray, "*voxels"]  # as a share of the most within a cell's radius

    def at(self, voxels: np.ndarray) -> "Views":
        """Of these flat indices."""
        return Views(*(part.reshape(-1, *part.shape[3:]).take(voxels, 0) for part in self))


def section(
    block: Float[np.ndarray, "channels d h w"], axis: int, index: int
) -> Float[np.ndarray, "channels rows columns"]:
    """One voxel thick, at the block's finer scale."""
    return np.moveaxis(block, 1 + axis, 0)[FINER * index : FINER * (index + 1)].mean(0)


def _relative_light(block: Float[np.ndarray, "channels d h w"]) -> Float[np.ndarray, "a b c"]:
    """Out of focus a cell still looks like one, and only its dimness tells where it has ended."""
    planes = (section(block, 0, index).mean(0) for index in range(block.shape[1] // FINER))
    coarse = np.stack([halve(plane) for plane in planes])
    light = ndimage.gaussian_filter(coarse, 0.6)
    top = ndimage.uniform_filter(ndimage.maximum_filter(light, int(VOXELS_ACROSS)), 3)
    return np.clip(light / np.maximum(top, 0.05), -1, 2)


def _mosaic(shape: Sequence[int]) -> list[Window]:
    """Where sections of this shape lie in one tile. Alone, a small one would be mostly padding."""

    def along(side: int) -> list[slice]:
        pitch = -(-(side + _GAP) // _STRIDE) * _STRIDE
        return [slice(start, start + side) for start in range(0, max(_TILE - side, 0) + 1, pitch)]

    return list(itertools.product(*map(along, shape)))


def encode_views(
    basis: NeuralBasis,
    pixel: Float[Array, "fields terms"],
    block: Float[np.ndarray, "channels d h w"],
) -> Views:
    grid = [side // FINER for side in block.shape[1:]]
    outputs = np.empty((*grid, 3, basis.network.outputs), np.float16)
    backgrounds = np.empty((*grid, 3), np.float16)

    def read(axis: int, places: list[Window], first: int) -> None:
        shown = list(zip(range(first, grid[axis]), places, strict=False))
        gaps = np.ones([side.stop for side in places[-1]], bool)
        tile = np.zeros((len(block), *gaps.shape), np.float32)
        for index, place in shown:
            tile[:, *place], gaps[place] = section(block, axis, index), False
        background, found = basis.read_tile(pixel, tile, gaps)
        for index, place in shown:
            np.moveaxis(backgrounds[..., axis], axis, 0)[index] = halve(background[place])
            channels_last = np.moveaxis(halve(found[:, *place]), 0, -1)
            np.moveaxis(outputs[..., axis, :], axis, 0)[index] = channels_last

    for axis, side in enumerate(grid):
        places = _mosaic(np.delete(block.shape[1:], axis).tolist())
        _threads.run(functools.partial(read, axis, places), range(0, side, len(places)))
    return Views(outputs, backgrounds, _relative_light(block))
