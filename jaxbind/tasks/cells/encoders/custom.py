"""Any Equinox module as the encoder, with a linear head that gives the usual outputs."""

import dataclasses
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbind.errors import InputError
from jaxbind.features.convolution import Conv
from jaxbind.tasks.cells.encoders.base import DEPTH, FeatureNetwork, Levels
from jaxbind.tasks.cells.encoders.nuclei import NucleiNetwork, initial_pair_weights

_PROBE = 64  # px; the side of the image by which an encoder's shape is found


class Encoder(Protocol):
    """An Equinox module from one image to features at each of its pixels.

    It need not inherit from this. The image is normalised, with its median at 0 and its strongest
    hundredth at about ±1, and rescaled to cells of 18 px. Its sides are multiples of 16.
    """

    def __call__(self, image: Float[Array, "channels h w"], /) -> Float[Array, "features h w"]: ...


@dataclasses.dataclass(frozen=True)
class _Constant:
    """An array that is not trained, in a form that can be hashed."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    def array(self) -> Array:
        return jnp.asarray(np.frombuffer(self.data, self.dtype).reshape(self.shape))


def _hashable(leaf: Any) -> Any:
    if eqx.is_inexact_array(leaf):
        return None
    return _Constant(leaf.tobytes(), leaf.dtype, leaf.shape) if eqx.is_array(leaf) else leaf


def _count_features(encoder: Encoder, channels: int) -> int:
    image = jax.ShapeDtypeStruct((channels, _PROBE, _PROBE), np.float32)
    try:
        shape = eqx.filter_eval_shape(encoder, image).shape
    except Exception as error:
        raise InputError(
            f"the encoder fails on an image of shape {image.shape}: {error}"
        ) from error
    if shape[1:] != image.shape[1:]:
        raise InputError(
            f"the encoder must map (channels, h, w) to (features, h, w), but maps {image.shape} "
            f"to {shape}"
        )
    return shape[0]


class CustomNetwork(FeatureNetwork):
    """The encoder is taken apart, so that all leaves of this module are weights."""

    outputs: ClassVar[int] = NucleiNetwork.outputs
    depths: ClassVar[tuple[int, ...]] = (DEPTH,)

    weights: list[Array]
    mean: Float[Array, " hidden"]
    scale: Float[Array, " hidden"]
    head: Conv
    side_heads: tuple[Array, ...]
    pair_weights: Float[Array, "rings 7"]
    _tree: Any = eqx.field(static=True)
    _leaves: tuple = eqx.field(static=True)  # None in the place of each weight

    def __init__(self, encoder: Encoder, channels: int):
        leaves, self._tree = jax.tree.flatten(encoder)
        self.weights = [jnp.asarray(leaf) for leaf in leaves if eqx.is_inexact_array(leaf)]
        self._leaves = tuple(map(_hashable, leaves))
        hidden = _count_features(encoder, channels)
        self.mean, self.scale = jnp.zeros(hidden), jnp.ones(hidden)
        self.head = Conv(jax.random.key(0), hidden, self.outputs, 1, gain=0.02)
        self.side_heads = ()
        self.pair_weights = initial_pair_weights()

    @property
    def encoder(self) -> Encoder:
        weights = iter(self.weights)

        def restored(leaf: Any) -> Any:
            if leaf is None:
                return next(weights)
            return leaf.array() if isinstance(leaf, _Constant) else leaf

        return self._tree.unflatten(map(restored, self._leaves))

    def levels(
        self, image: Float[Array, "*batch channels h w"], inside: Bool[Array, "*batch h w"]
    ) -> Levels:
        features = jax.vmap(self.encoder)(image.reshape(-1, *image.shape[-3:]))
        rows = jnp.moveaxis(features, 1, -1).reshape(inside.size, -1)
        return (((rows - self.mean[None]) / self.scale[None]).reshape(*inside.shape, -1),)

    pair_terms = staticmethod(NucleiNetwork.pair_terms)
