"""An interaction's own scale: the extreme eigenvalues of its last layer, by Lanczos's iteration.

Plain power iteration would find the largest in size, which is often negative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbind.interactions import Interaction

_ROUNDS = 20


def _in_last_layer(interaction: Interaction, vector: Array, layers: int) -> Float[Array, " n"]:
    return interaction.apply(jnp.broadcast_to(vector[:, None], (len(vector), layers)))[:, -1]


def _lanczos(
    times: Callable[[Array], Array], start: Float[Array, " n"]
) -> tuple[Float[Array, "rounds rounds"], Float[Array, "rounds n"]]:
    """A small matrix with nearly the same extreme eigenvalues, and the basis that it is in."""

    def extend(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple]:
        vector, before, link = carry
        image = times(vector) - link * before
        diagonal = jnp.sum(image * vector)
        image -= diagonal * vector
        link = jnp.sqrt(jnp.sum(image**2) + 1e-30)
        return (image / link, vector, link), (diagonal, link, vector)

    first = start / jnp.maximum(jnp.linalg.norm(start), 1e-30), jnp.zeros_like(start), jnp.zeros(())
    diagonal, links, vectors = jax.lax.scan(extend, first, length=min(_ROUNDS, len(start)))[1]
    return jnp.diag(diagonal) + jnp.diag(links[:-1], 1) + jnp.diag(links[:-1], -1), vectors


def _noise(size: int) -> Float[Array, " n"]:
    return jax.random.normal(jax.random.key(0), (size,))


def largest_eigenvalue(interaction: Interaction, layers: int) -> Float[Array, ""]:
    """The most positive eigenvalue of f."""
    small, _ = _lanczos(lambda v: _in_last_layer(interaction, v, layers), _noise(interaction.size))
    return jnp.linalg.eigvalsh(small)[-1]


def extremes(
    interaction: Interaction, strengths: Float[Array, " n"], layers: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The lowest and the highest eigenvalue of √h f √h. The highest has a gradient for f."""
    fixed, root = jax.lax.stop_gradient((interaction, jnp.sqrt(strengths)))
    small, vectors = _lanczos(
        lambda v: root * _in_last_layer(fixed, root * v, layers), root * _noise(len(root))
    )
    values, mixtures = jnp.linalg.eigh(small)
    mode = jnp.matmul(mixtures[:, -1], vectors, precision="highest")
    mode = root * mode / jnp.maximum(jnp.linalg.norm(mode), 1e-30)
    # An eigenvalue changes as the quadratic form of its own vector does.
    form = jnp.sum(mode * _in_last_layer(interaction, mode, layers))
    return values[0], values[-1] + (form - jax.lax.stop_gradient(form))
