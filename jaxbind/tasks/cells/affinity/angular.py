"""Cells with the paper's 74 basis interactions: one CLM on directed edges, with a ground layer.

Taken literally the paper's recipe finds almost no cell, so three things here are ours: pair
conditions beside the paper's, a weakened ground, and h = 0 on pixels darker than cells are.
`docs/clm.md` has the figures for each.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxbind.dynamics import clm
from jaxbind.interactions import Angular
from jaxbind.learning import Conditions, Example, PairConditions, PaperConditions, Rows, Training
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.base import Affinity, CellBasis, Coefficients
from jaxbind.tasks.cells.affinity.graph import components, unweighted
from jaxbind.tasks.cells.affinity.problems import (
    PATCH,
    Encoded,
    Objective,
    Patch,
    Pixels,
    Problem,
    cut,
)

DIAMETER = 12.0  # px; about ten cells fit a patch, as in the paper
REACH = 11.0
LAYERS = 21
GROUND_SHARE = 0.35  # QCO makes the ground as strong as a whole group, so none could ever form
_INHIBITION = -0.001  # the constant, in margins; pair conditions cannot tell it from the templates
_PAIR_SCALE = 20.0  # a pair's margin is this much smaller than a feature's
_PAIR_STRIDE = 7  # only every seventh pair sets a condition
_SIDE, _MARGIN = 64, 10  # px, of the squares that the CLM runs on


def edges(image: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "h w 2"]:
    """Each pixel's directed edge, a quarter turn from the gradient; and its smoothed intensity."""
    orders: list[Any] = [(1, 0), (0, 1)]
    down, right = (ndimage.gaussian_filter(image, 1.0, order) for order in orders)
    return np.stack([np.arctan2(down, right) - np.pi / 2, ndimage.gaussian_filter(image, 0.7)], -1)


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
            Angular(features[..., 0], REACH), labels, strengths=1.0 * (labels >= 0), ground=True
        )

    return jax.vmap(one)(features, labels)


def _numbered(labels: np.ndarray) -> np.ndarray:
    """A patch's cells from 1, leaving out those that would take the free layer."""
    numbers = np.where(
        labels > 0, np.searchsorted(np.unique(labels[labels > 0]), labels) + 1, labels
    )
    return np.where(numbers < LAYERS - 1, numbers, -1).astype(np.int32)


@jax.jit
def _bind(coefficients: Array, orientation: Array, strengths: Array) -> Array:
    interaction = Angular(orientation, REACH).interaction(coefficients)
    solver = clm.Projected(steps=120, momentum=0.9)
    result = clm.solve(
        interaction, LAYERS, jax.random.key(0), strengths=strengths.ravel(), solver=solver
    )
    return result.labels.reshape(orientation.shape)


def _groups(coefficients: Coefficients, features: Float[np.ndarray, "h w 2"]) -> tiling.Cells:
    """The connected groups outside the ground layer."""
    shape = [PATCH if size <= PATCH else _SIDE for size in features.shape[:2]]
    (orientation, intensity), inside = tiling.pad(np.moveaxis(features, -1, 0), shape)
    strengths = (inside & (intensity > float(coefficients.pixel[0, 0]))).astype(np.float32)
    layers = np.zeros(inside.shape, int)
    if strengths.any():
        layers = np.asarray(_bind(coefficients.pair, orientation, strengths))
    labels = components(np.maximum(layers, 0)[: features.shape[0], : features.shape[1]])
    return tiling.Cells(labels, np.where(labels > 0, -1.0, 1.0), np.ones(labels.max() + 1))


def _prior() -> Float[Array, " 74"]:
    return jnp.zeros(74).at[0].set(_INHIBITION)


class AngularBasis(CellBasis):
    """Its one pixel coefficient is the intensity below which a pixel is left out."""

    name: ClassVar[str] = "angular"
    diameter: ClassVar[float] = DIAMETER

    def untrained(self) -> Coefficients:
        return Coefficients(pixel=jnp.zeros((1, 1)), pair=jnp.zeros(74))

    def encode(self, pixels: Pixels) -> Float[np.ndarray, "h w 2"]:
        return edges(pixels[0])

    def affinity(self, coefficients: Coefficients, features: np.ndarray) -> Affinity:
        """The paper's CLM finds the foreground and its groups at once. They become the
        components of a graph whose edges weigh 0, and which is therefore not parted again."""
        shape = features.shape[:2]
        squares = tiling.cover(shape, _SIDE, _MARGIN)
        found = tiling.stitch(shape, squares, lambda at: _groups(coefficients, features[at]))
        return Affinity(found.background, unweighted(found.labels, [(0, 1)]))

    def prior(self, coefficients: Coefficients, encoded: Sequence[Encoded]) -> Coefficients:
        """With the intensity that all but 8% of the cells' pixels exceed."""
        intensities = np.concatenate([tile.features[tile.mask > 0, 1] for tile in encoded])
        return Coefficients(jnp.full((1, 1), float(np.percentile(intensities, 8))), _prior())

    def pixel_problems(self) -> list[Problem]:
        return []

    def pair_problems(self, pixel: Float[Array, "1 1"]) -> list[Problem]:
        def patches(encoded: Sequence[Encoded]) -> Iterator[Patch]:
            for tile in encoded:
                bright = np.where(tile.features[..., 1] > float(pixel[0, 0]), tile.mask, -1)
                for features, labels in cut(tile.features, bright):
                    yield features, _numbered(labels)

        objective = Objective(
            _BothConditions(),
            ridge=jnp.ones(74).at[0].set(1e12),
            training=Training(layers=8, solver=clm.MeanField(temperature=0.1, steps=20)),
            cold_start=_prior().at[2:38].set(1 / _PAIR_SCALE),  # near edges attract
            damping=jnp.ones(74).at[1].set(GROUND_SHARE),
        )
        return [Problem(objective, patches, _examples)]
