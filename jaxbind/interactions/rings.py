"""A stencil basis: terms of two pixels' features, weighted anew on each ring of neighbours."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbind._fusion import once
from jaxbind.interactions.bases import Basis, Pairs
from jaxbind.interactions.stencil import Stencil, grid_ends

PairTerms = Callable[[Array, Array, Array, Array, Array], Array]
_WAYS = 4


def ring_offsets(radii: Sequence[int]) -> list[tuple[int, int]]:
    """Four offsets for each radius, 45° apart; with their opposites they make a ring."""
    angles = [way * math.pi / _WAYS for way in range(_WAYS)]
    return [(round(r * math.sin(a)), round(r * math.cos(a))) for r in radii for a in angles]


class Rings(Basis):
    """`terms(first, middle, second, offset, ring)` stacks the terms for all pairs on one ring.

    Its first three arguments are `features` seen from one end, halfway and the other end, shaped
    (channels, 4, h, w) for the ring's four offsets; `offset` is (2, 4, 1, 1), down and right.
    Coefficients run ring by ring. Terms are computed when needed and never stored.
    """

    features: Float[Array, "channels h w"]
    terms: PairTerms
    radii: tuple[int, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if jnp.ndim(self.features) < 3:
            raise ValueError(f"features must be (channels, h, w), not {jnp.shape(self.features)}")
        if min(self.radii, default=0) <= 0:
            raise ValueError(f"there must be radii, all above 0, not {self.radii}")

    def _map(self, use: Callable[[Array, Array], Array]) -> Array:
        """Stack `use(terms, ring)` over the rings; the terms are shaped (terms, ways, h, w)."""
        reach, (channels, h, w) = max(self.radii), self.features.shape
        padded = jnp.pad(self.features, ((0, 0), (reach, reach), (reach, reach)), mode="edge")

        def seen_from(offsets: Array) -> Array:
            corners = [
                (0, reach + offsets[way, 0], reach + offsets[way, 1]) for way in range(_WAYS)
            ]
            views = [jax.lax.dynamic_slice(padded, at, (channels, h, w)) for at in corners]
            return jnp.stack(views, 1)

        def on_ring(offsets: Array, ring: Array) -> Array:
            first = jnp.broadcast_to(self.features[:, None], (channels, _WAYS, h, w))
            halves = offsets // 2, offsets - offsets // 2
            middle = (once(lambda: seen_from(halves[0])) + once(lambda: seen_from(halves[1]))) / 2
            second, ways = (
                once(lambda: seen_from(offsets)),
                offsets.T[..., None, None].astype(float),
            )
            return use(self.terms(first, middle, second, ways, ring), ring)

        offsets = jnp.array(ring_offsets(self.radii)).reshape(-1, _WAYS, 2)
        return jax.lax.map(lambda x: on_ring(*x), (offsets, jnp.arange(len(offsets))))

    @property
    def count(self) -> int:
        ends = (jnp.zeros((len(self.features), 1, 1, 1)),) * 3
        terms = eqx.filter_eval_shape(self.terms, *ends, jnp.ones((2, 1, 1, 1)), jnp.zeros((), int))
        return len(self.radii) * terms.shape[0]

    def interaction(self, coefficients: Float[Array, " k"]) -> Stencil:
        table = coefficients.reshape(len(self.radii), -1)
        weights = self._map(
            lambda terms, ring: jnp.tensordot(table[ring], terms, 1, precision="highest")
        )
        return Stencil(weights.reshape(-1, *weights.shape[2:]), ring_offsets(self.radii))

    def pairs(self) -> Pairs:
        ends = grid_ends(ring_offsets(self.radii), self.features.shape[1:])
        first, second = (end.reshape(len(self.radii), -1) for end in ends)
        terms = self._map(lambda terms, _: terms.reshape(len(terms), -1))
        return Pairs(first, second, first != second, terms)
