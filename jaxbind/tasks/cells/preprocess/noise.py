"""Measure the pixel noise."""

import numpy as np
from jaxtyping import Bool, Float

from jaxbind.tasks.cells.tiling import Window, cover

_WINDOW = 512  # px; the noise is measured in a square of this side
SIGNIFICANT = 7.0  # standard deviations; the largest of a million normal numbers is about 5


def bends_of(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, " n"]:
    """Second differences, which ignore slow changes of light, scaled to the noise's own size."""
    if min(image.shape) < 3:
        return np.diff(image, 2, int(image.shape[1] > image.shape[0])).ravel() / 6**0.5
    around = image[:-2, 1:-1] + image[2:, 1:-1] + image[1:-1, :-2] + image[1:-1, 2:]
    return (around - 4 * image[1:-1, 1:-1]).ravel() / 20**0.5


def _live_window(fill: Bool[np.ndarray, "h w"]) -> Window:
    return max(
        (tile.window for tile in cover(fill.shape, _WINDOW, 0)), key=lambda w: (~fill[w]).sum()
    )


def pixel_noise(
    image: Float[np.ndarray, "h w"], fill: Bool[np.ndarray, "h w"] | None = None
) -> float:
    """The pixel noise's standard deviation, from the middle of the image, or beside its `fill`."""
    if fill is None:
        y, x = (max(0, size // 2 - _WINDOW // 2) for size in image.shape)
        bends = np.abs(bends_of(image[y : y + _WINDOW, x : x + _WINDOW]))
    else:
        window = _live_window(fill)
        bends = np.abs(bends_of(np.where(fill[window], np.nan, image[window])))
        bends = bends[np.isfinite(bends)]
    if bends.size == 0:
        return 0.0
    # A median would be 0 where most pixels are black, as photon counts of a dark field are.
    sample = bends[:: 1 + bends.size // 30_000]
    clipped = np.minimum(bends, np.percentile(sample, 99))
    return float(np.sqrt(np.mean(clipped**2)))
