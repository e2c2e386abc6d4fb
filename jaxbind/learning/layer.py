"""The CLM as an Equinox layer, from features on a grid to groups (ours)."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbind._checks import check_count, check_shape
from jaxbind.dynamics import clm
from jaxbind.dynamics.solvers import Solver
from jaxbind.interactions import Grid, Stencil
from jaxbind.interactions.operators import floats
from jaxbind.interactions.rings import ring_offsets
from jaxbind.interactions.stencil import checked_offsets
from jaxbind.learning.conditions import Example, PairConditions

_OFFSETS = tuple(ring_offsets((1, 2, 4, 8)))
_SOFT = clm.MeanField(temperature=0.5, steps=10, tolerance=1e-3, damping=0.1, relative=True)
_HARD = clm.Projected(steps=100)


class Grouping(NamedTuple):
    """What the layer makes of one grid. Under `jit`, a field that is not used costs nothing."""

    soft: Float[Array, "layers *grid"]  # each place's shares of the layers; has a gradient
    labels: Int[Array, "*grid"]  # each place's group, from 0
    complete: Bool[Array, ""]  # false if the merge had no room for some parts, which stayed apart


class CLMLayer(eqx.Module):
    """Groups the places of one line, image or volume by their features. `vmap` it for a batch.

    Its only parameters are the `coefficients` of a `Grid` basis. At first a link's weight is
    1 − 2 Σ tanh |a − b|, so that like features attract. A background is a group like any other.

    Args:
        channels: of the features.
        layers: of the CLM. Groups that are not linked may share one, so there may be more groups.
        offsets: of the links, each of which acts both ways. By default they are for an image:
            four directions, at 1, 2, 4 and 8 pixels.
        hard: the dynamics whose layers are split and merged into `Grouping.labels`.
        soft: the dynamics that go on from these, with group g in layer g mod `layers`, to
            `Grouping.soft`.
        most: the merge's room for parts; see `clm.merge`.
    """

    coefficients: Float[Array, " k"]
    channels: int = eqx.field(static=True)
    layers: int = eqx.field(static=True)
    offsets: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    soft: Solver = eqx.field(static=True)
    hard: Solver = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def __init__(
        self,
        channels: int,
        layers: int = 8,
        offsets: Sequence[Sequence[int]] = _OFFSETS,
        *,
        hard: Solver = _HARD,
        soft: Solver = _SOFT,
        most: int = 128,
    ):
        for name, value in {"channels": channels, "layers": layers, "most": most}.items():
            check_count(value, name)
        self.channels, self.layers, self.most = int(channels), int(layers), int(most)
        self.offsets, self.soft, self.hard = checked_offsets(offsets), soft, hard
        of_one_offset = np.repeat([1.0, -2.0, 0.0], [1, channels, 2 * channels])
        self.coefficients = jnp.asarray(np.tile(of_one_offset, len(self.offsets)), float)

    def with_coefficients(self, coefficients: ArrayLike) -> Self:
        """The same layer with other coefficients, such as those from `qco.solve`."""
        check_shape(coefficients, self.coefficients.shape, "coefficients")
        values = floats(coefficients, "coefficients")
        return eqx.tree_at(lambda layer: layer.coefficients, self, values)

    def basis(self, features: Float[ArrayLike, "channels *grid"]) -> Grid:
        shape, axes = np.shape(features), len(self.offsets[0])
        if len(shape) != 1 + axes or shape[0] != self.channels:
            raise ValueError(
                f"features must have {self.channels} channels first and then the {axes} axes of "
                f"the offsets, not the shape {shape}; for a batch use jax.vmap"
            )
        return Grid(features, self.offsets)

    def interaction(self, features: Float[ArrayLike, "channels *grid"]) -> Stencil:
        """The links' weights f, or affinities."""
        return self.basis(features).interaction(self.coefficients)

    def example(
        self, features: Float[ArrayLike, "channels *grid"], labels: Int[ArrayLike, "*grid"]
    ) -> Example:
        """For `qco.moments`, `fit` and the losses. A negative label is unknown."""
        basis = self.basis(features)
        check_shape(labels, basis.features.shape[1:], "labels, one for each place,")
        return Example(basis, jnp.ravel(labels) if isinstance(labels, Array) else np.ravel(labels))

    def affinity_loss(
        self,
        features: Float[ArrayLike, "channels *grid"],
        labels: Int[ArrayLike, "*grid"],
        across: ArrayLike = 1.0,
    ) -> Float[Array, ""]:
        """The mean logistic loss of f as the log odds that a link lies within a group.

        It runs no dynamics, so it is the cheap way to train. Links across groups weigh `across`.
        """
        example = self.example(features, labels)
        signed = PairConditions(across).signed_weights(example, example.basis.pairs())
        odds = self.interaction(features).weights.reshape(signed.shape)
        total = jnp.sum(jnp.abs(signed) * jax.nn.softplus(-jnp.sign(signed) * odds))
        return total / jnp.maximum(jnp.abs(signed).sum(), 1e-9)

    def __call__(
        self, features: Float[ArrayLike, "channels *grid"], key: PRNGKeyArray | None = None
    ) -> Grouping:
        """`key` seeds the dynamics' noise, which is otherwise the same in each call."""
        f, grid = self.interaction(features), np.shape(features)[1:]
        key = jax.random.key(0) if key is None else key
        fixed = jax.lax.stop_gradient(f)
        hard = clm.solve(fixed, self.layers, key, solver=self.hard).labels
        groups = clm.merge(fixed, hard, most=self.most)
        start = jax.nn.one_hot(groups.labels % self.layers, self.layers)
        soft = clm.solve(f, self.layers, key, solver=self.soft, start=start).activity
        return Grouping(soft.T.reshape(-1, *grid), groups.labels.reshape(grid), groups.complete)
