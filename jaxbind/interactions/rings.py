"""A stencil basis: terms of two pixels' features, weighted anew on each ring of neighbours."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbind.interactions.bases import Basis, Pairs
from jaxbind.interactions.operators import Interaction, Stencil, has_neighbour

PairTerms = Callable[[Array, Array, Array, Array, Array], Sequence[Array]]
_WAYS = 4


def ring_offsets(radii: Sequence[int]) -> list[tuple[int, int]]:
    """Four offsets for each radius, 45° apart; with their opposites they make a ring."""
    angles = [way * math.pi / _WAYS for way in range(_WAYS)]
    return [(round(r * math.sin(a)), round(r * math.cos(a))) for r in radii for a in angles]


class Rings(Basis):
    """`terms(first, middle, second, offset, ring)` lists the terms for all pairs at one offset.

    Its first three arguments are `features` seen from one end, halfway and the other end.
    Coefficients run ring by ring. Terms are computed when needed and never stored.
    """

    features: Float[Array, "channels h w"]
    terms: PairTerms
    radii: tuple[int, ...] = eqx.field(static=True)

    def _map(self, use: Callable[[Sequence[Array], Array], Array]) -> Array:
        """Stack `use(terms, ring)` over the offsets."""
        reach, shape = max(self.radii), self.features.shape
        padded = jnp.pad(self.features, ((0, 0), (reach, reach), (reach, reach)), mode="edge")

        def seen_from(offset: Array) -> Array:
            return jax.lax.dynamic_slice(padded, (0, reach + offset[0], reach + offset[1]), shape)

        def at(offset: Array, ring: Array) -> Array:
            middle = (seen_from(offset // 2) + seen_from(offset - offset // 2)) / 2
            ends = self.features, middle, seen_from(offset)
            return use(self.terms(*ends, offset.astype(float), ring), ring)

        offsets = jnp.array(ring_offsets(self.radii))
        return jax.lax.map(lambda x: at(*x), (offsets, jnp.arange(len(offsets)) // _WAYS))

    @property
    def count(self) -> int:
        ends = (self.features,) * 3
        terms = eqx.filter_eval_shape(self.terms, *ends, jnp.ones(2), jnp.zeros((), int))
        return len(self.radii) * len(terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        table = coefficients.reshape(len(self.radii), -1)

        def weigh(terms: Sequence[Array], ring: Array) -> Array:
            row = table[ring]
            return jnp.asarray(sum(row[j] * term for j, term in enumerate(terms)))

        return Stencil(self._map(weigh), ring_offsets(self.radii))

    def pairs(self) -> Pairs:
        rings, (_, h, w), offsets = len(self.radii), self.features.shape, ring_offsets(self.radii)
        terms = self._map(lambda terms, _: jnp.stack(terms)).reshape(rings, _WAYS, -1, h * w)
        exists = has_neighbour(offsets, (h, w)).reshape(len(offsets), -1)
        first = jnp.broadcast_to(jnp.arange(h * w), exists.shape)
        second = jnp.where(exists, first + jnp.array([[y * w + x] for y, x in offsets]), first)
        return Pairs(
            first.reshape(rings, -1),
            second.reshape(rings, -1),
            exists.reshape(rings, -1),
            terms.swapaxes(1, 2).reshape(rings, -1, _WAYS * h * w),
        )
