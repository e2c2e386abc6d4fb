"""A stencil basis for any features on a grid (ours)."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbind.interactions.bases import Basis, Pairs
from jaxbind.interactions.operators import floats
from jaxbind.interactions.stencil import Stencil, checked_offsets, flat_shifts, grid_ends


def _gap(a: Float[Array, "channels n"], b: Float[Array, "channels n"]) -> Array:
    """Bounded, since under QCO's squared cost a few wide gaps would drown the narrow ones."""
    return jnp.tanh(jnp.abs(a - b))


class Grid(Basis):
    """Links each place of a line, an image or a volume to the places at `offsets` from it.

    With the C channels of `features` being a at a place and b at the offset, a link has 1 + 3 C
    terms: 1, then tanh |a − b|, a and b. Each offset has its own coefficients, one run after
    another. So a link can weigh how its ends differ, and whatever either end's features say about
    it. Differences of about 1 should be those that matter.
    """

    features: Float[Array, "channels *grid"]
    offsets: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, features: ArrayLike, offsets: Sequence[Sequence[int]]):
        self.features = floats(features, "the features")
        if self.features.ndim < 2 or not self.features.size:
            raise ValueError(
                f"features must be (channels, *grid), with no empty axis, not {self.features.shape}"
            )
        self.offsets = checked_offsets(offsets, self.features.ndim - 1)

    @property
    def count(self) -> int:
        return len(self.offsets) * (1 + 3 * len(self.features))

    def _map(self, use: Callable[[Array, Array, Array], Array]) -> Array:
        """Stack `use(a, b, number)` over the offsets. Off the grid b is that of another place."""
        here = self.features.reshape(len(self.features), -1)
        twice, size = jnp.concatenate([here, here], 1), here.shape[1]
        starts = jnp.array(np.mod(flat_shifts(self.offsets, self.features.shape[1:]), size))

        # A gradient is several times faster if it computes the terms again than if it keeps them.
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def at_offset(number: Array) -> Array:
            return use(here, jax.lax.dynamic_slice_in_dim(twice, starts[number], size, 1), number)

        return jax.lax.map(at_offset, jnp.arange(len(starts)))

    def interaction(self, coefficients: Float[Array, " k"]) -> Stencil:
        table = coefficients.reshape(len(self.offsets), -1)
        constant, (of_gap, of_a, of_b) = table[:, :1], jnp.split(table[:, 1:], 3, 1)
        times = functools.partial(jnp.matmul, precision="highest")
        weights = constant + times(of_a, self.features.reshape(len(self.features), -1))
        weights += self._map(lambda a, b, k: times(of_gap[k], _gap(a, b)) + times(of_b[k], b))
        return Stencil(weights.reshape(-1, *self.features.shape[1:]), self.offsets)

    def pairs(self) -> Pairs:
        first, second = grid_ends(self.offsets, self.features.shape[1:])
        terms = self._map(lambda a, b, _: jnp.vstack([jnp.ones_like(a[0]), _gap(a, b), a, b]))
        return Pairs(first, second, first != second, terms)
