"""The texture model of Ontrup, Wersing and Ritter 2004, as the slides on it give it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxbind.dynamics import clm
from jaxbind.dynamics.solvers import Solver
from jaxbind.features import texture
from jaxbind.interactions import Dense

_BLOCKS = 32  # a side
_SEARCH = 2  # blocks around a pixel among which its nearest is sought


class Constants(eqx.Module):
    """The model's constants. The slides give no values; these are ours.

    Args:
        similarity: R_sim.
        proximity: R_prox, as a share of the image's side.
        weight: c, of proximity against similarity.
        inhibition: k; unless `absolute`, as a multiple of the other two terms' mean.
        exponent: n of the Minkowski distance.
        layers: L.
        power: of the contrast transfer, c^power / (1 + (saturation × c)^power).
        saturation: of the same; at 0 it is a plain power.
        pooling: the width in pixels of the Gaussian under which μ and σ are taken.
        absolute: take k and the features as they are, as the slides do. Otherwise both are
            scaled to each image (ours), which finds groups even where there are none.
    """

    similarity: ArrayLike = 0.7
    proximity: ArrayLike = 0.15
    weight: ArrayLike = 1.0
    inhibition: ArrayLike = 1.3
    exponent: ArrayLike = 2.0
    layers: int = eqx.field(static=True, default=10)
    power: ArrayLike = 0.5
    saturation: ArrayLike = 0.0
    pooling: ArrayLike = 10.0
    absolute: bool = eqx.field(static=True, default=False)


# One set for all displays, from `experiments/textures/search.py` (ours).
SEARCHED = Constants(
    similarity=0.217,
    proximity=0.324,
    weight=0.639,
    inhibition=0.161,
    exponent=3.62,
    power=0.398,
    saturation=1.48,
    pooling=12.2,
    absolute=True,
)


class Binding(eqx.Module):
    """Each pixel's layer, and each layer's activity on the 32×32 blocks."""

    labels: Int[Array, "*batch h w"]
    activity: Float[Array, "*batch 32 32 layers"]


def describe(
    channels: Float[Array, "15 h w"], constants: Constants, stride: int = 1
) -> Float[Array, "4 h w"]:
    """The features p of each place, from Gabor channels at every `stride`-th pixel."""
    channels = texture.contrast_transfer(channels, constants.power, constants.saturation)
    moments = texture.local_moments(channels, constants.pooling / stride).reshape(30, -1).T
    components = texture.principal_components(moments, 4, jnp.ones(len(moments)))
    return components.T.reshape(4, *channels.shape[1:])


def interaction(blocks: Float[Array, "n 4"], constants: Constants) -> Dense:
    """Similarity + c × proximity − k, between the blocks of a square grid."""
    side = math.isqrt(len(blocks))
    scaled, n = blocks / jnp.sqrt(blocks.std(0, keepdims=True) + 1e-9), constants.exponent
    powers = sum((jnp.abs(p[:, None] - p[None]) + 1e-9) ** n for p in scaled.T)
    places = jnp.indices((side, side)).reshape(2, -1) / side
    apart = sum((x[:, None] - x[None]) ** 2 for x in places)
    f = jnp.exp(-(powers ** (2 / n)) / constants.similarity**2)
    f += constants.weight * jnp.exp(-apart / constants.proximity**2)
    return Dense(f - constants.inhibition * (1 if constants.absolute else f.mean()))


def _nearest(pixels: Float[Array, "4 h w"], blocks: Array, layer: Array) -> Int[Array, "h w"]:
    """The layer of the block with the least |p − p′| + |r − r′|; r is in quarters of the side."""
    y, x = ((jnp.arange(size) + 0.5) * _BLOCKS / size - 0.5 for size in pixels.shape[1:])

    def try_block(best: tuple[Array, Array], offset: Array) -> tuple[tuple[Array, Array], None]:
        v, u = (
            jnp.clip(jnp.round(axis).astype(int) + step, 0, _BLOCKS - 1)
            for axis, step in ((y, offset[0]), (x, offset[1]))
        )
        distance = jnp.sqrt(sum((pixels - blocks[:, v][:, :, u]) ** 2))
        distance += jnp.hypot((y - v)[:, None], (x - u)[None]) * 4 / _BLOCKS
        there = layer[v][:, u]
        better = (distance < best[0]) & (there >= 0)
        return (jnp.where(better, distance, best[0]), jnp.where(better, there, best[1])), None

    offsets = jnp.indices((2 * _SEARCH + 1,) * 2).reshape(2, -1).T - _SEARCH
    start = jnp.full(pixels.shape[1:], jnp.inf), jnp.full(pixels.shape[1:], -1)
    return jax.lax.scan(try_block, start, offsets)[0][1]


@eqx.filter_jit
def published(
    image: Float[Array, "h w"],
    key: PRNGKeyArray,
    constants: Constants | None = None,
    solver: Solver | None = None,
) -> Binding:
    """The published model, from a grey image to labels. Can be vmapped over all its arguments.

    `solver` is our fast one by default; `clm.Asynchronous()` is the slides' own. A pixel's label
    is −1 if no block near it has a layer above the threshold h / 2. With `absolute` constants
    the image's contrast counts: black is 0 and white 1.
    """
    if image.ndim != 2 or not image.size:
        raise ValueError(f"the image must be grey, with a height and a width, not {image.shape}")
    constants = constants or Constants()
    pixels = describe(texture.gabor_channels(jnp.asarray(image, float)), constants)
    blocks = jax.image.resize(pixels, (4, _BLOCKS, _BLOCKS), "linear")
    size = jnp.sqrt(jnp.mean(pixels**2) + 1e-12)
    f = interaction(blocks.reshape(4, -1).T / (1 if constants.absolute else size), constants)
    result = clm.solve(f, constants.layers, key, solver=solver)
    activity = result.activity.reshape(_BLOCKS, _BLOCKS, -1)
    layer = jnp.where(activity.max(2) > 1 / 2, activity.argmax(2), -1)
    return Binding(_nearest(pixels / size, blocks / size, layer), activity)
