"""Random training crops: labelled images turned, rescaled, restained and degraded."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.scaling import WORKING_DIAMETER, antialias, median_diameter, normalise

Image = Float[np.ndarray, "h w"]
Mask = Integer[np.ndarray, "h w"]


def _centres(mask: Mask) -> Float[np.ndarray, "cells 2"]:
    """Each cell's centre; three times if it touches another, as most errors are made there."""
    cells = np.where(mask > 0, mask, mask.max() + 1)
    low, high = ndimage.minimum_filter(cells, 3), ndimage.maximum_filter(mask, 3)
    numbers, touching = np.unique(mask[mask > 0]), np.stack([low, high])[:, low < high]
    centres = np.array(ndimage.center_of_mass(mask > 0, mask, numbers))
    return centres.repeat(1 + 2 * np.isin(numbers, touching), 0)


class Crops:
    """Draws crops from labelled images, most of them near a cell."""

    def __init__(self, images: Sequence[np.ndarray], masks: Sequence[np.ndarray]):
        self._masks = [mask.astype(np.int32) for mask in masks]
        self._images = [normalise(image) for image in images]
        self._diameters = [median_diameter([mask]) for mask in masks]
        self._smoothed = [
            antialias(image, WORKING_DIAMETER / diameter)
            for image, diameter in zip(self._images, self._diameters, strict=True)
        ]
        self._centres = [_centres(mask) for mask in self._masks]
        # Between drawing every image and drawing every cell equally often.
        odds = np.array([len(centres) for centres in self._centres]) ** 0.7
        self._odds = odds / odds.sum()

    def draw(
        self, rng: np.random.Generator, side: int, diameter: float, source: int | None = None
    ) -> tuple[Image, Mask, Bool[np.ndarray, "h w"]]:
        """An image with cells of about `diameter`, its mask, and which pixels are not padding."""
        index = self.pick(rng) if source is None else source
        mask, zoom = self._masks[index], diameter / self._diameters[index]
        if rng.random() < 0.85:
            centre = rng.choice(self._centres[index]) + rng.uniform(-0.35, 0.35, 2) * side / zoom
        else:
            centre = rng.random(2) * mask.shape
        # Mostly within the image, yet with its edge often enough in view.
        margin = np.minimum(0.4 * side / zoom, np.array(mask.shape) / 2)
        centre = np.clip(centre, margin, mask.shape - margin)

        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else rng.integers(4) * np.pi / 2
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        stretch = np.exp(rng.normal(0, 0.08))
        matrix = turn * [stretch * rng.choice([-1, 1]), 1 / stretch] / zoom
        shift = centre - matrix @ np.full(2, (side - 1) / 2)

        def warp(array: np.ndarray, order: int, mode: str) -> np.ndarray:
            return ndimage.affine_transform(
                array,
                np.column_stack([matrix, shift]),
                output_shape=(side, side),
                order=order,
                mode=mode,
                cval=-2,
            )

        image = self._images[index] if diameter > 2 * WORKING_DIAMETER else self._smoothed[index]
        labels = warp(mask, 0, "grid-constant")
        return warp(image, 1, "nearest"), np.maximum(labels, -1), labels != -2

    def pick(self, rng: np.random.Generator) -> int:
        """The index of a random image."""
        return int(rng.choice(len(self._odds), p=self._odds))


def _field(rng: np.random.Generator, shape: tuple[int, ...], scale: float) -> Image:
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


def restain(rng: np.random.Generator, image: Image, mask: Mask, diameter: float) -> Image:
    """Change what differs between stains and microscopes, and leave the outlines."""
    size = diameter / WORKING_DIAMETER
    cells = np.maximum(mask, 0)
    figure = ndimage.gaussian_filter((cells > 0).astype(np.float32), 0.6 * size)
    if rng.random() < 0.25:  # cells of unequal brightness
        gains = np.exp(rng.normal(0, 0.4, cells.max() + 1)).astype(np.float32)
        gains[0] = 1
        gain = ndimage.gaussian_filter(gains[cells], 0.8 * size)
        image = image + (gain - 1) * np.maximum(image - np.percentile(image, 10), 0)
    if rng.random() < 0.25:  # chromatin: bright spots or dark nucleoli
        spots = np.clip(_field(rng, image.shape, rng.uniform(0.5, 1.5) * size) - 0.7, 0, 1.5)
        image = image * (1 + rng.uniform(-0.5, 1.2) * spots * figure)
    if rng.random() < 0.13:
        image = _with_glare(rng, image, cells, size)
    if rng.random() < 0.05:  # a stained envelope around a dim inside
        rim = ndimage.maximum_filter(cells, 3) != ndimage.minimum_filter(cells, 3)
        ring = ndimage.gaussian_filter(rim.astype(np.float32), rng.uniform(0.6, 1.2) * size)
        ring *= np.exp(0.3 * _field(rng, image.shape, 3 * size))
        image = image * (1 - rng.uniform(0.6, 1) * figure) + rng.uniform(0.4, 1) * ring
    if rng.random() < 0.15:
        image = ndimage.gaussian_filter(image, rng.uniform(0.4, 1.2) * size)
    if rng.random() < 0.6:
        image = np.sign(image) * np.abs(image) ** np.exp(rng.normal(0, 0.2))
    image = image * np.exp(rng.normal(-0.1, 0.35)) + rng.normal(0, 0.008)
    if rng.random() < 0.25:  # uneven light and haze
        haze = _field(rng, image.shape, 14)
        image = image * np.exp(0.15 * haze) + rng.uniform(0, 0.06) * (haze + rng.uniform(1, 4))
    if rng.random() < 0.35:
        noise = np.exp(rng.uniform(np.log(0.005), np.log(0.15)))
        image = image + noise * (2 + _field(rng, image.shape, rng.uniform(0.1, 0.8)))
    return image.astype(np.float32)
