"""Measure the pixel noise, and tell what it explains from what it does not."""

import numpy as np
from jaxtyping import Float

from jaxbind.tasks.cells.planes.scaling import halve

SIGNIFICANT = 7.0  # standard deviations; the largest of a million normal numbers is about 5


def _bends(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, " n"]:
    """Second differences, which ignore slow changes of light, scaled to the noise's own size."""
    if min(image.shape) < 3:
        return np.diff(image, 2, int(image.shape[1] > image.shape[0])).ravel() / 6**0.5
    around = image[:-2, 1:-1] + image[2:, 1:-1] + image[1:-1, :-2] + image[1:-1, 2:]
    return (around - 4 * image[1:-1, 1:-1]).ravel() / 20**0.5


def pixel_noise(image: Float[np.ndarray, "h w"]) -> float:
    """The pixel noise's standard deviation, from the middle of the image."""
    y, x = (max(0, size // 2 - 256) for size in image.shape)
    bends = np.abs(_bends(image[y : y + 512, x : x + 512]))
    if bends.size == 0:
        return 0.0
    # A median would be 0 where most pixels are black, as photon counts of a dark field are.
    sample = bends[:: 1 + bends.size // 30_000]
    clipped = np.minimum(bends, np.percentile(sample, 99))
    return float(np.sqrt(np.mean(clipped**2)))


def is_blank(image: Float[np.ndarray, "h w"], noise: float) -> bool:
    """Whether at every scale the image bends no more than its pixel noise explains."""
    if min(image.shape) < 6:
        strongest = np.abs(_bends(image)).max(initial=0)
        return bool(strongest <= SIGNIFICANT * noise and np.std(image) <= 1.3 * noise)
    for _ in range(4):
        if min(image.shape) >= 6:
            image, noise = halve(image), noise / 2
            if np.abs(_bends(image)).max() > SIGNIFICANT * noise + 1e-4:
                return False
    return True
