"""Lateral weights from how often two binary features occur together (Raiko and Valpola)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

__all__ = ["weights"]


def weights(
    together: Float[Array, "n m"], first: Float[Array, " n"], second: Float[Array, " m"]
) -> Float[Array, "n m"]:
    """ρ^0.7 where the correlation ρ is at least 0.06, else 0.

    The arguments are the shares of examples with both features, with the first, and the second.
    """
    p, q = first[:, None], second[None]
    rho = (together - p * q) / jnp.sqrt(p * (1 - p) * q * (1 - q) + 1e-20)
    return jnp.where(rho >= 0.06, jnp.maximum(rho, 0.06) ** 0.7, 0.0)
