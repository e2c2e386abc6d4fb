"""About a thousand blocks of an image, and a basis of interactions between them (ours)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxbind._fusion import once
from jaxbind.features.filters import pool, smooth
from jaxbind.features.texture import principal_components
from jaxbind.interactions import Matrices

_COMPONENTS = 12
_FLOOR = 0.02  # of a statistic's variation within one texture
_POOL = 2.5  # places; the width of the blur that describes a texture


class Blocks(NamedTuple):
    """Each block's texture, in units of how much a texture varies in this image."""

    texture: Float[Array, "n components"]
    place: Float[Array, "n 2"]  # in units of the image's side
    strength: Float[Array, " n"]  # low on borders, and 0 on padding


def local_mean(
    planes: Float[Array, "channels h w"], inside: Float[Array, "h w"], sigma: float
) -> Float[Array, "channels h w"]:
    """A blur that takes nothing from the padding."""
    return smooth(planes * inside[None], sigma) / (smooth(inside, sigma)[None] + 1e-6)


def whitener(samples: Float[Array, "channels n"], weights: Float[Array, " n"]) -> Array:
    """The matrix that gives weighted samples of mean 0 unit covariance, or a little less."""
    covariance = jnp.matmul(samples * weights[None], samples.T, precision="highest")
    covariance /= weights.sum() + 1e-6
    covariance += jnp.diag(0.05 * jnp.diag(covariance) + _FLOOR**2)
    return solve_triangular(jnp.linalg.cholesky(covariance), jnp.eye(len(samples)), lower=True)


def describe_blocks(
    statistics: Float[Array, "channels h w"], inside: Float[Array, "h w"], side: int
) -> Blocks:
    """Blocks of `side` × `side` places.

    Most nearby blocks share a texture, so their differences show which variation to ignore.
    """
    share = pool(inside, side)
    means = pool(statistics * inside[None], side) / (share[None] + 1e-6)
    means = local_mean(means, share, max(_POOL / side, 0.5))
    lag = max(2, 8 // side)
    steps = [means[:, lag:] - means[:, :-lag], means[:, :, lag:] - means[:, :, :-lag]]
    known = [share[lag:] * share[:-lag], share[:, lag:] * share[:, :-lag]]
    steps = jnp.concatenate([step.reshape(len(means), -1) for step in steps], 1) / 2**0.5
    known = jnp.concatenate([part.ravel() for part in known])

    white = whitener(steps, known)
    flat = means.reshape(len(means), -1)
    for _ in range(2):
        # Steps across a border are the large ones along the directions that part the textures.
        centred = flat - jnp.sum(flat * share.ravel()[None], 1, keepdims=True) / share.sum()
        spread = white @ centred
        between = (spread * share.ravel()[None]) @ spread.T
        moved = white @ steps
        size = jnp.sum(moved * (between @ moved), 0)
        size /= jnp.sum(size * known) / (known.sum() + 1e-6) + 1e-12
        white = whitener(steps, known / (1 + size**2))
    texture = principal_components((white @ flat).T, _COMPONENTS, share.ravel())
    grid = texture.T.reshape(-1, *share.shape)
    change = sum(jnp.sum(slope**2, 0) for slope in jnp.gradient(grid, axis=(1, 2)))
    place = jnp.indices(share.shape).reshape(2, -1).T / jnp.sqrt(share.sum())
    return Blocks(texture, place, (share / (1 + (change / 30) ** 2)).ravel())


def _squared_distances(points: Float[Array, "n d"]) -> Float[Array, "n n"]:
    norms = jnp.sum(points**2, 1)
    products = jnp.matmul(points, points.T, precision="highest")
    return once(lambda: jnp.maximum(norms[:, None] + norms[None] - 2 * products, 0))


def block_basis(blocks: Blocks) -> Matrices:
    """Similarity at several tolerances, by itself and times proximity."""
    texture = _squared_distances(blocks.texture)
    weights = blocks.strength / (blocks.strength.sum() + 1e-9)
    typical = weights @ texture @ weights + 1e-6
    similar = [jnp.ones_like(texture)]
    similar += [1 / (1 + (texture / width) ** 2) for width in (15, 30, 60, 120)]
    similar += [1 / (1 + (texture / (width * typical)) ** 2) for width in (0.2, 0.5)]
    place = _squared_distances(blocks.place)
    return Matrices([*similar, *(term / (1 + (place / 0.06) ** 2) for term in similar)])
