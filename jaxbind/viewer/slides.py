"""Slides and their labels as pyramids of arrays, of which napari reads only what it shows."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from jaxbind.io import decoders
from jaxbind.io.slides import Slide, read_later
from jaxbind.io.surveys import Item

_CHUNK = 1024  # px
_SMALLEST = 4096  # px; the longer side of the smallest level is at most this


def _level(slide: Slide, step: int) -> Any:
    """All channels."""
    *stack, height, width = slide.grid(step)
    channels, dtype = slide.header.pixels.shape[-3], slide.header.pixels.dtype

    def read(block_info: Any) -> np.ndarray:
        *planes, _, rows, columns = block_info[None]["array-location"]
        plane = slide.at(tuple(start for start, _ in planes))
        pixels = plane.read((slice(*rows), slice(*columns)), step)
        return pixels.astype(dtype)[(None,) * len(stack)]

    chunk, shape = (*[1] * len(stack), channels, _CHUNK, _CHUNK), (*stack, channels, height, width)
    chunks = normalize_chunks(chunk, shape)
    return da.map_blocks(read, chunks=chunks, dtype=dtype, meta=np.zeros((0,) * len(shape), dtype))


def levels_of(slide: Slide) -> list[Any]:
    """From the full size down. A plane's smallest is kept in memory: a file with no pyramid of
    its own would be read whole each time that it is shown."""
    steps = [1]
    while max(slide.grid(steps[-1])[-2:]) > _SMALLEST:
        steps.append(2 * steps[-1])
    *levels, smallest = (_level(slide, step) for step in steps)
    return [*levels, smallest.compute() if len(slide.shape) == 2 else smallest]


def levels_of_labels(path: Path) -> list[Any]:
    slide = read_later(Item(path, 0, decoders.listed(path)[0]), 0, stack=True, axes=None)
    return [level[..., 0, :, :] for level in levels_of(slide)]
