"""Layers of convolutional networks, channels last, for one image or a batch."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbind.features import _winograd

Key = PRNGKeyArray | None  # None gives zero weights, quickly, for stored ones to replace
_WIDE = 32  # channels from which Winograd's form is the faster


def split(key: Key, count: int) -> Iterator[Key]:
    return iter([None] * count if key is None else jax.random.split(key, count))


def fold(x: Float[Array, "*batch h w c"], by: int) -> Float[Array, "*batch h2 w2 c2"]:
    """Trade resolution for channels."""
    *batch, h, w, c = x.shape
    rows = x.reshape(*batch, h // by, by, w // by, by * c)
    return rows.swapaxes(-3, -2).reshape(*batch, h // by, w // by, -1)


def unfold(x: Float[Array, "*batch h w c"]) -> Float[Array, "*batch h2 w2 c2"]:
    """Trade channels for resolution."""
    *batch, h, w, c = x.shape
    return x.reshape(*batch, h, w, 2, c // 2).swapaxes(-3, -2).reshape(*batch, 2 * h, 2 * w, -1)


class Conv(eqx.Module):
    """A convolution. Give it a batch, not `vmap`, for gradients: they are then one product."""

    weight: Float[Array, "size size inputs outputs"]
    bias: Float[Array, " outputs"]
    stride: int = eqx.field(static=True)

    def __init__(
        self,
        key: Key,
        inputs: int,
        outputs: int,
        size: int = 3,
        stride: int = 1,
        gain: float = 1.0,
    ):
        spread, shape = gain / (size * inputs**0.5), (size, size, inputs, outputs)
        self.weight = jnp.zeros(shape) if key is None else spread * jax.random.normal(key, shape)
        self.bias = jnp.zeros(outputs)
        self.stride = stride

    def _strided(self, x: Array) -> Array:
        """The same on folded pixels, which is three times faster on a CPU."""
        rim = (len(self.weight) - self.stride) // 2
        x = fold(jnp.pad(x, ((0, 0), (rim, rim), (rim, rim), (0, 0))), self.stride)
        weight = fold(self.weight.reshape(*self.weight.shape[:2], -1), self.stride)
        weight = weight.reshape(*weight.shape[:2], x.shape[-1], -1)
        return x @ weight[0, 0] if len(weight) == 1 else _winograd.direct(x, weight, "VALID")

    def __call__(self, x: Float[Array, "*batch h w inputs"]) -> Float[Array, "*batch h2 w2 out"]:
        images = x.reshape(-1, *x.shape[-3:])
        if self.stride > 1:
            y = self._strided(images)
        elif len(self.weight) == 1:
            y = images @ self.weight[0, 0]
        elif x.shape[-1] >= _WIDE and x.shape[-3] % _winograd.ROWS == 0:
            y = _winograd.convolve(images, self.weight)
        else:
            y = _winograd.direct(images, self.weight)
        return (y + self.bias[None, None, None]).reshape(*x.shape[:-3], *y.shape[1:])


class Block(eqx.Module):
    """Two convolutions added to their input."""

    first: Conv
    second: Conv

    def __init__(self, key: Key, width: int):
        one, two = split(key, 2)
        self.first = Conv(one, width, width, gain=1.4)
        self.second = Conv(two, width, width, gain=0.3)

    def __call__(self, x: Float[Array, "*batch h w c"]) -> Float[Array, "*batch h w c"]:
        return x + self.second(jax.nn.relu(self.first(jax.nn.relu(x))))
