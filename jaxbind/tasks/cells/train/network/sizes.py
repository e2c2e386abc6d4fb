"""What the size model learns from."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from skimage.measure import block_reduce

from jaxbind.tasks.cells.encoders.size import STRIDE, SizeModel
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.train.network.crops import Crop, Source

_READABLE = 6.0, 32.0  # px; larger cells are read from a halved image
_CROP = 64


class Sized(NamedTuple):
    image: Float[Array | np.ndarray, "*crops channels h w"]
    inside: Bool[Array | np.ndarray, "*crops h w"]
    foreground: Float[Array | np.ndarray, "*crops rows columns"]  # its share of each block
    diameter: Float[Array | np.ndarray, "*crops 1 1"]


def crop_at_any_scale(rng: np.random.Generator, source: Source) -> tuple[Crop, float]:
    """With its cells' diameter. Small cells are averaged from a finer crop, as halving does."""
    low, high = (5, 40) if rng.random() < 0.55 else (1.5, 150)
    diameter = float(np.exp(rng.uniform(np.log(low), np.log(high))))
    finer = 1 if diameter > 12 else 2 if diameter > 3 else 4
    image, mask, inside, _ = source.crop(rng, _CROP * finer, diameter * finer)
    image = np.stack([block_reduce(channel, finer, np.mean) for channel in image])
    mask, inside = (part[finer // 2 :: finer, finer // 2 :: finer] for part in (mask, inside))
    return Crop(image, mask, inside, ()), diameter


def sized(crop: Crop, diameter: float) -> Sized:
    foreground = block_reduce(crop.mask > 0, STRIDE, np.mean)
    return Sized(crop.image.astype(np.float32), crop.inside, foreground, np.full((1, 1), diameter))


def sizing_loss(network: SizeModel, crops: Sized) -> Float[Array, ""]:
    """The mean loss on a batch."""
    image, inside, foreground, diameter = map(jnp.asarray, crops)
    odds, size = jnp.moveaxis(network(image, inside), -1, 0)
    margin = jnp.minimum(jnp.log(diameter / _READABLE[0]), jnp.log(_READABLE[1] / diameter))
    readable = jnp.minimum(2 * foreground, 1) * jnp.clip(0.5 + 3 * margin, 0, 1)
    miss = jnp.abs(size - jnp.log(diameter / WORKING_DIAMETER))
    return jnp.mean(optax.sigmoid_binary_cross_entropy(odds, readable) + 2 * readable * miss)
