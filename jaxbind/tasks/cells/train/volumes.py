"""Labelled volumes: what their masks say, and the sections that a network learns from."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Integer, Real
from scipy import ndimage

from jaxbind.errors import InputWarning
from jaxbind.tasks.cells.affinity.base import CellBasis
from jaxbind.tasks.cells.affinity.graph import components
from jaxbind.tasks.cells.affinity.views import section
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.preprocess.voxels import FINER, on_grid
from jaxbind.tasks.cells.train.dataset import Labelled, Sample

Mask = Integer[np.ndarray, "d h w"]

_FLAT = 0.8  # of the cells; if more lie in a single plane, their numbers do not link planes
_ABRUPT = 0.6  # of the fullest plane's area: cells taper off, and labelling breaks off


def _boxes(mask: Mask) -> list[tuple[slice, ...]]:
    return [box for box in ndimage.find_objects(np.maximum(mask, 0)) if box]


def labelled_volume(
    planes: Real[np.ndarray, "d channels h w"], mask: Mask, z_step: float
) -> Labelled:
    """A plane with no cell is empty if the cells taper off toward it, and else unlabelled."""
    linked = np.mean([box[0].stop - box[0].start == 1 for box in _boxes(mask)]) <= _FLAT
    areas = np.count_nonzero(mask > 0, (1, 2))
    runs = np.asarray(ndimage.label(areas == 0)[0])  # pyright: ignore
    beside = ndimage.maximum_filter1d(areas, 3)
    skipped = (runs > 0) & (np.isin(runs, runs[beside > _ABRUPT * areas.max()]) | ~linked)
    if count := np.count_nonzero(skipped & (mask == 0).any((1, 2))):
        text = f"{count} planes have no labelled cell, and count as unlabelled"
        warnings.warn(text, InputWarning, stacklevel=4)
    if not linked:
        text = "the cells are numbered plane by plane, so nothing is learned of their depth"
        warnings.warn(text, InputWarning, stacklevel=4)
    return Labelled(planes, np.where(skipped[:, None, None], -1, mask), z_step, bool(linked))


def fuller_planes(volume: Labelled, most: int) -> list[Labelled]:
    """Some of the planes with cells, the fuller ones rather."""
    areas = np.count_nonzero(volume.mask > 0, (1, 2))
    shares = np.cumsum(areas) / areas.sum()
    depths = np.unique(np.searchsorted(shares, (np.arange(most) + 0.5) / most))
    return [Labelled(volume.pixels[depth], volume.mask[depth]) for depth in depths]


def stretch_of(volumes: Sequence[Labelled]) -> float | None:
    """How much deeper than wide the typical cell is, if enough are whole to tell."""
    ratios = []
    for _, mask, z_step, linked in volumes:
        assert z_step is not None
        known = np.pad((mask >= 0).any((1, 2)), 1)
        for deep, *across in _boxes(mask) if linked else ():
            if known[deep.start] and known[deep.stop + 1]:
                width = np.sqrt(np.prod([side.stop - side.start for side in across]))
                ratios.append((deep.stop - deep.start) * z_step / width)
    return float(np.clip(np.median(ratios), 0.3, 4)) if len(ratios) >= 3 else None


def plane_by_plane(labels: Mask) -> Mask:
    """With each section of a cell as a cell of its own."""
    apart = np.where(labels > 0, 2 * labels + np.arange(len(labels))[:, None, None] % 2, 0)
    return np.where(labels < 0, -1, components(apart))


def _numbered_apart(sections: Mask) -> Integer[np.ndarray, "rows w"]:
    """One below the other, with no number in two of them, and their seams unlabelled."""
    offsets = np.arange(len(sections))[:, None, None] * sections.max()
    apart = np.where(sections > 0, sections + offsets, sections)
    apart[:, [0, -1]] = -1
    return apart.reshape(-1, sections.shape[2])


def sections(basis: CellBasis, volume: Sample) -> list[Sample]:
    """For each axis, the sections across it that hold cells, as the network sees them."""
    block = basis.rescale(volume.image, volume.diameter).whole()
    fine, samples = on_grid(volume.mask, block.shape[1:]), []
    for axis in range(3 if volume.linked else 1):
        pairs = np.moveaxis(fine, axis, 0).reshape(-1, FINER, *np.delete(fine.shape, axis))
        masks = np.where(pairs[:, 0] < 0, pairs[:, 1], pairs[:, 0])
        if chosen := np.flatnonzero((masks > 0).any((1, 2))).tolist():
            pixels = np.concatenate([section(block, axis, index) for index in chosen], 1)
            image = Normalised(pixels, volume.image.noise, blank=False)
            samples.append(Sample(image, _numbered_apart(masks[chosen]), WORKING_DIAMETER))
    return samples
