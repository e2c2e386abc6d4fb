"""Estimate the typical cell's diameter."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage

from jaxbind._traces import kept_jit
from jaxbind.features.network import STRIDE, SizeNetwork
from jaxbind.tasks.cells import tiles
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER, halve

_LEVELS = 4
_WINDOW = 128
_MOST_WINDOWS = 6  # at each level
_FIELD = 1536  # px; of a larger image, the brightest part of this size is read


@kept_jit
def _read(network: SizeNetwork, image: ArrayLike, inside: ArrayLike) -> Array:
    return network(jnp.asarray(image), jnp.asarray(inside))


def _sample(windows: list[np.ndarray]) -> list[tuple[int, float]]:
    """A few windows, drawn evenly by their light, each with the number that it stands for."""
    if len(windows) <= _MOST_WINDOWS:
        return [(index, 1.0) for index in range(len(windows))]
    light = np.array([np.count_nonzero(window > 0.15) + 1 for window in windows])
    step = light.sum() / _MOST_WINDOWS
    drawn = np.searchsorted(np.cumsum(light), (np.arange(_MOST_WINDOWS) + 0.5) * step)
    return [(index, step / light[index]) for index in drawn]


def estimate_diameter(network: SizeNetwork, image: Float[np.ndarray, "h w"]) -> float:
    """Blocks of the normalised image vote at four resolutions; the best-backed size wins."""
    fields = (image[tile.window] for tile in tiles.cover(image.shape, _FIELD, 0))
    image = max(fields, key=lambda field: np.count_nonzero(field > 0.3))
    sizes, votes = [], []
    for level in range(_LEVELS):
        windows = [image[tile.window] for tile in tiles.cover(image.shape, _WINDOW, 0)]
        for index, weight in _sample(windows):
            padded, inside = tiles.pad(windows[index], [_WINDOW])
            odds, size = np.asarray(_read(network, padded, inside))[inside[::STRIDE, ::STRIDE]].T
            sizes.append(size + level * np.log(2))
            # Between counting cells, 1, and counting their area, 4 ** level.
            votes.append(weight * 3.0**level / (1 + np.exp(-np.clip(odds, -20, 20))) ** 3)
        image = halve(image)
    sizes, votes = np.concatenate(sizes), np.concatenate(votes)
    backing, edges = np.histogram(sizes, 100, (-1.5, 3.0), weights=votes)
    best = edges[ndimage.gaussian_filter1d(backing, 4).argmax()]
    votes *= np.exp(-((sizes - best) ** 2) / (2 * 0.3**2))
    return WORKING_DIAMETER * float(np.exp(np.sum(votes * sizes) / (votes.sum() + 1e-300)))
