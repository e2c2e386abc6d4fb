"""Change how a crop looks, and leave its outlines."""

import numpy as np
from jaxtyping import Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.preprocess.brightness import from_median
from jaxbind.tasks.cells.preprocess.normalise import Normalisation
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER, three_channels

Image = Float[np.ndarray, "h w"]
Channels = Float[np.ndarray, "channels h w"]
Mask = Integer[np.ndarray, "h w"]


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], scale: float) -> Image:
    """Smooth noise of unit variance."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), scale, truncate=2.5)
    return (noise - noise.mean()) / noise.std()


def _with_glare(rng: np.random.Generator, image: Image, cells: Mask, size: float) -> Image:
    """A few cells far brighter than the rest, as in mitosis: out of focus, and with a halo."""
    count = cells.max() + 1
    glare = (rng.random(count) < 0.22) * np.exp(rng.uniform(0.7, 3.0, count))
    glare[0] = 0
    light = glare[cells] * np.maximum(image, 0)
    halo = ndimage.gaussian_filter(light, rng.uniform(2.5, 8) * size)
    image = image + ndimage.gaussian_filter(light, rng.uniform(0.5, 2.6) * size)
    image = image + rng.uniform(0.1, 0.9) * halo
    saturates = glare.any() and rng.random() < 0.4
    return np.minimum(image, max(1, rng.uniform(0.55, 1) * image.max())) if saturates else image


def restain(rng: np.random.Generator, channels: Channels, mask: Mask, diameter: float) -> Channels:
    """What differs between stains and microscopes, for fluorescent nuclei."""
    image, size = channels[0], diameter / WORKING_DIAMETER
    cells = np.maximum(mask, 0)
    foreground = ndimage.gaussian_filter((cells > 0).astype(np.float32), 0.6 * size)
    if rng.random() < 0.25:  # cells of unequal brightness
        gains = np.exp(rng.normal(0, 0.4, cells.max() + 1)).astype(np.float32)
        gains[0] = 1
        gain = ndimage.gaussian_filter(gains[cells], 0.8 * size)
        image = image + (gain - 1) * np.maximum(image - np.percentile(image, 10), 0)
    if rng.random() < 0.25:  # chromatin: bright spots or dark nucleoli
        spots = np.clip(_smooth_noise(rng, image.shape, rng.uniform(0.5, 1.5) * size) - 0.7, 0, 1.5)
        image = image * (1 + rng.uniform(-0.5, 1.2) * spots * foreground)
    if rng.random() < 0.13:
        image = _with_glare(rng, image, cells, size)
    if rng.random() < 0.05:  # a stained envelope around a dim inside
        rim = ndimage.maximum_filter(cells, 3) != ndimage.minimum_filter(cells, 3)
        ring = ndimage.gaussian_filter(rim.astype(np.float32), rng.uniform(0.6, 1.2) * size)
        ring *= np.exp(0.3 * _smooth_noise(rng, image.shape, 3 * size))
        image = image * (1 - rng.uniform(0.6, 1) * foreground) + rng.uniform(0.4, 1) * ring
    if rng.random() < 0.15:
        image = ndimage.gaussian_filter(image, rng.uniform(0.4, 1.2) * size)
    if rng.random() < 0.6:
        image = np.sign(image) * np.abs(image) ** np.exp(rng.normal(0, 0.2))
    image = image * np.exp(rng.normal(-0.1, 0.35)) + rng.normal(0, 0.008)
    if rng.random() < 0.25:  # uneven light and haze
        haze = _smooth_noise(rng, image.shape, 14)
        image = image * np.exp(0.15 * haze) + rng.uniform(0, 0.06) * (haze + rng.uniform(1, 4))
    if rng.random() < 0.35:
        noise = np.exp(rng.uniform(np.log(0.005), np.log(0.15)))
        image = image + noise * (2 + _smooth_noise(rng, image.shape, rng.uniform(0.1, 0.8)))
    return image[None].astype(np.float32)


def jitter(
    rng: np.random.Generator, channels: Channels, mask: Mask, diameter: float, by: float = 0.5
) -> Channels:
    """Gain, gamma, offset and noise, as they differ between the images of one experiment."""

    def amounts(spread: float) -> np.ndarray:
        own = rng.normal(0, spread / 3, (len(channels), 1, 1))
        return (by * (rng.normal(0, spread) + own)).astype(np.float32)

    if rng.random() < 0.25 * by:
        channels = ndimage.gaussian_filter(channels, rng.uniform(0.3, 1.0), axes=(1, 2))
    channels = np.sign(channels) * np.abs(channels) ** np.exp(amounts(0.15))
    channels = channels * np.exp(amounts(0.4)) + amounts(0.06)
    if rng.random() < 0.3:
        noise = by * np.exp(rng.uniform(np.log(0.01), np.log(0.12)))
        channels = channels + float(noise) * _smooth_noise(rng, mask.shape, rng.uniform(0.1, 0.8))
    return channels


def renormalise(
    normalisation: Normalisation, rng: np.random.Generator, channels: Channels
) -> Channels:
    """Partly the range of an image that is all like this crop. A crowded field has its median
    in the cells, and a sparse one in the background."""
    zero, span = np.array([normalisation(channel) for channel in channels], np.float32).T
    shift, stretch = rng.uniform(-0.3, 1.3), rng.uniform(0, 0.7)
    span = np.clip(span, 0.3, 3) ** stretch
    return (channels - shift * zero[:, None, None]) / span[:, None, None]


def vary(
    normalisation: Normalisation,
    rng: np.random.Generator,
    channels: Channels,
    mask: Mask,
    diameter: float,
) -> Channels:
    """As another image of the same experiment might look."""
    if rng.random() < 0.5:
        channels = renormalise(normalisation, rng, channels)
    return jitter(rng, channels, mask, diameter)


def scramble(rng: np.random.Generator, channels: Channels, mask: Mask, diameter: float) -> Channels:
    """The channels in any order and of either sign, as the generalist must take them."""
    if rng.random() < 0.3:
        channels = renormalise(from_median, rng, channels)
    channels = jitter(rng, rng.permutation(channels), mask, diameter, by=1.0)
    if rng.random() < 0.25:
        channels = -channels
    if len(channels) > 1 and rng.random() < 0.1:
        channels[0] *= -1
    return three_channels(channels)


def recolour(rng: np.random.Generator, channels: Channels, mask: Mask, diameter: float) -> Channels:
    """Other dyes or a grey camera, for stained tissue."""
    mixing = np.eye(len(channels)) + rng.normal(0, 0.15, (len(channels),) * 2)
    if rng.random() < 0.25:
        mixing = rng.dirichlet(np.ones(len(channels)), 1)
    return np.tensordot(mixing.astype(np.float32), channels, 1)
