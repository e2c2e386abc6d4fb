"""Refit a network's foreground, depth and centre offsets in closed form (ours).

It is one ridge regression, of what the network gets wrong on the features of several of its
levels. The early levels still hold what the late ones have learned to ignore, and a new kind of
cell often differs in just that. The pairs' terms read these outputs, so QCO is solved afterwards.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from jaxbind import _threads
from jaxbind._traces import kept_jit
from jaxbind.tasks.cells.affinity.neural import CustomBasis, NeuralBasis
from jaxbind.tasks.cells.affinity.problems import Encoded
from jaxbind.tasks.cells.encoders.base import CENTRE_OFFSET, DEPTH, FOREGROUND, FeatureNetwork
from jaxbind.tasks.cells.encoders.custom import CustomNetwork
from jaxbind.tasks.cells.squares import in_squares
from jaxbind.tasks.cells.train.network.crops import Crop
from jaxbind.tasks.cells.train.network.targets import Targets, targets_of

_ROWS = 2**15  # pixels that are drawn for the regression
# The ridge on standardised features, for each pixel: a share that stays, and so many pixels that
# vouch for the network as it is.
_RIDGE, _VOUCHING = 0.01, 1000.0
_ODDS = 3.0  # log-odds by which a pixel that is wholly wrong is to move
_ODDS_UNTRAINED = 12.0  # the same from a head that says nothing yet


class Rows(NamedTuple):
    """Labelled pixels, for the regression."""

    features: Float[Array | np.ndarray, "n features"]
    errors: Float[Array | np.ndarray, "n refitted"]  # the target less the output
    in_cell: Float[Array | np.ndarray, " n"]  # 1 where there is a centre to point to


def _interpolated(level: Any, points: Any, stride: int) -> Any:
    """A level at these pixels of the image, as `jax.image.resize` has it."""
    xp, last = level.__array_namespace__(), np.array(level.shape[:2])[:, None] - 1
    places = ((points + 0.5) / stride - 0.5).clip(0, last)
    before = xp.floor(places).astype(int)
    (top, left), (bottom, right) = before, xp.minimum(before + 1, last)
    down, across = (places - before)[..., None].astype(level.dtype)
    upper = (1 - across) * level[top, left] + across * level[top, right]
    lower = (1 - across) * level[bottom, left] + across * level[bottom, right]
    return (1 - down) * upper + down * lower


def rows_at(levels: Sequence[Any], outputs: Any, targets: Targets, points: Any) -> Rows:
    """Of one image, whose arrays are NumPy's or JAX's. The foreground's error is a chance."""
    xp, (y, x) = outputs.__array_namespace__(), points
    strides = [len(levels[0]) // len(level) for level in levels]
    features = [_interpolated(level, points, by) for level, by in zip(levels, strides, strict=True)]
    found, depth = outputs[y, x], targets.depths[0, y, x]
    errors = [
        (depth > 0) - (1 + xp.tanh(found[:, FOREGROUND] / 2)) / 2,
        depth - found[:, DEPTH],
        targets.centre_offset[:, y, x].T - found[:, CENTRE_OFFSET],
    ]
    return Rows(
        xp.concatenate(features, 1), xp.column_stack(errors), 1.0 * (targets.cells[y, x] > 0)
    )


def regress(
    rows: Rows, pixels: ArrayLike, odds: ArrayLike = _ODDS
) -> tuple[Float[Array, "features refitted"], Float[Array, " refitted"]]:
    """The weights and the bias that explain the errors, from rows that stand for so many labelled
    `pixels`. Can be differentiated."""
    features, errors, in_cell = map(jnp.asarray, rows)
    mean, scale = features.mean(0), jnp.sqrt(features.var(0) + 1e-4)
    standardised = jnp.column_stack([(features - mean[None]) / scale[None], jnp.ones_like(in_cell)])
    ridge = (_RIDGE + _VOUCHING / pixels) * jnp.eye(standardised.shape[1])

    def solve(weights: Array, wanted: Array) -> Array:
        weighted = (standardised * (weights / (weights.sum() + 1))[:, None]).T
        normal = jnp.matmul(weighted, standardised, precision="highest") + ridge
        return jnp.linalg.solve(normal, jnp.matmul(weighted, wanted, precision="highest"))

    everywhere = solve(jnp.ones_like(in_cell), errors[:, : CENTRE_OFFSET.start])
    table = jnp.hstack([everywhere, solve(in_cell, errors[:, CENTRE_OFFSET])])
    table = table.at[:, FOREGROUND].multiply(odds)
    weights = table[:-1] / scale[:, None]
    return weights, table[-1] - jnp.matmul(mean, weights, precision="highest")


@kept_jit
def _levels(network: FeatureNetwork, image: ArrayLike, inside: ArrayLike) -> list[Array]:
    return list(network.levels(jnp.asarray(image), jnp.asarray(inside)))


@kept_jit
def _regress(rows: list[ArrayLike], pixels: ArrayLike, odds: ArrayLike) -> list[Array]:
    return list(regress(Rows(*map(jnp.asarray, rows)), pixels, odds))


def _draw_pixels(tiles: Sequence[Encoded]) -> list[Integer[np.ndarray, "2 n"]]:
    """For each tile, its share of `_ROWS` labelled pixels."""
    rng, labelled = np.random.default_rng(0), [np.argwhere(tile.mask >= 0) for tile in tiles]
    ends = np.cumsum([0, *map(len, labelled)])
    counts = np.diff(ends * _ROWS // ends[-1])
    return [np.resize(rng.permutation(x), (n, 2)).T for x, n in zip(labelled, counts, strict=True)]


def refitted(basis: NeuralBasis, encoded: Sequence[Encoded], odds: float = _ODDS) -> NeuralBasis:
    """The basis whose network has learned from these tiles, which it has encoded."""
    tiles = [tile for tile in encoded if (tile.mask >= 0).any()]
    if not any((tile.mask > 0).any() for tile in tiles):
        return basis

    def on_square(image: np.ndarray, inside: np.ndarray) -> list[np.ndarray]:
        return [np.moveaxis(np.asarray(x), -1, 0) for x in _levels(basis.network, image, inside)]

    def rows_of(drawn: tuple[Encoded, np.ndarray]) -> Rows:
        (pixels, features, mask, _), points = drawn
        levels = in_squares(on_square, basis.network_input(pixels))
        targets = targets_of(np.random.default_rng(0), Crop(pixels, mask, mask >= 0, ()))
        return rows_at([np.moveaxis(level, 0, -1) for level in levels], features, targets, points)

    parts = _threads.each(rows_of, zip(tiles, _draw_pixels(tiles), strict=True))
    rows = [np.concatenate(part, dtype=np.float32) for part in zip(*parts, strict=True)]
    pixels = sum(np.count_nonzero(tile.mask >= 0) for tile in tiles)
    weights, bias = _regress(rows, np.asarray(pixels, np.float32), np.asarray(odds, np.float32))
    return basis.with_network(basis.network.with_added(weights, bias))


def first_fitted(basis: CustomBasis, encoded: Sequence[Encoded]) -> NeuralBasis:
    """For a user's encoder, whose features have any scale and whose head is untrained."""
    network = basis.network
    assert isinstance(network, CustomNetwork)
    every = [tile.features[::3, ::3, network.outputs :] for tile in encoded]
    hidden = np.concatenate([each.reshape(-1, network.hidden) for each in every], dtype=float)
    moments = hidden.mean(0), hidden.std(0) + 1e-3 * hidden.std() + 1e-12
    network = eqx.tree_at(lambda x: (x.mean, x.scale), network, jax.tree.map(jnp.float32, moments))
    basis = dataclasses.replace(basis, network=network)
    scaled = [tile._replace(features=basis.encode(tile.pixels)) for tile in encoded]
    return refitted(basis, scaled, _ODDS_UNTRAINED)
