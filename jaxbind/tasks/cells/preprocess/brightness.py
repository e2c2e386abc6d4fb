"""Scales of brightness that do not depend on a camera's gain and offset."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxbind.tasks.cells.preprocess.scaling import halve

_FAINTEST = 0.05  # of the range; a fainter blob is debris


def _erode(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h2 w2"]:
    """The minimum over each 3×3 window that fits: what is left is no single bright pixel."""
    for _ in range(2):
        if len(image) >= 3:
            image = np.minimum(np.minimum(image[:-2], image[2:]), image[1:-1])
        image = image.T
    return image


class Range(NamedTuple):
    """What becomes 0, and the difference that becomes 1; that is 0 in a flat image."""

    zero: float
    span: float


def _percentiles(image: Float[np.ndarray, "h w"], *shares: float) -> list[float]:
    step = max(1, round((image.size / 250_000) ** 0.5))
    return np.percentile(image[::step, ::step], shares).tolist()


def from_background(image: Float[np.ndarray, "h w"]) -> Range:
    """From the background to bright cells."""
    low, high = _percentiles(image, 1, 99.8)
    # A percentile alone misses one cell in a large field, and many hot pixels drag it up.
    peak = max(float(_erode(image).max()) - low, 0.0)
    return Range(low, float(np.clip(high - low, 0.5 * peak, 2 * peak)))


def peak_from(image: Float[np.ndarray, "h w"], level: float) -> float:
    """How far the strongest patch lies from that level, whether it is bright or dark."""
    return max(float(_erode(image).max()) - level, float(_erode(-image).max()) + level)


def from_median(image: Float[np.ndarray, "h w"]) -> Range:
    """From the median to the strongest hundredth, whether that is bright or dark."""
    low, middle, high = _percentiles(image, 0.7, 50, 99.3)
    # Percentiles alone miss a few cells in a large field.
    return Range(middle, max(high - middle, middle - low, peak_from(image, middle) / 6))


def typical_brightness(image: Float[np.ndarray, "h w"], noise: float) -> float:
    """How far the typical cell-sized blob stands out of an image at working scale.

    A few dying or dividing cells can be ten times brighter than the rest. They set the
    range, and would leave the others too dim to be found.
    """
    for _ in range(2):
        image = halve(image) if min(image.shape) >= 8 else image
    blobs = 3 * (ndimage.gaussian_filter(image, 0.8) - ndimage.gaussian_filter(image, 2.4))
    # Halving twice and this filter leave 0.22 of the noise, so the bar is at six deviations.
    significant = blobs > max(_FAINTEST, 1.3 * noise)
    peaks = np.sort(blobs[significant & (blobs == ndimage.maximum_filter(blobs, 3))])
    if peaks.size == 0:
        return 1.0
    weights = np.cumsum(peaks**0.5)
    typical = peaks[np.searchsorted(weights, 0.35 * weights[-1])]
    # Whatever the blobs are, the background must not come out as bright as a cell.
    return float(max(typical, 1.5 * np.percentile(image, 25)))
