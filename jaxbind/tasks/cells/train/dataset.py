"""Labelled planes or volumes, cut into samples, with some held back for validation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer, Real
from scipy import ndimage

from jaxbind.errors import InputError
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.base import CellBasis
from jaxbind.tasks.cells.affinity.problems import Encoded, Mask
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import count_cells

Region = Bool[np.ndarray, "*grid"]

# By the number of dimensions, at the working scale: the side of the samples that an image larger
# than a tile is cut into, and the pixels that are solved and validated on.
_SIDE = {2: 384, 3: 128}
_BUDGET = {2: 600_000, 3: 2_000_000}
_VALIDATION = 0.2  # of the cells
_FEWEST = 12  # labelled cells, from which some can be spared


class Labelled(NamedTuple):
    """A plane's channels, or a volume's planes of channels, as they were read."""

    pixels: Real[np.ndarray, "..."]
    mask: Mask
    z_step: float | None = None  # of a volume
    linked: bool = True  # whether a cell in a volume keeps its number from plane to plane


class Sample(NamedTuple):
    """A labelled image or a part of one, of any dimension and at its own resolution."""

    image: Normalised
    mask: Mask
    diameter: float
    validation: Region | None = None  # held back, until the models have been compared
    linked: bool = True
    pseudo_labels: tuple[int, ...] = ()  # the cells that a model added to the drawn ones

    @property
    def whole_cells(self) -> bool:
        """False if a volume's labels show only sections: those of separate or unlinked planes."""
        if self.mask.ndim == 2:
            return True
        labelled = self.mask.max((1, 2)) >= 0
        return self.linked and bool(2 * (labelled[1:] & labelled[:-1]).sum() > labelled.sum())

    def held_back(self) -> Region:
        return np.zeros(self.mask.shape, bool) if self.validation is None else self.validation


class Cached(NamedTuple):
    """A sample at the working scale, with a basis's features."""

    sample: Sample
    encoded: Encoded
    validation: Region


class Dataset(NamedTuple):
    samples: list[Sample]
    others: list[Sample]  # beyond the budget: only fine-tuning sees them
    across_images: bool = False  # whether whole images are held back, and not a strip of each

    @property
    def validates(self) -> bool:
        return any(sample.held_back().any() for sample in self.samples)


def _last_strip(mask: Mask) -> Region:
    """The end of the longer side of the planes that holds a share of the cells. No cell is cut."""
    axis = mask.ndim - 1 - (mask.shape[-1] < mask.shape[-2])
    boxes = ndimage.find_objects(np.maximum(mask, 0))
    middles = np.array([-1, *((b[axis].start + b[axis].stop) / 2 if b else -1 for b in boxes)])
    present = middles[middles >= 0]
    if len(present) < 3:
        return np.zeros(mask.shape, bool)
    border = np.quantile(present, 1 - _VALIDATION)
    beyond = np.indices(mask.shape, sparse=True)[axis] > border
    return np.where(mask > 0, (middles > border)[np.maximum(mask, 0)], beyond)


def _held_back_images(counts: Integer[np.ndarray, " images"]) -> Bool[np.ndarray, " images"]:
    """Those with the fewest cells, until they hold their share; none if that takes too many."""
    order = [index for index in np.argsort(counts, kind="stable") if counts[index]]
    needed = max(_VALIDATION * counts.sum(), _FEWEST / 2)
    held = order[: np.searchsorted(np.cumsum(counts[order]), needed) + 1]
    return np.isin(np.arange(len(counts)), held if 2 * counts[held].sum() <= counts.sum() else [])


def cut(basis: CellBasis, whole: Sample) -> list[Sample]:
    """The parts that hold any label. Fill around the image is left out, as in segmenting."""
    image, mask = whole.image.part(whole.image.live), whole.mask[whole.image.live]
    grid, sides = basis.grid(image, whole.diameter), list(image.shape)
    if max(grid) > basis.tile:
        zooms = np.divide(grid, image.shape)
        sides = np.maximum(_SIDE[len(grid)] / zooms, 1).astype(int).tolist()
    parts = (
        whole._replace(image=image.part(window), mask=mask[window])
        for window in tiling.even_cover(image.shape, sides)
    )
    return [part for part in parts if (part.mask >= 0).any()]


def build(basis: CellBasis, wholes: Sequence[Sample], seed: int = 0) -> Dataset:
    if all(whole.image.blank for whole in wholes):
        raise InputError("the images are blank or only noise; check them, and --channel")
    pieces = [cut(basis, whole) for whole in wholes]
    parts = [part for some in pieces for part in some]
    if not parts:
        raise InputError("all labels lie on the constant fill around the images; check the masks")
    # A fair choice, in which samples with more cells are more likely.
    counts = np.array([count_cells(part.mask) for part in parts])
    order = np.argsort(np.random.default_rng(seed).exponential(size=len(parts)) / (counts + 0.01))
    areas = [np.prod(basis.grid(parts[i].image, parts[i].diameter)) for i in order]
    taken = max(1, np.count_nonzero(np.cumsum(areas) <= _BUDGET[parts[0].mask.ndim]))
    solved, beyond = (np.sort(some) for some in np.split(order, [taken]))

    image_of = np.repeat(range(len(pieces)), [len(some) for some in pieces])
    held = _held_back_images(np.bincount(image_of[solved], counts[solved], len(pieces)).astype(int))
    for index in np.flatnonzero(held[image_of]):
        parts[index] = parts[index]._replace(validation=np.ones(parts[index].mask.shape, bool))
    if not held.any() and counts[solved].sum() >= _FEWEST:
        for index in solved:
            parts[index] = parts[index]._replace(validation=_last_strip(parts[index].mask))
    # All sections of a large volume would not fit in memory.
    others = [parts[index] for index in beyond if parts[index].mask.ndim == 2]
    return Dataset([parts[index] for index in solved], others, bool(held.any()))


def cache(basis: CellBasis, sample: Sample) -> Cached:
    working = basis.rescale(sample.image, sample.diameter)
    pixels, mask = working.whole(), basis.rescale_labels(sample.mask, working.shape)
    validation = basis.rescale_labels(sample.held_back().view(np.uint8), working.shape) > 0
    return Cached(sample, Encoded(pixels, basis.encode(pixels), mask, sample.linked), validation)
