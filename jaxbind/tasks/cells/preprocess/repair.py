"""Repair what a camera gets wrong."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxbind.tasks.cells.preprocess.fill import find_fill
from jaxbind.tasks.cells.preprocess.noise import pixel_noise

_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


class Repaired(NamedTuple):
    image: Float[np.ndarray, "h w"]
    noise: float
    fill: Bool[np.ndarray, "h w"] | None  # where the image held no measurement
    offset: float = 0.0  # the camera's value that became 0
    unit: float = 1.0  # and the step that became 1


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


def _cool_hot_pixels(image: Float[np.ndarray, "h w"], noise: float) -> int:
    """Optics spread any real point over several pixels: a lone peak is the sensor's."""
    floor, count = 6 * noise, 0
    for start in range(0, len(image), 256):
        band = image[start : start + 256]
        y, x = np.nonzero(band - 2 * np.abs(np.roll(band, 1, 1)) > floor)
        around = _neighbours(image, y + start, x)
        hot = band[y, x] - 2 * np.abs(np.fmax.reduce(around, 0)) > floor
        band[y[hot], x[hot]] = np.nanmean(around[:, hot], 0)
        count += hot.sum()
    return count


def repair(channel: Real[np.ndarray, "h w"], inverted: bool) -> Repaired:
    """The channel with its background near 0, and no gaps, constant fill or hot pixels."""
    fill, step = find_fill(channel), 1 + channel.size // 250_000
    sample = channel.ravel()[::step].astype(float)
    sample = sample[np.isfinite(sample) & (fill is None or ~fill.ravel()[::step])]
    if sample.size == 0:
        return Repaired(np.zeros(channel.shape, np.float32), 0.0, None)
    level = np.percentile(sample, 75 if inverted else 25)
    unit = (np.abs(sample - level).mean() or abs(level) or 1.0) * (-1 if inverted else 1)
    image = np.empty(channel.shape, np.float32)
    for start in range(0, len(channel), 256):  # in float64, where a large offset loses nothing
        band = (channel[start : start + 256].astype(float) - level) / unit
        image[start : start + 256] = np.where(np.abs(band) < 1e15, band, np.nan)
    _fill_gaps(image)
    if fill is not None:
        image[fill] = np.median(sample - level) / unit
    noise = pixel_noise(image, fill)
    if _cool_hot_pixels(image, noise):  # they counted as noise
        noise = pixel_noise(image, fill)
    return Repaired(image, noise, fill, float(level), float(unit))
