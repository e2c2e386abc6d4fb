"""Estimate the typical cell's diameter, and train the network that does so."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage
from skimage.measure import block_reduce

from jaxbind.features.network import STRIDE, SizeNetwork
from jaxbind.tasks.cells import tiles
from jaxbind.tasks.cells.crops import Crops, restain
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER, halve

_READABLE = 6.0, 32.0  # px; larger cells are read from a halved image
_LEVELS = 4
_WINDOW = 128
_FIELD = 1536  # px; of a larger image, the brightest part of this size is read
_CROP = 64


@eqx.filter_jit
def _read(network: SizeNetwork, image: ArrayLike, inside: ArrayLike) -> Array:
    return network(jnp.asarray(image), jnp.asarray(inside))


def estimate_diameter(network: SizeNetwork, image: Float[np.ndarray, "h w"]) -> float:
    """Blocks of the normalised image vote at four resolutions; the best-backed size wins."""
    fields = (image[tile.window] for tile in tiles.cover(image.shape, _FIELD, 0))
    image = max(fields, key=lambda field: np.count_nonzero(field > 0.3))
    sizes, votes = [], []
    for level in range(_LEVELS):
        for window, _ in tiles.cover(image.shape, _WINDOW, 0):
            padded, inside = tiles.pad(image[window], [_WINDOW])
            odds, size = np.asarray(_read(network, padded, inside))[inside[::STRIDE, ::STRIDE]].T
            sizes.append(size + level * np.log(2))
            # Between counting cells, 1, and counting their area, 4 ** level.
            votes.append(3.0**level / (1 + np.exp(-np.clip(odds, -20, 20))) ** 3)
        image = halve(image)
    sizes, votes = np.concatenate(sizes), np.concatenate(votes)
    backing, edges = np.histogram(sizes, 100, (-1.5, 3.0), weights=votes)
    best = edges[ndimage.gaussian_filter1d(backing, 4).argmax()]
    votes *= np.exp(-((sizes - best) ** 2) / (2 * 0.3**2))
    return WORKING_DIAMETER * float(np.exp(np.sum(votes * sizes) / (votes.sum() + 1e-300)))


def draw_sized(crops: Crops, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A crop at any scale: image, inside, each block's share of figure, and the diameter."""
    low, high = (5, 40) if rng.random() < 0.6 else (1.5, 150)
    diameter = float(np.exp(rng.uniform(np.log(low), np.log(high))))
    finer = 1 if diameter > 12 else 2 if diameter > 3 else 4
    image, mask, inside = crops.draw(rng, _CROP * finer, diameter * finer)
    image = block_reduce(image, finer, np.mean)
    mask, inside = (part[finer // 2 :: finer, finer // 2 :: finer] for part in (mask, inside))
    image = restain(rng, image, mask, diameter if rng.random() < 0.5 else min(diameter, 30))
    return image, inside, block_reduce(mask > 0, STRIDE, np.mean), np.array(diameter)


def sizing_loss(network: SizeNetwork, crop: tuple[Array, ...]) -> Float[Array, ""]:
    """The loss on one crop."""
    image, inside, figure, diameter = crop
    odds, size = jnp.moveaxis(network(image, inside), -1, 0)
    margin = jnp.minimum(jnp.log(diameter / _READABLE[0]), jnp.log(_READABLE[1] / diameter))
    readable = jnp.minimum(2 * figure, 1) * jnp.clip(0.5 + 3 * margin, 0, 1)
    miss = jnp.abs(size - jnp.log(diameter / WORKING_DIAMETER))
    return jnp.mean(optax.sigmoid_binary_cross_entropy(odds, readable) + 2 * readable * miss)
