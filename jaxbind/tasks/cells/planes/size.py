"""Estimate the typical cell's diameter."""

from collections.abc import Callable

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
_FIELD = 1536  # px; of a larger image, the brightest part of this size is read


def _sample(windows: list[np.ndarray]) -> list[tuple[int, float]]:
    """A few windows, drawn evenly by their light, each with the number that it stands for."""
    if len(windows) <= _MOST_WINDOWS:
        return [(index, 1.0) for index in range(len(windows))]
    light = np.array([np.count_nonzero(np.abs(window) > 0.15) + 1 for window in windows])
    step = light.sum() / _MOST_WINDOWS
    drawn = np.searchsorted(np.cumsum(light), (np.arange(_MOST_WINDOWS) + 0.5) * step)
    return [(index, step / light[index]) for index in drawn]


def estimate_diameter(read: Reader, image: Float[np.ndarray, "c h w"]) -> float:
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
    best = edges[ndimage.gaussian_filter1d(backing, 4).argmax()]
    votes *= np.exp(-((sizes - best) ** 2) / (2 * 0.3**2))
    return WORKING_DIAMETER * float(np.exp(np.sum(votes * sizes) / (votes.sum() + 1e-300)))
