"""Made-up textures, and mosaics of them with random layouts."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Integer
from scipy import fft, ndimage

Image = Float[np.ndarray, "h w"]
Labels = Integer[np.ndarray, "h w"]


def _band_noise(rng: np.random.Generator, shape: tuple[int, int]) -> Image:
    """Noise of unit variance in one random band of frequencies and orientations."""
    down, right = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])[None]
    octaves = np.log2(np.hypot(down, right) + 1e-6) - rng.uniform(-4.7, -1.7)
    turn = np.sin(np.arctan2(down, right) - rng.uniform(0, np.pi)) ** 2
    gain = np.exp(-((octaves / rng.uniform(0.2, 1.2)) ** 2) - rng.choice([0, 0, 3, 12, 60]) * turn)
    noise = fft.irfft2(gain * fft.rfft2(rng.standard_normal(shape, np.float32)), shape)
    return np.asarray(noise) / (np.std(np.asarray(noise)) + 1e-9)


def texture(seed: int, shape: tuple[int, int] = (256, 256)) -> Image:
    """A random uniform texture, from 0 to 1: grain, spots, veins, stripes or a weave."""
    rng = np.random.default_rng(seed)
    pattern = _band_noise(rng, shape)
    kind = rng.integers(5)
    if kind == 1:
        pattern = np.tanh(3 * (pattern - rng.uniform(0, 1.5)))
    elif kind == 2:
        pattern = np.exp(-8 * pattern**2)
    elif kind == 3:
        pattern = pattern + rng.uniform(0.4, 1) * _band_noise(rng, shape)
    elif kind == 4:
        (y, x), angle, wobble = np.indices(shape), rng.uniform(0, np.pi), 0.3 * pattern
        pattern = rng.uniform(0, 0.5) * pattern
        for turn in angle + np.pi / 2 * np.arange(rng.integers(1, 3)):
            phase = (y * np.sin(turn) + x * np.cos(turn)) * 2 * np.pi / 2 ** rng.uniform(2, 4.7)
            pattern = pattern + np.tanh(rng.uniform(1, 4) * np.sin(phase + wobble))
    pattern = rng.choice([-1, 1]) * (pattern - pattern.mean()) / (pattern.std() + 1e-9)
    grain = rng.uniform(0, 0.02) * rng.standard_normal(shape)
    image = rng.normal(0.5, 0.05) + rng.uniform(0.06, 0.17) * pattern + grain
    return np.clip(image, 0, 1).astype(np.float32)


def _layout(rng: np.random.Generator, shape: tuple[int, int], regions: int) -> Labels:
    """Cells around well-spaced points, with straight or wavy borders."""
    points = rng.random((1, 2)) * shape
    while len(points) < regions:
        tries = rng.random((6, 2)) * shape
        room = np.linalg.norm(tries[:, None] - points[None], axis=2).min(1)
        points = np.vstack([points, tries[room.argmax()]])
    knots = rng.integers(3, 10)
    bends = rng.standard_normal((2, knots, knots)) * rng.uniform(0, 0.15) * min(shape) / knots
    y, x = np.indices(shape) + np.array([ndimage.zoom(x, np.divide(shape, knots)) for x in bends])
    return np.argmin([np.hypot(y - v, x - u) for v, u in points], 0).astype(np.int32) + 1


def mosaic(
    seed: int,
    shape: tuple[int, int] = (256, 256),
    regions: int = 4,
    textures: Sequence[Float[np.ndarray, "h w *colour"]] | None = None,
) -> tuple[Float[np.ndarray, "h w *colour"], Labels]:
    """An image of textures in a random layout, and its regions numbered from 1.

    `textures`, at least as large as `shape`, replace the made-up ones and set the number.
    """
    rng = np.random.default_rng(seed)
    if textures is None:
        textures = [texture(int(rng.integers(2**31)), shape) for _ in range(regions)]
    if not len(textures) or any(np.less(each.shape[:2], shape).any() for each in textures):
        raise ValueError(f"a mosaic needs at least one texture, each of {shape} pixels or more")
    labels = _layout(rng, shape, len(textures))
    pieces = np.stack([each[: shape[0], : shape[1]] for each in textures])
    return pieces[labels - 1, *np.indices(shape)], labels
