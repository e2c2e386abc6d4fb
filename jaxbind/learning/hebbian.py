"""The Hebbian rule of Lessmann and Würtz, section 3.3.1."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

__all__ = ["normalise", "update"]

UPPER, _LOWER = 0.4, 0.1  # Θu and Θl
TOTAL = 0.1


def normalise(weights: Float[Array, "side side k k"]) -> Float[Array, "side side k k"]:
    """Scale the weights into each minicolumn so that their sizes add up to 0.1."""
    return TOTAL * weights / (jnp.abs(weights).sum((0, 1, 2), keepdims=True) + 1e-12)


def update(
    weights: Float[Array, "side side k k"],
    activity: Float[Array, "h w k"],
    chosen: Bool[Array, "h w"],
    rate: ArrayLike,
) -> Float[Array, "side side k k"]:
    """Learn from one picture's `chosen` pixels, then normalise.

    Where A_i > Θu, the weight from j grows by ε A_i A_j if A_j > Θu, and shrinks by that if
    A_j < Θl. A macrocolumn has no weights to itself. `rate` is ε, for all or for each i.
    """
    side, (h, w, k) = len(weights), activity.shape
    targets = jnp.where((activity > UPPER) & chosen[..., None], activity, 0).reshape(-1, k)
    sources = activity * (1.0 * (activity > UPPER) - (activity < _LOWER))
    sources = jnp.pad(sources, ((side // 2,) * 2, (side // 2,) * 2, (0, 0)))

    def at(place: Array) -> Array:
        seen = jax.lax.dynamic_slice(sources, (place // side, place % side, 0), (h, w, k))
        return seen.reshape(-1, k).T @ targets

    change = jax.lax.map(at, jnp.arange(side**2)).reshape(weights.shape)
    return normalise(
        weights + jnp.reshape(rate, (1, 1, 1, -1)) * change.at[side // 2, side // 2].set(0)
    )
