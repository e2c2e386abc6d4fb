"""Repair what a camera gets wrong, and tell an empty field from one with something in it."""

import numpy as np
from jaxtyping import Float, Integer, Real
from scipy import ndimage

from jaxbind.tasks.cells.scaling import halve, normalise

_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_SIGNIFICANT = 7.0  # standard deviations; the largest of a million normal numbers is about 5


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
    # A median would be 0 where most pixels are black, as photon counts of a dark field are.
    return (
        float(
            np.sqrt(
                np.mean(
                    np.minimum(bends, np.percentile(bends[:: 1 + bends.size // 30_000], 99)) ** 2
                )
            )
        )
        if bends.size
        else 0.0
    )


def _neighbours(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "8 n"]:
    def mirrored(index: np.ndarray, size: int) -> np.ndarray:
        return np.clip(size - 1 - np.abs(size - 1 - np.abs(index)), 0, size - 1)

    rows, columns = (
        mirrored(y + _AROUND[:, :1], len(image)),
        mirrored(x + _AROUND[:, 1:], image.shape[1]),
    )
    return np.where((rows == y) & (columns == x), np.nan, image[rows, columns])


def _fill_gaps(image: Float[np.ndarray, "h w"]) -> None:
    """NaN becomes its neighbours' mean; a wide gap becomes background, which is near 0."""
    for start in range(0, len(image), 256):
        y, x = np.nonzero(np.isnan(image[start : start + 256]))
        around = _neighbours(image, y + start, x)
        count = np.isfinite(around).sum(0)
        image[y + start, x] = np.where(
            count >= 4, np.nansum(around, 0) / np.maximum(count, 1), np.nan
        )
    np.nan_to_num(image, copy=False)


def _cool_hot_pixels(image: Float[np.ndarray, "h w"]) -> None:
    """Optics spread any real point over several pixels: a lone peak is the sensor's."""
    floor = 6 * pixel_noise(image)
    for start in range(0, len(image), 256):
        band = image[start : start + 256]
        y, x = np.nonzero(band - 2 * np.abs(np.roll(band, 1, 1)) > floor)
        around = _neighbours(image, y + start, x)
        hot = band[y, x] - 2 * np.abs(np.fmax.reduce(around, 0)) > floor
        band[y[hot], x[hot]] = np.nanmean(around[:, hot], 0)


def _is_blank(image: Float[np.ndarray, "h w"]) -> bool:
    """Whether at every scale the image bends no more than its pixel noise explains."""
    noise = pixel_noise(image)
    if min(image.shape) < 6:
        return bool(
            np.abs(_bends(image)).max(initial=0) <= _SIGNIFICANT * noise
            and np.std(image) <= 1.3 * noise
        )
    for _ in range(4):
        if min(image.shape) >= 6:
            image, noise = halve(image), noise / 2
            if np.abs(_bends(image)).max() > _SIGNIFICANT * noise + 1e-4:
                return False
    return True


def real_cells(
    image: Float[np.ndarray, "h w"], labels: Integer[np.ndarray, "h w"]
) -> Integer[np.ndarray, "h w"]:
    """Drop the cells that noise alone explains, and number the others from 1.

    A large noisy field holds, by chance, faint patches that look like small cells.
    """
    noise, real = pixel_noise(image), np.zeros(labels.max() + 1, bool)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            around = tuple(slice(max(0, 2 * s.start - s.stop), 2 * s.stop - s.start) for s in box)
            cell, ground = image[box][labels[box] == number], image[around][labels[around] == 0]
            real[number] = (
                ground.size < cell.size
                or abs(cell.mean() - ground.mean()) * cell.size**0.5 > _SIGNIFICANT * noise
                or cell.std() > 2 * noise
            )
    return (np.cumsum(real, dtype=np.int32) * real)[labels]


def prepare(plane: Real[np.ndarray, "h w"], inverted: bool = False) -> Float[np.ndarray, "h w"]:
    """Repair and normalise a plane. One with nothing but noise comes back as zeros."""
    sample = plane.ravel()[:: 1 + plane.size // 250_000].astype(float)
    sample = sample[np.isfinite(sample)]
    if sample.size == 0:
        return np.zeros(plane.shape, np.float32)
    level = np.percentile(sample, 75 if inverted else 25)
    unit = (np.abs(sample - level).mean() or abs(level) or 1.0) * (-1 if inverted else 1)
    image = np.empty(plane.shape, np.float32)
    for start in range(0, len(plane), 256):  # in float64, where a large offset loses nothing
        band = (plane[start : start + 256].astype(float) - level) / unit
        image[start : start + 256] = np.where(np.abs(band) < 1e15, band, np.nan)
    _fill_gaps(image)
    _cool_hot_pixels(image)
    image = normalise(image)
    return np.zeros_like(image) if _is_blank(image) else image
