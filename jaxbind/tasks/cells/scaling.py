"""Bring images and masks to the brightness and the cell size that every basis expects."""

import numpy as np
from jaxtyping import Float, Integer, Real
from scipy import ndimage

from jaxbind.errors import InputError
from jaxbind.io.files import MOST_PLANE_PIXELS
from jaxbind.tasks.resampling import taps, vote

WORKING_DIAMETER = 18.0  # px; images are rescaled so that the median cell has this size


def _erode(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h2 w2"]:
    """The minimum over each 3×3 window that fits: what is left is no single bright pixel."""
    for _ in range(2):
        if len(image) >= 3:
            image = np.minimum(np.minimum(image[:-2], image[2:]), image[1:-1])
        image = image.T
    return image


def normalise(image: Real[np.ndarray, "h w"]) -> Float[np.ndarray, "h w"]:
    """Map the background to about 0 and bright cells to about 1, whatever gain and offset."""
    step = max(1, round((image.size / 250_000) ** 0.5))
    low, high = np.percentile(image[::step, ::step], [1, 99.8])
    scaled = np.subtract(image, low, dtype=np.result_type(image, np.float32))
    scaled = scaled.astype(np.float32, copy=False)
    # A percentile alone misses one cell in a large field, and many hot pixels drag it up.
    peak = float(_erode(scaled).max())
    span = float(np.clip(high - low, 0.5 * peak, 2 * peak)) if peak > 0 else 0.0
    if span == 0:
        return np.zeros_like(scaled)
    scaled /= span
    return scaled


def median_diameter(masks: list[Integer[np.ndarray, "_h _w"]]) -> float:
    """The diameter of a disc with the median cell's area.

    Cells that the image's edge cuts count only if there are few others.
    """
    whole, cut = [], []
    for mask in masks:
        numbers, areas = np.unique(mask[mask > 0], return_counts=True)
        at_edge = np.isin(numbers, np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]]))
        whole.extend(areas[~at_edge])
        cut.extend(areas[at_edge])
    return float(2 * np.sqrt(np.median(whole if len(whole) >= 3 else whole + cut) / np.pi))


def antialias(image: Float[np.ndarray, "h w"], zoom: float) -> Float[np.ndarray, "h w"]:
    """Blur away the detail that sampling at `zoom` cannot hold."""
    return ndimage.gaussian_filter(image, 0.35 * (zoom**-2 - 1) ** 0.5) if zoom < 1 else image


def working_shape(shape: tuple[int, ...], zoom: float) -> tuple[int, int]:
    h, w = (max(1, round(size * zoom)) for size in shape)
    if h * w > MOST_PLANE_PIXELS:
        raise InputError("is too large for cells so small; split it, or set a larger --diameter")
    return h, w


def resize(image: Float[np.ndarray, "h w"], shape: tuple[int, int]) -> Float[np.ndarray, "h2 w2"]:
    """Bilinear resampling, antialiased as the training crops are."""
    image = antialias(image, max(shape[0] / image.shape[0], shape[1] / image.shape[1]))
    for size in shape:
        before, after, share = taps(len(image), size)
        image = (image[before] * (1 - share[:, None]) + image[after] * share[:, None]).T
    return image


def restore_labels(
    labels: Integer[np.ndarray, "h w"], ground: Float[np.ndarray, "h w"], shape: tuple[int, int]
) -> Integer[np.ndarray, "h2 w2"]:
    """Labels at the image's own size, with smooth outlines.

    The outline is where the interpolated ground coupling crosses 0, and a figure pixel goes to
    the cell with the most weight among the four working pixels around it.
    """
    restored = np.zeros(shape, np.int32)
    top, bottom, down = taps(labels.shape[0], shape[0])
    left, right, across = taps(labels.shape[1], shape[1])
    for start in range(0, shape[0], 256):
        band = slice(start, start + 256)
        rows = ground[top[band]] * (1 - down[band, None]) + ground[bottom[band]] * down[band, None]
        y, x = np.nonzero(rows[:, left] * (1 - across) + rows[:, right] * across < 0)
        y += start
        corners = np.stack([labels[v[y], u[x]] for v in (top, bottom) for u in (left, right)])
        shares = np.stack([v[y] * u[x] for v in (1 - down, down) for u in (1 - across, across)])
        restored[y, x] = vote(corners, shares * (corners > 0))
    return restored


def halve(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h2 w2"]:
    """The mean of each 2×2 block."""
    image = image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2]
    return (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4
