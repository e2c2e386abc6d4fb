"""Set the brightness by the typical cell.

A few dying or dividing cells can be ten times brighter than the rest. They set `normalise`'s
scale, and leave the others too dim to be found.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxbind.tasks.cells.cleaning import pixel_noise
from jaxbind.tasks.cells.scaling import halve, resize, working_shape

_FAINTEST = 0.05  # of the normalised range; a fainter blob is debris


def _typical_brightness(image: Float[np.ndarray, "h w"], noise: float) -> float:
    """How far the typical cell-sized blob stands out of an image at working scale."""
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


def to_working(
    image: Float[np.ndarray, "h w"], zoom: float, basis: str
) -> Float[np.ndarray, "h2 w2"]:
    """Rescale a normalised image, and give its typical cell the brightness that suits `basis`."""
    working = resize(image, working_shape(image.shape, zoom))
    gain = 0.6 / _typical_brightness(working, pixel_noise(image) * zoom)
    # The network knows bright cells from its training, and only needs help with dim ones.
    return working * np.float32(max(1, gain) if basis == "neural" else gain)
