"""What the size network learns from."""

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from skimage.measure import block_reduce

from jaxbind.features.network import STRIDE, SizeNetwork
from jaxbind.tasks.cells.crops import Crops, restain
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER

_READABLE = 6.0, 32.0  # px; larger cells are read from a halved image
_CROP = 64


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
