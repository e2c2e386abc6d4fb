"""Local interactions on a grid of any number of dimensions."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbind._checks import check_whole, warn
from jaxbind._fusion import once
from jaxbind.interactions.operators import Graph, Interaction, floats

_MOST_UNROLLED = 24  # offsets; beyond this a loop compiles much faster and runs nearly as fast


@functools.partial(jax.jit, static_argnums=0)  # a solver calls it often, and traces it once
def _banded_product(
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


def _band_gradients(
    shifts: tuple[int, ...], activity: Float[Array, "n layers"], cotangent: Float[Array, "n layers"]
) -> Float[Array, "shifts n"]:
    """The product's gradient for the weights."""
    reach, (n, layers) = max(map(abs, shifts)), activity.shape
    near = activity.T, cotangent.T
    far = [jnp.pad(planes, ((0, 0), (reach, reach))) for planes in near]

    def in_layer(layer: int, shift: Array) -> Array:
        there = [jax.lax.dynamic_slice(planes, (layer, reach + shift), (1, n))[0] for planes in far]
        return near[0][layer] * there[1] + near[1][layer] * there[0]

    def of_band(shift: Array) -> Array:
        return functools.reduce(jnp.add, [in_layer(layer, shift) for layer in range(layers)])

    return jax.lax.map(of_band, jnp.array(shifts))


def _spread_derivative(
    shifts: tuple[int, ...], inputs: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Each part is written as the transpose of its gradient, which reverse mode transposes back.

    JAX's own gradient of the product, a sum of padded slices, is far slower.
    """
    weights, activity = inputs
    gradients = (
        functools.partial(_band_gradients, shifts, activity),
        functools.partial(_banded_product, shifts, weights),  # the matrix is its own transpose
    )
    parts = [
        jax.linear_transpose(gradient, activity)(tangent)[0]
        for gradient, tangent in zip(gradients, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return _spread(shifts, weights, activity), functools.reduce(jnp.add, parts)


_spread = jax.custom_jvp(_banded_product, nondiff_argnums=(0,))
_spread.defjvp(_spread_derivative, symbolic_zeros=True)


def has_neighbour(
    offsets: Sequence[Sequence[int]], shape: tuple[int, ...]
) -> Bool[Array, "offsets *grid"]:
    """For each offset and place, whether the place at that offset is on the grid."""
    steps = jnp.array(offsets).T.reshape(len(shape), len(offsets), *[1] * len(shape))
    on_grid = jnp.array(True)
    for step, place, side in zip(steps, jnp.indices(shape, sparse=True), shape, strict=True):
        reached = place[None] + step
        on_grid &= (reached >= 0) & (reached < side)
    return on_grid


def flat_shifts(offsets: Sequence[Sequence[int]], shape: tuple[int, ...]) -> tuple[int, ...]:
    """In row-major order an offset is one shift, wherever it stays on the grid."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return tuple(int(np.dot(offset, strides)) for offset in offsets)


def grid_ends(
    offsets: Sequence[Sequence[int]], shape: tuple[int, ...]
) -> tuple[Int[Array, "offsets n"], Int[Array, "offsets n"]]:
    """Both ends of each offset's link from each place. One that leaves the grid is a loop."""
    exists = has_neighbour(offsets, shape).reshape(len(offsets), -1)
    first = jnp.broadcast_to(jnp.arange(math.prod(shape)), exists.shape)
    return first, jnp.where(exists, first + jnp.array(flat_shifts(offsets, shape))[:, None], first)


def checked_offsets(
    offsets: Sequence[Sequence[int]], axes: int | None = None
) -> tuple[tuple[int, ...], ...]:
    """As tuples, each with a step for each of the grid's `axes`; by default, as the first has."""
    for offset in offsets:
        check_whole(offset, "offsets")
    listed = tuple(tuple(int(step) for step in np.ravel(each)) for each in offsets)
    if not listed:
        raise ValueError("there must be at least one offset")
    axes = axes or len(listed[0])
    for offset in listed:
        if len(offset) != axes:
            raise ValueError(f"the offset {offset} needs a step for each axis, of {axes}")
        if not any(offset):
            raise ValueError(f"the offset {offset} joins no pair; add a SelfCoupling instead")
    if twice := {tuple(-step for step in offset) for offset in listed}.intersection(listed):
        warn(
            f"the offset {max(twice)} is listed with its opposite, and their weights add up. "
            "An offset acts both ways: to count it once, list one of the two"
        )
    return listed


class Stencil(Interaction):
    """Local interactions on a line, an image or a volume, in memory linear in its places.

    `weights[k, y, x]` joins pixel (y, x) and the pixel at `offsets[k]` from it, both ways, and
    likewise with fewer or more axes. Weights that lead off the grid are ignored. Features are the
    places in row-major order.
    """

    weights: Float[Array, "offsets *grid"]
    offsets: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, weights: ArrayLike, offsets: Sequence[Sequence[int]]):
        weights = floats(weights, "the stencil's weights")
        if weights.ndim < 2 or len(weights) != len(offsets) or not weights.size:
            raise ValueError(
                f"weights must have shape ({len(offsets)}, *grid), one plane for each offset and "
                f"no empty axis, not {weights.shape}"
            )
        self.offsets = checked_offsets(offsets, weights.ndim - 1)
        self.weights = jnp.where(has_neighbour(self.offsets, weights.shape[1:]), weights, 0.0)

    @classmethod
    def adjacent(cls, shape: Sequence[int]) -> "Stencil":
        """1 between places that share a side: an image's 4-neighbourhood, a volume's 6."""
        return cls(jnp.ones((len(shape), *shape)), np.eye(len(shape), dtype=int).tolist())

    @property
    def size(self) -> int:
        return math.prod(self.weights.shape[1:])

    def _times(self, weights: Array, activity: Array) -> Array:
        shifts = flat_shifts(self.offsets, weights.shape[1:])
        activity = jnp.asarray(activity, jnp.result_type(weights, activity))
        return _spread(shifts, weights.reshape(-1, self.size).astype(activity.dtype), activity)

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        return self._times(self.weights, activity)

    def magnitude(self) -> Float[Array, " n"]:
        return self._times(jnp.abs(self.weights), jnp.ones((self.size, 1)))[:, 0]

    def to_graph(self) -> Graph:
        first, second = grid_ends(self.offsets, self.weights.shape[1:])
        return Graph(first.ravel(), second.ravel(), self.weights.ravel())
