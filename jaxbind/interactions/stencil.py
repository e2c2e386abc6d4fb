"""Local interactions on a pixel grid."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbind._fusion import once
from jaxbind.interactions.operators import Interaction, floats

_MOST_UNROLLED = 24  # offsets; beyond this a loop compiles much faster and runs nearly as fast


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)  # a solver calls it often, and traces it once
def _spread(
    shifts: tuple[int, ...], weights: Float[Array, "shifts n"], activity: Float[Array, "n layers"]
) -> Float[Array, "n layers"]:
    """A symmetric banded matrix times the activity, as a sum of shifted slices."""
    reach, n = max(map(abs, shifts)), len(activity)
    padded = jnp.pad(activity, ((reach, reach), (0, 0)))
    bands, zero = jnp.pad(weights, ((0, 0), (reach, reach)))[..., None], jnp.zeros_like(activity)

    def at(values: Array, step: int | Array) -> Array:
        if isinstance(step, int):
            return jax.lax.slice_in_dim(values, reach + step, reach + step + n)
        return jax.lax.dynamic_slice_in_dim(values, reach + step, n)

    def both_ways(band: Array, shift: int | Array) -> Array:
        return at(band, 0) * at(padded, shift) + at(band, -shift) * at(padded, -shift)

    if len(shifts) <= _MOST_UNROLLED:
        return once(lambda: sum(map(both_ways, jnp.unstack(bands), shifts), zero))
    each = bands, jnp.array(shifts)
    return jax.lax.scan(lambda total, x: (total + both_ways(*x), None), zero, each, unroll=4)[0]


def _spread_backward(
    shifts: tuple[int, ...], inputs: tuple[Array, Array], cotangent: Array
) -> tuple[Array, Array]:
    """The matrix is its own transpose. JAX's own rule, a sum of padded slices, is far slower."""
    (weights, activity), reach = inputs, max(map(abs, shifts))
    near = jnp.concatenate([cotangent.T, activity.T])
    far = jnp.pad(jnp.concatenate([activity.T, cotangent.T]), ((0, 0), (reach, reach)))

    def of_band(shift: Array) -> Array:
        shifted = jax.lax.dynamic_slice_in_dim(far, reach + shift, len(activity), 1)
        return jnp.asarray(sum(near * shifted))

    return jax.lax.map(of_band, jnp.array(shifts)), _spread(shifts, weights, cotangent)


_spread.defvjp(lambda shifts, *inputs: (_spread(shifts, *inputs), inputs), _spread_backward)


def has_neighbour(offsets: Sequence[Sequence[int]], shape: tuple[int, ...]) -> Array:
    """For each offset and pixel, whether the pixel at that offset is on the grid."""
    steps = jnp.array(offsets)[:, :, None, None]
    rows = jnp.arange(shape[0])[None, :, None] + steps[:, 0]
    columns = jnp.arange(shape[1])[None, None, :] + steps[:, 1]
    return (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])


class Stencil(Interaction):
    """Local interactions on a pixel grid, in memory linear in the pixels.

    `weights[k, y, x]` joins pixel (y, x) and the pixel at `offsets[k]` from it, both ways.
    Weights that lead off the grid are ignored. Features are the pixels in row-major order.
    Derivatives are reverse-mode only: `grad` and `vjp`, not `jvp`.
    """

    weights: Float[Array, "offsets h w"]
    offsets: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, weights: ArrayLike, offsets: Sequence[Sequence[int]]):
        weights = floats(weights, "the stencil's weights")
        self.offsets = tuple((int(down), int(right)) for down, right in offsets)
        if weights.ndim != 3 or len(weights) != len(self.offsets):
            raise ValueError(
                f"weights must have shape ({len(self.offsets)}, height, width), one plane for "
                f"each offset, not {weights.shape}"
            )
        if (0, 0) in self.offsets:
            raise ValueError("the offset (0, 0) joins no pair; add a SelfCoupling instead")
        self.weights = jnp.where(has_neighbour(self.offsets, weights.shape[1:]), weights, 0.0)

    @property
    def size(self) -> int:
        return self.weights.shape[1] * self.weights.shape[2]

    def _shifts(self) -> tuple[int, ...]:
        """In row-major order an offset is one shift; the weights that would wrap around are 0."""
        return tuple(down * self.weights.shape[2] + right for down, right in self.offsets)

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        return _spread(self._shifts(), self.weights.reshape(-1, self.size), activity)

    def magnitude(self) -> Float[Array, " n"]:
        sizes = jnp.abs(self.weights).reshape(-1, self.size)
        totals: Any = _spread(self._shifts(), sizes, jnp.ones((self.size, 1)))
        return totals[:, 0]
