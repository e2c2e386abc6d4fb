"""The texture model of Ontrup, Wersing and Ritter 2004, as the slides on it give it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxbind.dynamics import clm
from jaxbind.features.texture import gabor_moments, principal_components
from jaxbind.interactions import Dense

_BLOCKS = 32  # a side
_SEARCH = 2  # blocks around a pixel among which its nearest is sought


class Constants(eqx.Module):
    """The interaction's constants. The slides give no values; these are ours.

    Args:
        similarity: R_sim.
        proximity: R_prox, as a share of the image's side.
        weight: c, of proximity against similarity.
        inhibition: k, as a multiple of the other two terms' mean.
        exponent: n of the Minkowski distance.
        layers: L.
    """

    similarity: ArrayLike = 0.7
    proximity: ArrayLike = 0.15
    weight: ArrayLike = 1.0
    inhibition: ArrayLike = 1.3
    exponent: ArrayLike = 2.0
    layers: int = eqx.field(static=True, default=10)


class Binding(eqx.Module):
    """Each pixel's layer, and each layer's activity on the 32×32 blocks."""

    labels: Int[Array, "*batch h w"]
    activity: Float[Array, "*batch 32 32 layers"]


def interaction(blocks: Float[Array, "n 4"], constants: Constants) -> Dense:
    """Similarity + c × proximity − k."""
    scaled, n = blocks / jnp.sqrt(blocks.std(0, keepdims=True) + 1e-9), constants.exponent
    powers = sum((jnp.abs(p[:, None] - p[None]) + 1e-9) ** n for p in scaled.T)
    places = jnp.indices((_BLOCKS, _BLOCKS)).reshape(2, -1) / _BLOCKS
    apart = sum((x[:, None] - x[None]) ** 2 for x in places)
    f = jnp.exp(-(powers ** (2 / n)) / constants.similarity**2)
    f += constants.weight * jnp.exp(-apart / constants.proximity**2)
    return Dense(f - constants.inhibition * f.mean())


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
    image: Float[Array, "h w"], key: PRNGKeyArray, constants: Constants | None = None
) -> Binding:
    """The published model, from a grey image to labels. Can be vmapped over all three arguments.

    A pixel's label is −1 if no block near it has a layer above the threshold h / 2.
    """
    if image.ndim != 2:
        raise ValueError(f"the image must be grey, of shape (height, width), not {image.shape}")
    constants, moments = constants or Constants(), gabor_moments(jnp.asarray(image, float))
    pixels = principal_components(moments.reshape(30, -1).T, 4, jnp.ones(image.size))
    pixels = (pixels / jnp.sqrt(jnp.mean(pixels**2) + 1e-12)).T.reshape(4, *image.shape)
    blocks = jax.image.resize(pixels, (4, _BLOCKS, _BLOCKS), "linear")
    f = interaction(blocks.reshape(4, -1).T, constants)
    activity = clm.solve(f, constants.layers, key).activity.reshape(_BLOCKS, _BLOCKS, -1)
    layer = jnp.where(activity.max(2) > 1 / 2, activity.argmax(2), -1)
    return Binding(_nearest(pixels, blocks, layer), activity)
