"""Bring images to the cell size that a basis expects."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float, Integer
from scipy import ndimage

from jaxbind.errors import InputError
from jaxbind.io.files import MOST_PLANE_PIXELS
from jaxbind.tasks.resampling import taps

Channels = TypeVar("Channels", np.ndarray, Array)

WORKING_DIAMETER = 18.0  # px; images are rescaled so that the median cell has this size
LEAST_ESTIMATE = 5.0  # px; no size that is read from the cells found is smaller
_DIAMETERS = 3, 2000


def check_diameter(diameter: float | None) -> None:
    if diameter is not None and not _DIAMETERS[0] <= diameter <= _DIAMETERS[1]:
        raise InputError(
            f"cells of {diameter:.4g} px across cannot be segmented; "
            f"--diameter must be from {_DIAMETERS[0]} to {_DIAMETERS[1]} pixels"
        )


def count_cells(mask: Integer[np.ndarray, "*grid"]) -> int:
    return len(np.unique(mask[mask > 0]))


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


def antialias(image: Float[np.ndarray, "*c h w"], zoom: float) -> Float[np.ndarray, "*c h w"]:
    """Blur away the detail that sampling at `zoom` cannot hold."""
    if zoom >= 1:
        return image
    return ndimage.gaussian_filter(image, 0.35 * (zoom**-2 - 1) ** 0.5, axes=(-2, -1))


def three_channels(channels: Channels) -> Channels:
    """Places that no channel takes hold the mean of those that there are."""
    means = [channels.mean(0, keepdims=True)] * (3 - len(channels))
    return channels.__array_namespace__().concatenate([channels, *means])


def working_shape(shape: tuple[int, ...], zoom: float) -> tuple[int, int]:
    h, w = (max(1, round(size * zoom)) for size in shape)
    if h * w > MOST_PLANE_PIXELS:
        raise InputError("is too large for cells so small; split it, or set a larger --diameter")
    return h, w


def resize(
    image: Float[np.ndarray, "*c h w"], shape: tuple[int, ...]
) -> Float[np.ndarray, "*c h2 w2"]:
    """Bilinear resampling, antialiased as the training crops are."""
    image = antialias(image, max(shape[0] / image.shape[-2], shape[1] / image.shape[-1]))
    for size in shape:
        before, after, share = taps(image.shape[-2], size)
        rows = image[..., before, :] * (1 - share[:, None]) + image[..., after, :] * share[:, None]
        image = rows.swapaxes(-1, -2)
    return image


def halve(image: Float[np.ndarray, "*c h w"]) -> Float[np.ndarray, "*c h2 w2"]:
    """The mean of each 2×2 block."""
    image = image[..., : image.shape[-2] // 2 * 2, : image.shape[-1] // 2 * 2]
    upper, lower = image[..., ::2, :], image[..., 1::2, :]
    return (upper[..., ::2] + lower[..., ::2] + upper[..., 1::2] + lower[..., 1::2]) / 4
