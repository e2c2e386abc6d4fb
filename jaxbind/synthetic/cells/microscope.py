"""A mask of cells, as one kind of microscope would show it."""

from typing import Literal, get_args

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxbind.synthetic.cells import artefacts, fluorescence, transmission
from jaxbind.synthetic.cells.anatomy import Anatomy, anatomy
from jaxbind.synthetic.cells.sampler import Picture, Sampler

Look = Literal[
    "nuclei", "membrane", "cytoplasm", "neuropil", "phase", "dic", "brightfield", "section"
]
LOOKS: tuple[Look, ...] = get_args(Look)
_EMPTY_DIAMETER = 24.0  # px; the scale of the dirt where there is no cell


def _channels(sampler: Sampler, cells: Anatomy, look: Look) -> list[Picture]:
    if look == "section":
        colours = transmission.section(sampler, cells)
        blur, grain = sampler.uniform(0.01, 0.05), sampler.factor(0.004, 0.03)
        return [sampler.blur(colour, blur) + grain * artefacts.noise(sampler) for colour in colours]
    if look in ("phase", "dic", "brightfield"):
        light = getattr(transmission, look)(sampler, cells)
        if cells.figure.any():
            light = light * 0.6 / (light[cells.depth > -0.1].std() + 1e-3)
        light = artefacts.dirt(sampler, light)
        return [artefacts.camera(sampler, light, fluorescent=False, most_noise=0.25)]
    if look == "neuropil":
        light = fluorescence.neuropil(sampler, cells)
        return [artefacts.camera(sampler, 2.5 * (light - 0.6), fluorescent=True, most_noise=0.2)]
    light = artefacts.stray_light(sampler, cells, getattr(fluorescence, look)(sampler, cells))
    return [artefacts.camera(sampler, light, fluorescent=True)]


def micrograph(
    seed: int, mask: ArrayLike, look: Look = "cytoplasm", *, counterstain: bool = False
) -> Float[np.ndarray, "h w channels"]:
    """A simulated image of a mask's cells, with dirt, uneven light, blur and noise.

    The optics are caricatures, made to vary widely. Brightness is in arbitrary units.

    Args:
        seed: sets the stain, the instrument and what goes wrong with them.
        mask: cells from 1 on a background of 0, from `cell_shapes` or real. It may be empty.
        look: one of `LOOKS`. `section` is stained tissue in red, green and blue, and the
            others have one channel. In `nuclei` and `section` the mask's objects are nuclei.
        counterstain: add a last channel with the cells' nuclei.
    """
    mask = np.asarray(mask)
    if look not in LOOKS:
        raise ValueError(f"look must be one of {', '.join(LOOKS)}, not {look!r}")
    if mask.ndim != 2 or mask.size == 0 or mask.dtype.kind not in "iu" or mask.min() < 0:
        raise ValueError("mask must be a plane of integers, with 0 for background")
    numbers = np.union1d(mask, np.zeros(1, mask.dtype))
    labels = np.searchsorted(numbers, mask)
    areas = np.bincount(labels.ravel())[1:]
    diameter = 2 * np.sqrt(np.median(areas) / np.pi) if len(areas) else _EMPTY_DIAMETER
    sampler = Sampler(np.random.default_rng([seed, 2]), mask.shape, float(diameter))
    cells = anatomy(sampler, labels)
    channels = _channels(sampler, cells, look)
    if counterstain:
        light = artefacts.stray_light(sampler, cells, fluorescence.counterstain(sampler, cells))
        channels.append(artefacts.camera(sampler, light, fluorescent=True, most_noise=0.2))
    return np.stack(channels, -1).astype(np.float32)
