"""From regions of 4×4 places to pixels (ours)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer
from scipy import ndimage
from skimage import measure

from jaxbind._fusion import once
from jaxbind.dynamics import clm
from jaxbind.features.filters import pool, smooth
from jaxbind.features.texture import STRIDE
from jaxbind.interactions import Stencil
from jaxbind.tasks.textures.regions import LAYERS

_ISLAND = 120  # places; anything smaller is a flaw in the texture around it
_OFFSETS = [(0, 1), (1, 0), (1, 1), (1, -1)]


def without_islands(
    labels: Integer[np.ndarray, "h w"], inside: Bool[np.ndarray, "h w"]
) -> Integer[np.ndarray, "h w"]:
    """Islands and padding take the nearest other region."""
    parts = np.asarray(measure.label((labels + 1) * inside, connectivity=1))
    areas = np.bincount(parts[inside])
    lost = (areas < min(_ISLAND, areas.max()))[parts]
    if not lost.any():
        return labels
    return labels[*np.asarray(ndimage.distance_transform_edt(lost, None, False, True))]


@jax.jit
def refine(planes: Float[Array, "3 h w"], labels: Int[Array, "h4 w4"]) -> Int[Array, "h w"]:
    """The stencil CLM on pixels. Its bias is the way to the border, and how well colour fits.

    Only two regions meet along a border, so two layers serve: the lower-numbered and the higher.
    """
    members, (_, h, w) = jax.nn.one_hot(labels, LAYERS, axis=0), planes.shape
    around, close = smooth(members, 1.5), smooth(members, 0.7)
    cores = jnp.reshape(around > 0.9, (LAYERS, -1)) + 1e-6 * members.reshape(LAYERS, -1)
    cores /= cores.sum(1, keepdims=True) + 1e-12
    mean, square = (pool(x, STRIDE).reshape(3, -1) @ cores.T for x in (planes, planes**2))
    variance = jnp.maximum(square - mean**2, 0) + 0.02
    rival = jnp.argmax(around * (1 - members), 0)
    rival = jnp.where(around.max(0) > 0.97, labels, rival)
    pair = jnp.stack([jnp.minimum(labels, rival), jnp.maximum(labels, rival)])

    def enlarged(values: Array) -> Array:
        return jnp.repeat(jnp.repeat(values, STRIDE, -2), STRIDE, -1)

    shares = jax.image.resize(jnp.take_along_axis(close, pair, 0), (2, h, w), "linear")
    misfit = enlarged(jnp.log(variance).sum(0)[pair])
    for plane, centre, spread in zip(planes, mean, variance, strict=True):
        misfit += (plane[None] - enlarged(centre[pair])) ** 2 / enlarged(spread[pair])
    bias = once(lambda: (shares - jnp.minimum(0.04 * misfit, 1)).reshape(2, -1).T)
    result = clm.solve(
        Stencil(jnp.full((len(_OFFSETS), h, w), 1 / 8), _OFFSETS),
        2,
        jax.random.key(0),
        solver=clm.MeanField(steps=3, temperature=0.2, damping=0.0),
        start=jnp.full((h * w, 2), 0.5),
        bias=bias,
    )
    lower = (result.activity[:, 0] > 0.5).reshape(h, w)
    return jnp.where(lower, *enlarged(pair))
