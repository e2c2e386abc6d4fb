"""Join the stored blocks' cells across their seams, and read any window of the result."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.tasks.cells import seams, tiling
from jaxbind.tasks.cells.slides.blocks import Labels, Plan, Stored
from jaxbind.tasks.cells.tiling import Tile, Window
from jaxbind.tasks.cluster import Map
from jaxbind.tasks.resampling import enlarge


class Block(NamedTuple):
    path: Path
    tile: Tile


def _enlarged(labels: Labels, step: int) -> Labels:
    shape = step * labels.shape[-2], step * labels.shape[-1]
    planes = [enlarge(plane, shape) for plane in labels.reshape(-1, *labels.shape[-2:])]
    return np.reshape(planes, (*labels.shape[:-2], *shape))


class Mosaic(NamedTuple):
    """The labels of a plane or a volume, as blocks on disk.

    Attributes:
        bounds: of the blocks' windows, which are `step` times smaller than the image.
        numbers: for each block, those of its labels in the whole; 0 for what is left out.
    """

    paths: Sequence[Path]
    bounds: Integer[np.ndarray, "blocks axes 2"]
    numbers: Sequence[Integer[np.ndarray, " _labels"]]
    step: int

    def _reduced(self, window: Window) -> Window:
        """With a pixel more on each side, which has a say in enlarging."""
        sides = (slice(s.start // self.step - 1, -(-s.stop // self.step) + 1) for s in window[-2:])
        return *window[:-2], *sides

    def near(self, window: Window) -> "Mosaic":
        """Only what a window at full size needs."""
        chosen = seams.meeting(self.bounds, self._reduced(window))
        paths, numbers = [self.paths[at] for at in chosen], [self.numbers[at] for at in chosen]
        return Mosaic(paths, self.bounds[chosen], numbers, self.step)

    def renumbered(self, numbers: Integer[np.ndarray, " labels"]) -> "Mosaic":
        return self._replace(numbers=[numbers[own] for own in self.numbers])

    def read(self, window: Window, shape: Sequence[int], nuclei: bool) -> list[Labels]:
        """The cells in a window of an image of this shape, and then their `nuclei`."""
        steps = np.array([1] * (len(shape) - 2) + [self.step] * 2)
        start, stop = seams.bounds_of([self._reduced(window)])[0].T
        start, stop = np.maximum(start, 0), np.minimum(stop, -(-np.array(shape) // steps))
        reduced, layers = tiling.window_of(start, stop), np.zeros((1 + nuclei, *stop - start), "i4")
        for path, bounds, numbers in zip(self.paths, self.bounds, self.numbers, strict=True):
            stored, own = Stored.load(path), tiling.window_of(*bounds.T)
            for layer, labels in zip(layers, (stored.labels, stored.nuclei), strict=False):
                part = labels[seams.shared(own, reduced)]
                seams.paint(layer[seams.shared(reduced, own)], numbers[part])
        inner = tiling.moved(window, -start * steps)
        cells, *rest = (_enlarged(layer, self.step)[inner] for layer in layers)
        return [cells, *(np.where(layer == cells, layer, 0) for layer in rest)]


class Joined(NamedTuple):
    """The cells of a plane or a volume, numbered from 1.

    Attributes:
        boxes: by number; each cell's start and stop at full size, or a little more.
        scores: by number.
        strays: how many nuclei lie in no cell.
    """

    mosaic: Mosaic
    boxes: Integer[np.ndarray, "labels axes 2"]
    scores: Float[np.ndarray, " labels"]
    strays: int

    @classmethod
    def empty(cls, dimensions: int) -> "Joined":
        mosaic = Mosaic([], np.zeros((0, dimensions, 2), int), [], 1)
        return cls(mosaic, np.zeros((1, dimensions, 2), int), np.zeros(1, np.float32), 0)


class _Summary(NamedTuple):
    pieces: seams.Pieces
    overlaps: dict[int, seams.Overlaps]  # with earlier blocks, by their places
    scores: Float[np.ndarray, " labels"]
    strays: int


def _summary(
    grid: Sequence[int], zoom: np.ndarray, blocks: tuple[Block, dict[int, Block]]
) -> _Summary:
    """Of a block, which comes with the earlier ones that it overlaps."""
    (path, (window, core)), earlier = blocks
    stored, overlaps = Stored.load(path), {}
    for place, (other_path, (other, _)) in earlier.items():
        before = Stored.load(other_path).labels[seams.shared(other, window)]
        overlaps[place] = seams.overlaps_of(before, stored.labels[seams.shared(window, other)])
    pieces = seams.pieces_of(stored.labels, window, core, grid, zoom)
    return _Summary(pieces, overlaps, stored.scores[: len(pieces.areas)], int(stored.strays))


def _boxes(
    pieces: Integer[np.ndarray, "pieces axes 2"], numbers: Integer[np.ndarray, " pieces"], step: int
) -> Integer[np.ndarray, "labels axes 2"]:
    """Around all pieces of each cell, at full size."""
    boxes = np.zeros((numbers.max() + 1, *pieces.shape[1:]), np.int32)
    boxes[numbers] = pieces
    np.minimum.at(boxes[..., 0], numbers, pieces[..., 0])
    np.maximum.at(boxes[..., 1], numbers, pieces[..., 1])
    boxes[:, -2:] *= step
    return boxes


def join(plan: Plan, tiles: Sequence[Tile], map: Map) -> Joined:
    """From the blocks that have cells."""
    if not tiles:
        return Joined.empty(len(plan.slide.grid()))
    blocks = [Block(plan.path_of(tile), tile) for tile in tiles]
    bounds = seams.bounds_of([tile.window for tile in tiles])
    with_earlier = (
        (block, {other: blocks[other] for other in seams.meeting(bounds[:at], block.tile.window)})
        for at, block in enumerate(blocks)
    )
    summarise = functools.partial(_summary, plan.slide.grid(plan.step), plan.zoom)
    pieces, overlaps, scores, strays = zip(*map(summarise, with_earlier), strict=True)
    by_pair = {(other, at): own[other] for at, own in enumerate(overlaps) for other in own}
    numbers = seams.join(pieces, by_pair)
    every = np.concatenate(numbers)
    _, firsts = np.unique(every, return_index=True)
    return Joined(
        Mosaic([block.path for block in blocks], bounds, numbers, plan.step),
        _boxes(np.concatenate([each.boxes for each in pieces]), every, plan.step),
        np.concatenate(scores)[firsts].astype(np.float32),
        sum(strays),
    )
