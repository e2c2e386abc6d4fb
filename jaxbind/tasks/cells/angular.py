"""Cells with the paper's 74 basis interactions: one CLM on directed edges, with a ground layer.

Taken literally the paper's recipe finds almost no cell, so three things here are ours: pair
conditions beside the paper's, a weakened ground, and h = 0 on pixels darker than cells are.
`docs/clm.md` has the figures for each.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer
from scipy import ndimage

from jaxbind.dynamics import clm
from jaxbind.interactions import Angular
from jaxbind.learning import Conditions, Example, PairConditions, PaperConditions, Rows
from jaxbind.tasks.cells import grouping, tiles
from jaxbind.tasks.cells.stages import PATCH, Labelled, Stage, cut, gather

DIAMETER = 12.0  # px; about ten cells fit a patch, as in the paper
REACH = 11.0
LAYERS = 21
TILE, MARGIN = 64, 10
GROUND_SHARE = 0.35  # QCO makes the ground as strong as a whole group, so none could ever form
_INHIBITION = -0.001  # the constant, in margins; pair conditions cannot tell it from the templates
_PAIR_SCALE = 20.0  # a pair's margin is this much smaller than a feature's
_PAIR_STRIDE = 7  # only every seventh pair sets a condition


def edges(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "2 h w"]:
    """Each pixel's directed edge, a quarter turn from the gradient; and its smoothed intensity."""
    orders: list[Any] = [(1, 0), (0, 1)]
    down, right = (ndimage.gaussian_filter(image, 1.0, order) for order in orders)
    return np.stack([np.arctan2(down, right) - np.pi / 2, ndimage.gaussian_filter(image, 0.7)])


class _BothConditions(Conditions):
    """The paper's, and pair conditions in which each ground pixel is a group of its own."""

    def __call__(self, example: Example) -> Rows:
        alone = jnp.where(
            example.labels == 0, LAYERS + jnp.arange(len(example.labels)), example.labels
        )
        pairs = PairConditions(across=0.3)(eqx.tree_at(lambda e: e.labels, example, alone))
        z, weights = (part[..., ::_PAIR_STRIDE] for part in pairs)
        paper = PaperConditions(LAYERS)(example)
        return Rows(
            jnp.concatenate([paper.z, _PAIR_SCALE * z], -1),
            jnp.concatenate([paper.weights, 2.5 * _PAIR_STRIDE * weights], -1),
        )


@jax.jit
def _examples(features: Array, labels: Array) -> Example:
    def one(features: Array, labels: Array) -> Example:
        return Example(
            Angular(features[0], REACH), labels, strengths=1.0 * (labels >= 0), ground=True
        )

    return jax.vmap(one)(features, labels)


def _numbered(labels: np.ndarray) -> np.ndarray:
    """A patch's cells from 1, leaving out those that would take the free layer."""
    numbers = np.where(
        labels > 0, np.searchsorted(np.unique(labels[labels > 0]), labels) + 1, labels
    )
    return np.where(numbers < LAYERS - 1, numbers, -1).astype(np.int32)


def darkest(labelled: Sequence[Labelled]) -> float:
    """The intensity that all but 8% of the cells' pixels exceed."""
    return float(
        np.percentile(np.concatenate([edges(image)[1][mask > 0] for image, mask in labelled]), 8)
    )


def stage(labelled: Sequence[Labelled], threshold: float, keep: int) -> Stage:
    """The problem for the 74 coefficients."""
    patches = (
        (features, _numbered(labels))
        for planes, mask in ((edges(image), mask) for image, mask in labelled)
        for features, labels in cut(planes, np.where(planes[1] > threshold, mask, -1))
    )
    prior = jnp.zeros(74).at[0].set(_INHIBITION)
    return Stage(
        gather(patches, _examples, _BothConditions(), keep),
        ridge=jnp.ones(74).at[0].set(1e12),
        prior=prior,
        layers=8,
        solver=clm.MeanField(temperature=0.1, steps=20),
        cold_start=prior.at[2:38].set(1 / _PAIR_SCALE),  # near edges attract
        damping=jnp.ones(74).at[1].set(GROUND_SHARE),
    )


@jax.jit
def _bind(coefficients: Array, orientation: Array, strengths: Array) -> Array:
    interaction = Angular(orientation, REACH).interaction(coefficients)
    solver = clm.Projected(steps=120, momentum=0.9)
    result = clm.solve(
        interaction, LAYERS, jax.random.key(0), strengths=strengths.ravel(), solver=solver
    )
    return result.labels.reshape(orientation.shape)


def bind(
    coefficients: Float[Array, "74"], threshold: float, tile: Float[np.ndarray, "h w"]
) -> Integer[np.ndarray, "h w"]:
    """Number the connected groups outside the ground layer."""
    padded, inside = tiles.pad(tile, (PATCH, TILE))
    orientation, intensity = edges(padded)
    strengths = (inside & (intensity > threshold)).astype(np.float32)
    layers = (
        np.asarray(_bind(coefficients, orientation, strengths)) if strengths.any() else 0 * inside
    )
    return grouping.components(np.maximum(layers, 0)[: len(tile), : tile.shape[1]])
