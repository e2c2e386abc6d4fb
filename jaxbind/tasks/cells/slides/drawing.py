"""Write a slide's labels as pyramids, and a picture of the whole with its outlines."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxbind import plots
from jaxbind.io import pyramids
from jaxbind.io.slides import Slide
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.slides.measuring import SIDES
from jaxbind.tasks.cells.slides.mosaic import Mosaic
from jaxbind.tasks.cells.tiling import Window
from jaxbind.tasks.cluster import Map

_DRAWN = 4096  # px at full size, a side, that one task draws


def _squares(shape: Sequence[int]) -> list[Window]:
    """That share no tile of a pyramid."""
    return [window for window, _ in tiling.cover(shape, SIDES[len(shape)], 0)]


def _in_stack(index: tuple[int, ...], window: Window) -> Window:
    return *(slice(at, at + 1) for at in index), *window


def _write_square(
    paths: Sequence[Path], shape: Sequence[int], square: tuple[tuple[int, ...], Window, Mosaic]
) -> None:
    index, window, mosaic = square
    for path, labels in zip(paths, mosaic.read(window, shape, len(paths) > 1), strict=True):
        if labels.any():
            pyramids.write(path, _in_stack(index, window), labels[(None,) * len(index)])


def write_pyramids(
    paths: Sequence[Path], slide: Slide, mosaics: dict[tuple[int, ...], Mosaic], map: Map
) -> None:
    """Of the cells and, with a second path, of their nuclei; from each plane's or volume's."""
    grid = slide.at(next(iter(mosaics))).grid()
    numbers = (own for mosaic in mosaics.values() for own in mosaic.numbers)
    largest = max((int(own.max()) for own in numbers), default=0)
    shapes = [pyramids.create(path, slide.like, largest) for path in paths][0]
    squares = ((at, each, mosaics[at].near(each)) for at in mosaics for each in _squares(grid))
    list(map(functools.partial(_write_square, paths, grid), (s for s in squares if s[2].paths)))
    for path in paths:
        for level, shape in enumerate(shapes[1:], 1):
            windows = (_in_stack(at, w) for at in mosaics for w in _squares(shape[len(at) :]))
            list(map(functools.partial(pyramids.reduce, path, level), windows))


def _drawn(paths: Sequence[Path], plane: Slide, window: Window) -> list[np.ndarray]:
    """A window of the picture: the channels, and each pyramid's labels."""
    step = plots.reduction(plane.shape)
    level = step.bit_length() - 1
    rows, columns = (np.arange(side.start, side.stop) * step >> level for side in window)
    read = tiling.window_of([rows[0], columns[0]], [rows[-1] + 1, columns[-1] + 1])
    pixels = plane.segmented(plane.read(read, 2**level)).astype(plane.header.pixels.dtype)
    labels = [pyramids.level_of(path, level)[*plane.index, *read] for path in paths]
    return [each[..., rows - rows[0], :][..., columns - columns[0]] for each in (pixels, *labels)]


def write_overview(picture: Path, paths: Sequence[Path], plane: Slide, map: Map) -> None:
    """One plane with the outlines of these pyramids, as `plots.write_outlines` would reduce it."""
    step = plots.reduction(plane.shape)
    shape, layers = plane.grid(step), []
    windows = tiling.even_cover(shape, max(1, _DRAWN // step))
    drawn = map(functools.partial(_drawn, paths, plane), windows)
    for window, parts in zip(windows, drawn, strict=True):
        layers = layers or [np.zeros((*part.shape[:-2], *shape), part.dtype) for part in parts]
        for layer, part in zip(layers, parts, strict=True):
            layer[..., *window] = part
    plots.write_outlines(picture, *layers)
