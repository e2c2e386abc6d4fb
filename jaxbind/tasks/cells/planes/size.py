"""Estimate the typical cell's diameter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER, halve

# For each block of a window: log-odds of a cell of readable size, and its log diameter.
Reader = Callable[
    [Float[np.ndarray, "c h w"], Bool[np.ndarray, "h w"]], Float[np.ndarray, "rows columns 2"]
]
_LEVELS = 4
_WINDOW = 128
_MOST_WINDOWS = 6  # at each level
_UNLIKE = 2.0  # times larger or smaller; one scale serves cells that differ less
_RIVAL = 0.15  # of the votes for the typical size
_FIELD = 1536  # px; of a larger image, the brightest part of this size is read


def _sample(windows: list[np.ndarray]) -> list[tuple[int, float]]:
    """A few windows, drawn evenly by their light, each with the number that it stands for."""
    if len(windows) <= _MOST_WINDOWS:
        return [(index, 1.0) for index in range(len(windows))]
    light = np.array([np.count_nonzero(np.abs(window) > 0.15) + 1 for window in windows])
    step = light.sum() / _MOST_WINDOWS
    drawn = np.searchsorted(np.cumsum(light), (np.arange(_MOST_WINDOWS) + 0.5) * step)
    return [(index, step / light[index]) for index in drawn]


class Sizes(NamedTuple):
    """Diameters in pixels."""

    typical: float
    other: float | None  # of a second kind of cell, if many are too unlike the typical one


def estimate_sizes(read: Reader, image: Float[np.ndarray, "c h w"]) -> Sizes:
    """Blocks of the exposed image vote at four resolutions; the best-backed size wins."""
    fields = (image[:, *tile.window] for tile in tiles.cover(image.shape[1:], _FIELD, 0))
    image = max(fields, key=lambda field: np.count_nonzero(np.abs(field) > 0.3))
    sizes, votes = [], []
    for level in range(_LEVELS):
        windows = [image[:, *tile.window] for tile in tiles.cover(image.shape[1:], _WINDOW, 0)]
        for index, weight in _sample(windows):
            padded, inside = tiles.pad(windows[index], [_WINDOW])
            blocks = np.asarray(read(padded, inside))
            step = _WINDOW // len(blocks)
            odds, size = blocks[inside[::step, ::step]].T
            sizes.append(size + level * np.log(2))
            # Between counting cells, 1, and counting their area, 4 ** level.
            votes.append(weight * 3.0**level / (1 + np.exp(-np.clip(odds, -20, 20))) ** 3)
        image = halve(image)
    sizes, votes = np.concatenate(sizes), np.concatenate(votes)
    backing, edges = np.histogram(sizes, 100, (-1.5, 3.0), weights=votes)
    backing, edges = ndimage.gaussian_filter1d(backing, 4), edges[:-1]

    def diameter(near: float) -> float:
        weights = votes * np.exp(-((sizes - near) ** 2) / (2 * 0.3**2))
        return WORKING_DIAMETER * float(np.exp(np.sum(weights * sizes) / (weights.sum() + 1e-300)))

    best = float(edges[backing.argmax()])
    peaks = backing == ndimage.maximum_filter1d(backing, 9)
    rivals = backing * peaks * (np.abs(edges - best) > np.log(_UNLIKE))
    second, backed = float(edges[rivals.argmax()]), rivals.max() > _RIVAL * backing.max()
    return Sizes(diameter(best), diameter(second) if backed else None)
