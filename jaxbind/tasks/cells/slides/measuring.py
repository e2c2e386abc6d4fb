"""Measure a slide's cells at full size, a region at a time, and trace their outlines."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxbind.analysis import relate
from jaxbind.analysis.measure import Options, measure_cells
from jaxbind.analysis.quality import Quality
from jaxbind.io import images, polygons
from jaxbind.io.images import Channels
from jaxbind.io.slides import Slide
from jaxbind.io.tables import Columns
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.slides.blocks import Labels
from jaxbind.tasks.cells.slides.mosaic import Joined, Mosaic
from jaxbind.tasks.cells.tiling import Window

SIDES = {2: (2048, 2048), 3: (64, 512, 512)}  # of a region of a plane, and of a volume
_RIM = 4  # px around a region's cells, so that only the image's own edge touches one


class Region(NamedTuple):
    """The cells with these `numbers` start in one square of the image, and lie in the `window`."""

    window: Window
    numbers: Integer[np.ndarray, " cells"]
    mosaic: Mosaic


class Outline(NamedTuple):
    """Of a cell in one plane, in each of the formats."""

    plane: tuple[int, ...]
    number: int
    traced: list[Any]


class Rows(NamedTuple):
    """What is measured in a region, with the cells under their numbers in the mosaic.

    Attributes:
        frame: the row that the plane or volume has in a table of frames.
        areas: of all cells, also those that the options exclude.
    """

    table: Columns
    frame: Columns
    areas: Integer[np.ndarray, " cells"]
    quality: Quality
    outlines: list[Outline]


class Measurer(NamedTuple):
    """Of one plane or volume. `z_step` is in pixels, and `nuclei` says if the blocks have any."""

    slide: Slide
    options: Options
    z_step: float | None
    nuclei: bool
    formats: Mapping[str, polygons.Format]

    def regions(self, joined: Joined) -> Iterator[Region]:
        """At least one. Each holds its cells whole, and the neighbours that cut their rings."""
        shape, boxes = np.array(self.slide.grid()), joined.boxes[1:]
        sides = np.array(SIDES[len(shape)])
        counts = -(-shape // sides)
        squares = np.asarray(np.ravel_multi_index(tuple((boxes[..., 0] // sides).T), counts))
        order = np.argsort(squares, kind="stable")
        used, firsts = np.unique(squares[order], return_index=True)
        reach = 2 * (self.options.ring or 0)
        rim = [math.ceil(reach / self.z_step) + 1] if self.z_step else []
        rim += 2 * [math.ceil(reach) + joined.mosaic.step + _RIM]
        for square, own in zip(used.tolist() or [0], np.split(order, firsts[1:]), strict=True):
            start = sides * np.unravel_index(square, counts)
            stop = np.vstack([start + sides, boxes[own, :, 1]]).max(0)
            window = tiling.window_of(np.maximum(start - rim, 0), np.minimum(stop + rim, shape))
            yield Region(window, own + 1, joined.mosaic.near(window))

    def _image(self, window: Window) -> Channels:
        """As a stack of one, at its own time."""
        header, index = self.slide.header, self.slide.index
        pixels = self.slide.read(window)[(None,) * len(index)]
        frame = dict(zip(header.axes, index, strict=False)).get("T", 0)
        times = header.times[frame : frame + 1]
        if header.frame_interval and not times:
            times = (frame * header.frame_interval,)
        whole = dataclasses.replace(header, pixels=pixels, times=times)
        return images.take(whole, self.slide.channels or 0)

    def _placed(self, columns: Columns, window: Window) -> Columns:
        """From places in the window to those in the image. The stack's columns come first."""
        header = self.slide.header
        shifts: dict[str, float] = dict(zip(columns, self.slide.index, strict=False))
        sizes = header.z_step, *(header.pixel_size or (None, None))
        for axis, side, size in zip("xyz", window[::-1], sizes[::-1], strict=False):
            shifts[f"centre_{axis}_px"] = side.start
            shifts[f"centre_{axis}_um"] = side.start * (size or 0)
        return {title: values + shifts.get(title, 0) for title, values in columns.items()}

    def _outlines(self, labels: Labels, numbers: np.ndarray, window: Window) -> Iterator[Outline]:
        *depth, top, left = (side.start for side in window)
        for within in np.ndindex(labels.shape[:-2]):
            plane = *self.slide.index, *np.add(within, depth).tolist()
            for label, cell, (x, y) in polygons.cells(labels[within]):
                traced = [each.outline(cell, [x + left, y + top]) for each in self.formats.values()]
                yield Outline(plane, int(numbers[label - 1]), traced)

    def measure(self, region: Region) -> Rows:
        window, stack = region.window, (None,) * len(self.slide.index)
        painted, *nuclei = region.mosaic.read(window, self.slide.grid(), self.nuclei)
        numbers, labels = relate.consecutive(painted)
        measured = measure_cells(
            self._image(window),
            labels[stack],
            self.options,
            nuclei=nuclei[0][stack] if nuclei else None,
            scores=np.zeros(len(numbers))[stack],
            volume=self.z_step is not None,
            z_step=self.z_step,
        )
        is_own = np.append(False, np.isin(numbers, region.numbers))
        rows = is_own[measured.table["label"]]
        table = {title: values[rows] for title, values in measured.table.items()}
        table["label"] = numbers[table["label"] - 1]
        areas = np.bincount(labels[labels > 0], minlength=len(is_own))[is_own]
        outlines = []
        if self.formats:
            kept = measured.labels.reshape(labels.shape) * is_own[labels]
            outlines = list(self._outlines(kept, numbers, window))
        frame = self._placed(measured.frames, window)
        return Rows(self._placed(table, window), frame, areas, measured.quality, outlines)
