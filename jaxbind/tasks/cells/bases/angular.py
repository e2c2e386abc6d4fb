"""Cells with the paper's 74 basis interactions: one CLM on directed edges, with a ground layer.

Taken literally the paper's recipe finds almost no cell, so three things here are ours: pair
conditions beside the paper's, a weakened ground, and h = 0 on pixels darker than cells are.
`docs/clm.md` has the figures for each.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxbind.dynamics import clm
from jaxbind.interactions import Angular
from jaxbind.learning import Conditions, Example, PairConditions, PaperConditions, Rows
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.bases.base import CellBasis, Coefficients, Described, Tile
from jaxbind.tasks.cells.bases.stages import PATCH, Stage, cut, gather
from jaxbind.tasks.cells.grouping.binding import Grouper, group
from jaxbind.tasks.cells.grouping.graph import components
from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.planes import tiles

DIAMETER = 12.0  # px; about ten cells fit a patch, as in the paper
REACH = 11.0
LAYERS = 21
GROUND_SHARE = 0.35  # QCO makes the ground as strong as a whole group, so none could ever form
_INHIBITION = -0.001  # the constant, in margins; pair conditions cannot tell it from the templates
_PAIR_SCALE = 20.0  # a pair's margin is this much smaller than a feature's
_PAIR_STRIDE = 7  # only every seventh pair sets a condition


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


def darkest(described: Sequence[Described]) -> float:
    """The intensity that all but 8% of the cells' pixels exceed."""
    intensities = [each.features[each.mask > 0, 1] for each in described]
    return float(np.percentile(np.concatenate(intensities), 8))


def stage(described: Sequence[Described], threshold: float, keep: int) -> Stage:
    """The problem for the 74 coefficients."""
    patches = (
        (features, _numbered(labels))
        for _, planes, mask in described
        for features, labels in cut(planes, np.where(planes[..., 1] > threshold, mask, -1))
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


class AngularBasis(CellBasis):
    """Its one pixel coefficient is the intensity below which a pixel is left out."""

    name: ClassVar[str] = "angular"
    diameter: ClassVar[float] = DIAMETER
    tile: ClassVar[int] = 64
    margin: ClassVar[int] = 10

    def untaught(self) -> Coefficients:
        return Coefficients(pixel=jnp.zeros((1, 1)), pair=jnp.zeros(74))

    def describe(self, tile: Tile) -> Float[np.ndarray, "h w 2"]:
        return edges(tile[0])

    def groups(self, coefficients: Coefficients, tile: Tile, grouper: Grouper = group) -> Groups:
        """The connected groups outside the ground layer. No other grouper can serve here."""
        padded, inside = tiles.pad(tile, (PATCH, self.tile))
        orientation, intensity = np.moveaxis(edges(padded[0]), -1, 0)
        strengths = (inside & (intensity > float(coefficients.pixel[0, 0]))).astype(np.float32)
        layers = np.zeros(inside.shape, int)
        if strengths.any():
            layers = np.asarray(_bind(coefficients.pair, orientation, strengths))
        labels = components(np.maximum(layers, 0)[: tile.shape[1], : tile.shape[2]])
        return Groups(labels, ground=np.where(labels > 0, -1.0, 1.0))

    def pose(
        self, described: Sequence[Described], prior: Coefficients, method: Method, keep: int
    ) -> tuple[Float[Array, "1 1"], Stage]:
        threshold = darkest(described)
        return jnp.full((1, 1), threshold), stage(described, threshold, keep)
