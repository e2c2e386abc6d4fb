"""Cut a slide into overlapping blocks, find the cells of each, and keep them in a file."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer
from scipy import ndimage

from jaxbind.io.files import writing
from jaxbind.io.slides import Pixels, Slide, binned
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.base import CellBasis
from jaxbind.tasks.cells.checkpoint import shipped
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.pipeline import Found, Options, find_cells, with_nuclei
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.slides.sample import Statistics, normalise_block
from jaxbind.tasks.cells.tiling import Tile, Window

Labels = Integer[np.ndarray, "*grid"]

MOST_PIXELS = {2: 2**23, 3: 2**25}  # in a block of a plane, and of a volume
_MOST_TILES = 3  # of the pipeline's, along a block's side
_WIDEST = 4 * WORKING_DIAMETER  # px; wider cells are binned, or a tile would not fit in a block
_FAINTEST = 0.035  # of a block that is not empty, where a typical cell has 0.6 or more


class Stored(NamedTuple):
    """The cells of a block, at the size at which it was read.

    Attributes:
        scores: by label.
        nuclei: under their cells' numbers; without any, an empty array.
        strays: how many nuclei in the block's core lie in no cell.
    """

    labels: Labels
    scores: Float[np.ndarray, " labels"]
    nuclei: Integer[np.ndarray, "..."]
    strays: int

    @classmethod
    def load(cls, path: Path) -> "Stored":
        with np.load(path) as arrays:
            return cls(*(arrays[name] for name in cls._fields))


def _store(path: Path, cells: Stored | None) -> None:
    """A block with no cells is an empty file."""
    with writing(path) as partial, partial.open("wb") as file:
        if cells:
            small = np.min_scalar_type(len(cells.scores))
            labels, nuclei = cells.labels.astype(small), cells.nuclei.astype(small)
            np.savez_compressed(file, **cells._replace(labels=labels, nuclei=nuclei)._asdict())


def _is_empty(pixels: Pixels, statistics: Statistics, diameter: float) -> bool:
    """Whether nothing of a cell's size stands out. It costs a tenth of what normalising does."""
    means = np.moveaxis(binned(pixels, max(1, int(diameter / 4))), -3, 0)
    return not any(
        float(np.fmax.reduce(channel, None)) - float(np.fmin.reduce(channel, None))
        > _FAINTEST * abs(span) / statistics.gain
        for channel, span in zip(means, statistics.spans, strict=True)
    )


def _strays(nuclei: Labels, numbered: Labels, core: Window) -> int:
    """Each is counted by the block in whose core its box starts."""
    owned, boxes = set(np.unique(nuclei[numbered > 0]).tolist()), ndimage.find_objects(nuclei)
    return sum(
        all(side.start <= own.start < side.stop for own, side in zip(box, core, strict=True))
        for number, box in enumerate(boxes, 1)
        if box and number not in owned
    )


class Plan(NamedTuple):
    """How one plane or volume is segmented.

    Attributes:
        cells: for the model, which reads the slide's segmented channels.
        stain: the channel of the nuclei, if they are asked for.
        nuclei: for the model of nuclei; None if the stain shows none.
        z_step: between a volume's planes, in pixels at full size.
        folder: for the blocks' files.
    """

    slide: Slide
    model: CellModel
    cells: Statistics
    stain: int | None
    nuclei: Statistics | None
    z_step: float | None
    mixed_sizes: bool
    folder: Path

    @property
    def _basis(self) -> CellBasis:
        return self.model.segmenter(len(self.slide.grid())).basis

    @property
    def step(self) -> int:
        """How many times smaller the image is read: as the smallest level of its pyramid that
        leaves the network nothing to enlarge."""
        if self.mixed_sizes:  # the smaller size is not known yet
            return 1
        diameter = min(each.diameter for each in (self.cells, self.nuclei) if each)
        needed = max(WORKING_DIAMETER, self._basis.diameter)
        step = max(each for each in self.slide.levels if each == 1 or diameter / each >= needed)
        while diameter / step > _WIDEST:
            step *= 2
        return step

    @property
    def zoom(self) -> Float[np.ndarray, " axes"]:
        """From the pixels that are read to the working scale."""
        across = self._basis.diameter / self.cells.diameter
        deep = [across * self.z_step / self.cells.stretch] if self.z_step else []
        return np.array([*deep, across * self.step, across * self.step])

    def blocks(self) -> list[Tile]:
        """In `slide.grid(step)`. Each is a few of the tiles that the whole image would have, so the
        network does no more work, and sees the same."""
        grid, zoom = self.slide.grid(self.step), self.zoom
        tile, margin = self._basis.tile, self._basis.margin
        sides = [tile + more * (tile - 2 * margin) for more in reversed(range(_MOST_TILES))]
        most, least = MOST_PIXELS[len(grid)], tile // 2
        fitting = (s for s in (*sides, 3 * tile // 4) if np.minimum(s / zoom, grid).prod() <= most)
        working = np.maximum(1, np.round(zoom * grid)).astype(int).tolist()
        blocks = tiling.cover(working, next(fitting, least), margin)
        return [tiling.rescaled(block, working, grid) for block in blocks]

    def path_of(self, block: Tile) -> Path:
        return self.folder / (
            "_".join(f"{side.start}-{side.stop}" for side in block.window) + ".npz"
        )

    def _find(
        self, model: CellModel, pixels: Pixels, statistics: Statistics, options: Options
    ) -> Found | None:
        diameter, z_step = statistics.diameter / self.step, self.z_step and self.z_step / self.step
        if _is_empty(pixels, statistics, diameter):
            return None
        if z_step:
            parts = dataclasses.replace(model.volume_parts(), stretch=statistics.stretch)
            model = dataclasses.replace(model, in_volumes=parts)
        image = normalise_block(pixels, statistics.zeros, statistics.spans, z_step)
        image = image._replace(gain=statistics.gain)
        found = find_cells(image, model, options._replace(diameter=diameter))
        return found if len(found.scores) > 1 else None

    def _nuclei_in(self, pixels: Pixels) -> Labels | None:
        if self.stain is None:
            return None
        stain = pixels[..., [self.stain], :, :]
        found = self.nuclei and self._find(shipped("nuclei"), stain, self.nuclei, Options())
        return found.labels if found else np.zeros(stain[..., 0, :, :].shape, np.int32)

    def _cells_in(self, block: Tile) -> Stored | None:
        pixels = self.slide.read(block.window, self.step)
        nuclei = self._nuclei_in(pixels)
        options = Options(mixed_sizes=self.mixed_sizes, nuclei=nuclei)
        found = self._find(self.model, self.slide.segmented(pixels), self.cells, options)
        if nuclei is None or not (found or nuclei.any()):
            return found and Stored(found.labels, found.scores, np.zeros(0, int), 0)
        no_cells = Found(np.zeros_like(nuclei), np.zeros(1), None)
        found, numbered = with_nuclei(found or no_cells, nuclei)
        return Stored(found.labels, found.scores, numbered, _strays(nuclei, numbered, block.core))

    def segment(self, block: Tile) -> bool:
        """Store a block's cells, unless an earlier run did; and say whether it has any."""
        if not (path := self.path_of(block)).exists():
            _store(path, self._cells_in(block))
        return path.stat().st_size > 0
