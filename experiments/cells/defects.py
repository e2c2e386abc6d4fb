"""What goes wrong in real fields, added to the crops that the shipped networks learn from.

Lengths are in cell diameters, and a typical cell has a contrast of about 1.
"""

import io

import numpy as np
from PIL import Image

from jaxbind.synthetic.cells.sampler import Picture, Sampler
from jaxbind.tasks.cells.train.network.crops import Crop


def _along(sampler: Sampler) -> Picture:
    """The distance from the crop's centre in a random direction."""
    angle = sampler.uniform(0, 2 * np.pi)
    y, x = (np.indices(sampler.shape) - sampler.shape[0] / 2) / sampler.diameter
    return y * np.sin(angle) + x * np.cos(angle)


def ramp(sampler: Sampler, crop: Crop) -> Crop:
    """A background that is as strong as the cells, and takes most of the range."""
    slope = sampler.factor(0.01, 0.12) * _along(sampler)
    slope = slope / max(1, np.ptp(slope))
    background = sampler.uniform(0, 0.8) + slope - slope.min() / 2
    return crop._replace(image=sampler.factor(0.15, 1) * crop.image + background)


def mosaic(sampler: Sampler, crop: Crop) -> Crop:
    """Sites that are stitched together, each with dark corners and a brightness of its own."""
    period = sampler.factor(4, 14) * sampler.diameter
    places = np.indices(sampler.shape) / period + sampler.rng.random((2, 1, 1))
    sites, within = np.divmod(places, 1)
    light = np.exp(-sampler.uniform(0.5, 3) * ((within - 0.5) ** 2).sum(0))
    light *= sampler.rng.lognormal(0, 0.08, (5, 5))[*sites.astype(int) % 5]
    background = sampler.factor(0.1, 2)
    return crop._replace(
        image=((crop.image + background) * light - background / 3) / (1 + background / 2)
    )


def fibre(sampler: Sampler, crop: Crop) -> Crop:
    """A glaring hair; a dimmer one would look like a long cell. What it hides is unlabelled."""
    bend = sampler.uniform(0, 0.06) * _along(sampler) ** 2
    away = np.abs(_along(sampler) + bend + sampler.uniform(-1.5, 1.5))
    line = np.exp(-((away / sampler.uniform(0.08, 0.3)) ** 2)) * (_along(sampler) < 2)
    light = sampler.factor(8, 60) * sampler.blur(line, 0.06)
    mask = np.where((light > 1) & (crop.mask > 0), -1, crop.mask)
    return crop._replace(image=crop.image + light, mask=mask)


def saturation(sampler: Sampler, crop: Crop) -> Crop:
    """Most cells are flat, and the haze between them is as bright as a dim one."""
    if not (crop.mask > 0).any():
        return crop
    level = sampler.uniform(0.35, 0.9) * np.median(crop.image[0][crop.mask > 0])
    haze = (
        sampler.uniform(0, 0.25)
        * sampler.blur(crop.image[0], 0.5)
        * np.exp(0.4 * sampler.texture(0.15))
    )
    return crop._replace(image=np.minimum((crop.image + haze) / max(level, 0.1), 1))


def foci(sampler: Sampler, crop: Crop) -> Crop:
    """Spots in the cells that outshine the rest of them."""
    spots = sampler.spots(sampler.factor(3, 20), sampler.uniform(0.03, 0.08)) * (crop.mask > 0)
    gain = sampler.factor(0.7, 4)
    return crop._replace(image=crop.image * (1 + gain * spots) / (1 + gain / 3))


def debris(sampler: Sampler, crop: Crop) -> Crop:
    """Specks in clouds, and blurs from beyond the focal plane."""
    clouds = np.clip(sampler.field(sampler.uniform(0.4, 1.2)) + sampler.uniform(-1, 1), 0, 1)
    specks = sampler.spots(sampler.factor(0.1, 20), sampler.uniform(0.02, 0.05)) * clouds
    crumbs = sampler.spots(sampler.factor(0.02, 0.15), sampler.uniform(0.05, 0.1))
    blurs = sampler.spots(sampler.factor(0.02, 0.15), sampler.uniform(0.15, 0.4))
    light = sampler.factor(0.1, 1) * specks + sampler.maybe(0.5, 0.05, 0.3) * blurs
    return crop._replace(image=crop.image + light + sampler.maybe(0.4, 0.3, 3) * crumbs)


def fill(sampler: Sampler, crop: Crop) -> Crop:
    """A constant beyond a straight edge, as stitching and registration leave it."""
    beyond = _along(sampler) > sampler.uniform(0, 0.4) * sampler.shape[0] / sampler.diameter
    level = np.median(crop.image) - sampler.maybe(0.5, 0, 1)
    return crop._replace(image=np.where(beyond, level, crop.image), mask=crop.mask * ~beyond)


def blank(sampler: Sampler, crop: Crop) -> Crop:
    """Only noise, smoothed or compressed, and stretched over the range."""
    noise = sampler.field(sampler.factor(0.3, 3) / sampler.diameter)
    if sampler.chance(0.4):
        file, grey = io.BytesIO(), (100 + sampler.factor(1, 5) * noise).astype(np.uint8)
        Image.fromarray(grey).save(file, "JPEG", quality=int(sampler.uniform(40, 90)))
        noise = np.asarray(Image.open(file), np.float32) - 100
    noise = (noise - noise.mean()) / (noise.std() + 1e-6)
    image = sampler.factor(0.08, 0.4) * noise + sampler.maybe(0.6, 0.3, 0.6)
    return crop._replace(image=np.broadcast_to(image, crop.image.shape), mask=0 * crop.mask)


# The chance of each in a crop, in the order in which they are added.
OF_ANY_CELL = {debris: 0.12, fibre: 0.01, mosaic: 0.025, ramp: 0.04, fill: 0.02, blank: 0.01}
OF_NUCLEI = {foci: 0.08, debris: 0.2, saturation: 0.06} | {
    fibre: 0.015,
    mosaic: 0.04,
    ramp: 0.07,
    fill: 0.02,
    blank: 0.015,
}


def spoiled(rng: np.random.Generator, crop: Crop, diameter: float, chances: dict) -> Crop:
    sampler = Sampler(rng, crop.mask.shape, diameter)
    for defect, chance in chances.items():
        if sampler.chance(chance):
            crop = defect(sampler, crop)
    return crop._replace(image=crop.image.astype(np.float32))
