"""Basis interactions g, whose weighted sum is the interaction: equation (8) of Wersing 2002."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbind._fusion import once
from jaxbind.interactions.operators import Dense, Interaction, SelfCoupling, Sum


class Pairs(NamedTuple):
    """The pairs of features that interact, and the basis's terms on each.

    A block of pairs depends on its own run of coefficients only; most bases are one block.
    """

    first: Int[Array, "blocks pairs"]
    second: Int[Array, "blocks pairs"]
    exists: Bool[Array, "blocks pairs"]
    terms: Float[Array, "blocks terms pairs"]


class Basis(eqx.Module):
    """K basis interactions between the features of one pattern.

    A new kind needs `count` and `interaction`; the other methods are there to be made faster.
    """

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The number of basis interactions, K."""

    @abc.abstractmethod
    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        """The weighted sum. It must be linear in the coefficients."""

    def supports(self, activity: Float[Array, "n layers"]) -> Float[Array, "k n layers"]:
        """Each basis interaction's support for a target, which has one active layer a column."""
        return jax.vmap(lambda unit: self.interaction(unit).apply(activity))(jnp.eye(self.count))

    def pairs(self) -> Pairs:
        """Every pair of different features, with its terms in a layer other than the ground."""
        terms = jax.vmap(lambda unit: self.interaction(unit).to_dense(2)[1])(jnp.eye(self.count))
        first, second = jnp.triu_indices(terms.shape[-1], 1)
        exists = jnp.ones((1, len(first)), bool)
        return Pairs(first[None], second[None], exists, terms[None, :, first, second])


class Superposition(Basis):
    """Any interactions of your own as a basis."""

    terms: Sequence[Interaction]

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        return Sum(self.terms, coefficients)

    def supports(self, activity: Float[Array, "n layers"]) -> Float[Array, "k n layers"]:
        return jnp.stack([term.apply(activity) for term in self.terms])


class Matrices(Basis):
    """Symmetric matrices as a basis. If `reach` is given, only its true pairs interact."""

    terms: Sequence[Float[Array, "n n"]]
    reach: Bool[Array, "n n"] | None = None

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Dense:
        total = once(lambda: sum(coefficients[j] * term for j, term in enumerate(self.terms)))
        return Dense(total if self.reach is None else jnp.where(self.reach, total, 0.0))

    def pairs(self) -> Pairs:
        first, second = np.triu_indices(len(self.terms[0]), 1)
        exists = jnp.ones(len(first), bool) if self.reach is None else self.reach[first, second]
        terms = jnp.stack(list(self.terms), -1)[first, second].T
        return Pairs(jnp.asarray(first)[None], jnp.asarray(second)[None], exists[None], terms[None])


class Links(Basis):
    """Terms on the links of a sparse graph of `size` features; a loop is padding."""

    ends: Int[Array, "2 links"]
    terms: Float[Array, "k links"]
    size: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Dense:
        first, second = self.ends
        weights = jnp.matmul(coefficients, self.terms, precision="highest") * (first != second)
        half = jnp.zeros((self.size, self.size)).at[first, second].add(weights)
        return Dense(half + half.T)

    def pairs(self) -> Pairs:
        first, second = self.ends[:, None]
        return Pairs(first, second, first != second, self.terms[None])


class FullMatrix(Basis):
    """No reduction: a coefficient for each entry of each layer's symmetric matrix.

    That is layers × size × (size + 1) / 2 of them, so it suits a few dozen features.
    """

    size: int = eqx.field(static=True)
    layers: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return self.layers * self.size * (self.size + 1) // 2

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        index = np.zeros((self.size, self.size), int)
        upper = np.triu_indices(self.size)
        index[upper] = index.T[upper] = np.arange(len(upper[0]))
        return Dense(coefficients.reshape(self.layers, -1)[:, index])

    def pairs(self) -> Pairs:
        raise ValueError("the full matrix differs between layers: use PaperConditions with it")


class FigureGround(Basis):
    """Self-couplings in two layers: a weighted sum of `terms` in the ground layer, 0, and its
    negative in the figure layer, 1. A feature is figure where that sum is negative."""

    terms: Float[Array, "k n"]

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        ground = jnp.matmul(coefficients, self.terms, precision=jax.lax.Precision.HIGHEST)
        return SelfCoupling(jnp.stack([ground, -ground], 1))

    def supports(self, activity: Float[Array, "n layers"]) -> Float[Array, "k n layers"]:
        return self.terms[..., None] * (activity * jnp.array([[1.0, -1.0]]))[None]

    def pairs(self) -> Pairs:
        none = jnp.zeros((1, 0), int)
        return Pairs(none, none, none > 0, jnp.zeros((1, self.count, 0)))
