"""Basis interactions g, whose weighted sum is the interaction: equation (8) of Wersing 2002."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbind._checks import check_count, check_finite, check_shape, check_symmetric
from jaxbind._fusion import once
from jaxbind.interactions.bands import as_bands
from jaxbind.interactions.operators import Dense, Interaction, SelfCoupling, Sum, floats
from jaxbind.interactions.sparse import Sparse, check_ends, nearest, with_loops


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
    `+` joins a basis with another, or with an interaction.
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

    def distinct_pairs(self) -> tuple[Pairs, Float[Array, " k"] | None]:
        """`pairs` in less memory: some of them, and the terms that all the others share, if any."""
        return self.pairs(), None

    def __add__(self, other: "Basis | Interaction | int") -> "Basis":
        if isinstance(other, Basis | Interaction):
            return Joined([self, other])
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as `sum` begins

    def __radd__(self, other: Interaction | int) -> "Basis":
        return Joined([other, self]) if isinstance(other, Interaction) else self.__add__(other)


class Joined(Basis):
    """Several bases as one, with their coefficients in a row; an interaction is a basis of one.

    Its pairs are those that some part links. A `Constant` is a term of these and adds no others,
    though it acts between all features. On a sparse graph pair conditions cannot see that: learn
    its coefficient by `PaperConditions`, or hold it at its `prior` with a large `ridge`.
    """

    parts: tuple[Basis, ...]

    def __init__(self, parts: Sequence[Basis | Interaction]):
        self.parts = tuple(p if isinstance(p, Basis) else Superposition([p]) for p in parts)
        sizes = [size_of(part) for part in self.parts]
        if len(set(sizes)) != 1:
            raise ValueError(f"the parts must be for one number of features, not {sizes}")

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        runs = jnp.split(
            coefficients, np.cumsum([part.count for part in self.parts[:-1]], dtype=int)
        )
        return Sum([part.interaction(run) for part, run in zip(self.parts, runs, strict=True)])

    def supports(self, activity: Float[Array, "n layers"]) -> Float[Array, "k n layers"]:
        return jnp.concatenate([part.supports(activity) for part in self.parts])

    def pairs(self) -> Pairs:
        graphs = jax.vmap(lambda unit: self.interaction(unit).to_graph())(jnp.eye(self.count))
        low = jnp.minimum(graphs.first[0], graphs.second[0])
        high = jnp.maximum(graphs.first[0], graphs.second[0])
        low, high, order = jax.lax.sort((low, high, jnp.arange(len(low))), num_keys=2)
        # Several parts may link one pair: its first link takes the terms of all.
        new = (jnp.diff(low, prepend=-1) != 0) | (jnp.diff(high, prepend=-1) != 0)
        pair = jnp.cumsum(new) - 1
        totals = jnp.zeros_like(graphs.weights).at[:, pair].add(graphs.weights[:, order])
        terms = totals[:, pair] + jnp.asarray(graphs.constant)[:, None]
        return Pairs(low[None], high[None], (new & (low != high))[None], terms[None])


def size_of(basis: Basis) -> int:
    """The number of features, N, found without computing an interaction."""
    return eqx.filter_eval_shape(lambda: basis.interaction(jnp.zeros(basis.count))).size


class Superposition(Basis):
    """Any interactions of your own as a basis."""

    terms: Sequence[Interaction]

    def __check_init__(self) -> None:
        if not all(isinstance(term, Interaction) for term in self.terms):
            raise TypeError("each term must be an Interaction; for plain matrices use Matrices")
        if len(sizes := {term.size for term in self.terms}) != 1:
            raise ValueError(
                f"there must be terms, all for one number of features, not {sorted(sizes)}"
            )

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        return Sum(self.terms, coefficients)

    def supports(self, activity: Float[Array, "n layers"]) -> Float[Array, "k n layers"]:
        return jnp.stack([term.apply(activity) for term in self.terms])

    def distinct_pairs(self) -> tuple[Pairs, Float[Array, " k"] | None]:
        if (bands := as_bands(self.terms)) is None:
            return self.pairs(), None
        size = self.terms[0].size
        first = jnp.tile(jnp.arange(size), len(bands.shifts))[None]
        second = first + jnp.repeat(jnp.array(bands.shifts), size)[None]
        terms = bands.weights.reshape(1, self.count, -1) + bands.constants[None, :, None]
        return Pairs(first, jnp.minimum(second, size - 1), second < size, terms), bands.constants


class Matrices(Basis):
    """Symmetric matrices as a basis. If `reach` is given, only its true pairs interact."""

    terms: Sequence[Float[Array, "n n"]]
    reach: Bool[Array, "n n"] | None = None

    def __check_init__(self) -> None:
        if not len(self.terms) or not np.size(self.terms[0]):
            raise ValueError("the terms are empty: there must be a matrix, of a feature or more")
        named = {f"term {j}": term for j, term in enumerate(self.terms)}
        if self.reach is not None:
            named["reach"] = self.reach
        for name, matrix in named.items():
            # Leading axes are left to `vmap`.
            check_shape(matrix, (*np.shape(matrix)[:-2], *np.shape(self.terms[0])[-1:] * 2), name)
            # What lies out of reach is never used, whatever it is.
            if self.reach is not None and np.shape(self.reach) == np.shape(matrix):
                matrix = jnp.where(self.reach, matrix, 0)
            check_symmetric(matrix, name)

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Dense:
        if len(coefficients) != self.count:
            raise ValueError(f"there must be {self.count} coefficients, not {len(coefficients)}")
        total = once(lambda: sum(coefficients[j] * term for j, term in enumerate(self.terms)))
        return Dense(total if self.reach is None else jnp.where(self.reach, total, 0.0))

    def pairs(self) -> Pairs:
        first, second = np.triu_indices(len(self.terms[0]), 1)
        exists = jnp.ones(len(first), bool) if self.reach is None else self.reach[first, second]
        terms = jnp.stack(list(self.terms), -1)[first, second].T
        return Pairs(jnp.asarray(first)[None], jnp.asarray(second)[None], exists[None], terms[None])


@functools.partial(jax.jit, static_argnums=2)
def _unchecked_sparse(ends: ArrayLike, weights: Array, size: int) -> Sparse:
    """Under `jit` the ends are unknown, which spares them a second check and a second warning."""
    return Sparse(ends, weights, size)


class Links(Basis):
    """Terms on the links of a graph of `size` features, in memory linear in the links.

    A link acts both ways; see `Sparse`. A loop, or an end of −1, is padding.
    """

    ends: Int[Array, "2 links"]
    terms: Float[Array, "k links"]
    size: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        if np.ndim(self.ends) > 2:  # a stack, which is left to `vmap`
            return
        check_ends(self.ends, self.size)
        check_shape(self.terms, (len(self.terms), np.shape(self.ends)[1]), "terms")
        check_finite(self.terms, "terms")

    @classmethod
    def nearest(
        cls,
        points: ArrayLike,
        k: int,
        terms: Callable[[PyTree, PyTree], ArrayLike],
        features: PyTree = None,
    ) -> "Links":
        """Link each of `points`, shaped (n, d), to its `k` nearest others, each pair once.

        `terms(a, b)` gives a link's terms from the `features` at its ends, by default the points.
        Under `jit` the search takes time quadratic in n, though linear memory.
        """
        points = floats(points, "points")
        if points.ndim != 2 or not 0 < k < len(points):
            raise ValueError(
                f"points must be (n, d) with n > k > 0, not {points.shape} and k = {k}"
            )
        neighbours = nearest(points, k)
        first, second = jnp.repeat(jnp.arange(len(points)), k), neighbours.ravel()
        features = points if features is None else features
        one, other = (jax.tree.map(lambda x, at=at: x[at], features) for at in (first, second))
        values = jax.vmap(lambda a, b: jnp.ravel(jnp.asarray(terms(a, b), float)))(one, other)
        mutual = jnp.any(neighbours[second] == first[:, None], 1)
        second = jnp.where(mutual & (second < first), first, second)
        return cls(jnp.stack([first, second]), values.T, len(points))

    @property
    def count(self) -> int:
        return len(self.terms)

    def interaction(self, coefficients: Float[Array, " k"]) -> Sparse:
        weights = jnp.matmul(coefficients, self.terms, precision="highest")
        check_finite(weights, "the links' weights")
        return _unchecked_sparse(self.ends, weights, self.size)

    def pairs(self) -> Pairs:
        first, second = with_loops(self.ends, self.size)[:, None]
        return Pairs(first, second, first != second, self.terms[None])


class FullMatrix(Basis):
    """No reduction: a coefficient for each entry of each layer's symmetric matrix.

    That is layers × size × (size + 1) / 2 of them, so it suits a few dozen features.
    """

    size: int = eqx.field(static=True)
    layers: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count(self.size, "size")
        check_count(self.layers, "layers")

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

    def __check_init__(self) -> None:
        if np.ndim(self.terms) < 2:
            raise ValueError(f"terms must have shape (k, n), not {np.shape(self.terms)}")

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
