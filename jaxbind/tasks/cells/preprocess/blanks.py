"""Tell fields that hold nothing but noise."""

import numpy as np
from jaxtyping import Float, Real
from scipy import ndimage

from jaxbind.tasks.cells.preprocess.noise import SIGNIFICANT, bends_of
from jaxbind.tasks.cells.preprocess.scaling import halve

Image = Float[np.ndarray, "h w"]

_CORRELATED = 1.45  # times the bends that white noise would leave after halving
_JPEG_BLOCK = 8
_JPEG_STEP = 3.5  # grey levels by which rounding alone can move a block's mean


def _halved(image: Image) -> list[Image]:
    levels = []
    while len(levels) < 4 and min(image.shape) >= 6:
        levels.append(image := halve(image))
    return levels


def _detail(image: Image) -> Image:
    """What is finer than seven pixels, in a corner, in standard deviations."""
    corner = image[:256, :256].astype(float)
    detail = (corner - ndimage.uniform_filter(corner, 7))[2:-2, 2:-2]
    return (detail - detail.mean()) / (detail.std() + 1e-30)


def _is_normal(image: Image, halvings: int) -> bool:
    """Whether it has no skew, tails or outlier beyond chance, and what few photons give."""
    scores, bends = _detail(image), bends_of(image)
    chance, photons = 8 / np.sqrt(scores.size), 0.6 / 2**halvings
    skew, tails = np.mean(scores**3), np.mean(scores**4) - 3
    shaped = abs(skew) < chance + photons and -2.5 * chance < tails < 2.5 * chance + photons
    return bool(shaped and np.abs(bends).max() <= (6 + 4 * photons) * bends.std())


def _is_uniform(image: Image, grain: float) -> bool:
    """Whether its detail is as strong in each of 16 parts, where `grain` pixels vary as one."""
    scores = _detail(image)
    h, w = (size // 4 for size in scores.shape)
    power = (scores[: 4 * h, : 4 * w] ** 2).reshape(4, h, 4, w).mean((1, 3))
    return bool(power.std() < 0.08 + 3 * np.sqrt(grain / (h * w)))


def _is_smoothed_noise(levels: list[Image], spreads: list[float]) -> bool:
    """Noise that a filter or an enlargement has correlated is still normal at every scale and
    alike everywhere, and beyond a few pixels it averages away as white noise does."""
    if len(levels) < 4 or min(levels[-1].shape) < 5 or spreads[0] < _CORRELATED:
        return False
    averages_away = spreads[2] < 2.5 * spreads[1] and spreads[3] < 3.9 * spreads[1]
    normal = (_is_normal(level, halvings) for halvings, level in enumerate(levels, 1))
    grain = max(1.0, spreads[1] / spreads[0] / 2)
    return averages_away and _is_uniform(levels[0], grain) and all(normal)


def is_blank(image: Image, noise: float) -> bool:
    """Whether at every scale the image bends no more than its noise explains."""
    if min(image.shape) < 6:
        strongest = np.abs(bends_of(image)).max(initial=0)
        return bool(strongest <= SIGNIFICANT * noise and np.std(image) <= 1.3 * noise)
    levels = _halved(image)
    bends = [bends_of(level) for level in levels]
    white = [noise / 2**halvings for halvings in range(1, 5)]
    pairs = list(zip(bends, white, strict=False))
    if all(np.abs(found).max() <= SIGNIFICANT * expected + 1e-4 for found, expected in pairs):
        return True
    spreads = [float(found.std()) / (expected + 1e-12) for found, expected in pairs]
    return _is_smoothed_noise(levels, spreads)


def is_jpeg_blank(channel: Real[np.ndarray, "h w"]) -> bool:
    """Whether it shows JPEG's grid of blocks, and nothing stronger than their rounding."""
    if channel.dtype != np.uint8 or min(channel.shape) < 4 * _JPEG_BLOCK:
        return False
    h, w = (size // _JPEG_BLOCK for size in channel.shape)
    blocks = channel[: h * _JPEG_BLOCK, : w * _JPEG_BLOCK].reshape(h, _JPEG_BLOCK, w, _JPEG_BLOCK)
    means = blocks.mean((1, 3), dtype=np.float32)
    if np.abs(means - np.median(means)).max() > _JPEG_STEP:
        return False
    rows = channel[:512, : w * _JPEG_BLOCK - _JPEG_BLOCK + 1].astype(np.float32)
    steps = (np.diff(rows) ** 2).reshape(len(rows), -1, _JPEG_BLOCK).mean((0, 1))
    return bool(steps[-1] > 1.25 * steps[:-1].mean())
