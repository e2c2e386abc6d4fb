"""Random numbers and random pictures, with lengths in cell diameters."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from PIL import Image
from scipy import ndimage

Picture = Float[np.ndarray, "h w"]


def _resized(picture: Picture, shape: tuple[int, ...]) -> Picture:
    size = shape[1], shape[0]
    return np.asarray(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))


def smooth(picture: Picture, sigma: float) -> Picture:
    """Gaussian blur by `sigma` pixels; a wide one is done at a lower resolution."""
    picture = np.asarray(picture, np.float32)
    if sigma < 3:
        return ndimage.gaussian_filter(picture, sigma, truncate=3)
    small = tuple(int(size * 1.5 / sigma) + 1 for size in picture.shape)
    return _resized(smooth(_resized(picture, small), 1.5), picture.shape)


@dataclass(frozen=True)
class Sampler:
    """Draws for one image."""

    rng: np.random.Generator
    shape: tuple[int, ...]
    diameter: float  # px

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def uniform(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def factor(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def maybe(self, probability: float, low: float, high: float) -> float:
        """`uniform`, or else 0."""
        return self.uniform(low, high) if self.chance(probability) else 0.0

    def blur(self, picture: Picture, length: float) -> Picture:
        return smooth(picture, length * self.diameter)

    def field(self, length: float) -> Picture:
        """Noise of unit variance that is smooth over `length`."""
        sigma = length * self.diameter
        step = max(1.0, sigma / 1.2)
        coarse = tuple(int(size / step) + 2 * (step > 1) for size in self.shape)
        noise = smooth(self.rng.standard_normal(coarse, np.float32), sigma / step)
        noise = _resized(noise, self.shape) if step > 1 else noise
        return (noise - noise.mean()) / (noise.std() + 1e-12)

    def texture(self, finest: float) -> Picture:
        """Noise of unit variance on three scales."""
        weights = self.rng.dirichlet(np.ones(3)) ** 0.5
        return np.asarray(
            sum(float(w) * self.field(finest * 2.5**i) for i, w in enumerate(weights))
        )

    def threads(self, length: float) -> Picture:
        """Thin winding lines, from 0 to 1, about `length` apart."""
        level = self.field(length / 3)
        slope = np.hypot(*np.gradient(np.pad(level, 1, mode="edge")))[1:-1, 1:-1]
        width = self.uniform(0.02, 0.05) * self.diameter
        lines = np.exp(-((level / (width * slope + 1e-6)) ** 2))
        return lines * np.clip(self.field(length / 2) + 0.3, 0, 1)

    def spots(self, count: float, length: float) -> Picture:
        """Dots of height about 1; `count` of them on the area of one cell."""
        picture = np.zeros(self.shape, np.float32)
        number = self.rng.poisson(count * picture.size / self.diameter**2)
        picture.flat[self.rng.integers(picture.size, size=number)] = self.rng.lognormal(
            0, 0.4, number
        )
        return self.blur(picture, length) * max(1, 2 * np.pi * (length * self.diameter) ** 2)
