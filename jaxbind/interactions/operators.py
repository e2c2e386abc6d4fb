"""Lateral interactions f, behind one interface."""

import abc
import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxbind._checks import check_count, check_finite, check_shape, check_symmetric, known

_HIGHEST = jax.lax.Precision.HIGHEST


class Graph(eqx.Module):
    """f between two different features of a group: `constant`, plus the weights of their links.

    A link acts both ways. A loop, of weight 0, is padding. `ground` says that layer 0 is no group.
    """

    first: Int[Array, " links"]
    second: Int[Array, " links"]
    weights: Float[Array, " links"]
    constant: Float[Array, ""] | float = 0.0
    ground: bool = eqx.field(static=True, default=False)


def _no_links(constant: Float[Array, ""] | float = 0.0) -> Graph:
    return Graph(jnp.zeros(0, int), jnp.zeros(0, int), jnp.zeros(0), constant)


def _all_links(matrix: Float[Array, "n n"]) -> Graph:
    """Each pair once: with the features on a circle, each is linked to the half ahead of it."""
    n = len(matrix)
    first, ahead = jnp.indices((n, n // 2)).reshape(2, -1)
    twice = (2 * (ahead + 1) == n) & (2 * first >= n)
    second = jnp.where(twice, first, (first + ahead + 1) % n)
    return Graph(first, second, jnp.where(twice, 0, matrix[first, second]))


def _is_number(value: object) -> bool:
    """Whether an operand is one number. An array of more is refused."""
    if not isinstance(value, (Array, np.ndarray, np.generic, int, float)):
        return False
    if np.ndim(value):
        raise TypeError(
            "an interaction combines with one number or with another interaction, not with an "
            f"array of shape {np.shape(value)}; wrap a matrix as Dense(matrix)"
        )
    return True


class Interaction(eqx.Module):
    """Symmetric compatibilities f[layer, r, r'] between `size` features.

    Interactions add, subtract and scale; a number that is added stands for a `Constant`.
    A new kind needs `size`, `apply` and `magnitude`.
    """

    __array_ufunc__ = None  # makes NumPy leave `number * interaction` to us

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of features, N."""

    @abc.abstractmethod
    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        """The lateral support of each neuron: the sum over r' of f[α, r, r'] x[r', α]."""

    @abc.abstractmethod
    def magnitude(self) -> Float[Array, " n"]:
        """For each feature, a bound on its summed |f| in any layer."""

    def row(self, feature: ArrayLike, layer: ArrayLike, layers: int) -> Float[Array, " n"]:
        """f[layer, feature, :]."""
        return self.apply(jnp.zeros((self.size, layers)).at[feature].set(1))[:, layer]

    def to_dense(self, layers: int = 1) -> Float[Array, "layers n n"]:
        """One matrix for each layer."""
        impulses = jnp.broadcast_to(jnp.eye(self.size)[..., None], (self.size, self.size, layers))
        return jax.vmap(self.apply)(impulses).transpose(2, 0, 1)

    def to_graph(self) -> Graph:
        """The links, which the merge reads. This forms all pairs unless a kind knows better."""
        return _all_links(self.to_dense(2)[1])

    def _plus(self, other: "Interaction | ArrayLike", factors: list[float]) -> "Interaction":
        if isinstance(other, Interaction):
            return Sum([self, other], jnp.array(factors))
        if _is_number(other):
            return Sum([self, Constant(other, self.size)], jnp.array(factors))
        return NotImplemented

    def __add__(self, other: "Interaction | ArrayLike") -> "Interaction":
        return self._plus(other, [1.0, 1.0])

    def __sub__(self, other: "Interaction | ArrayLike") -> "Interaction":
        return self._plus(other, [1.0, -1.0])

    def __rsub__(self, other: ArrayLike) -> "Interaction":
        return self._plus(other, [-1.0, 1.0])

    def __mul__(self, factor: ArrayLike) -> "Interaction":
        return Sum([self], jnp.asarray(factor)[None]) if _is_number(factor) else NotImplemented

    def __truediv__(self, divisor: ArrayLike) -> "Interaction":
        if not _is_number(divisor):
            return NotImplemented
        if known(divisor) == 0:
            raise ValueError("an interaction cannot be divided by 0")
        return self * (1 / divisor)

    def __neg__(self) -> "Interaction":
        return self * -1.0

    def __pos__(self) -> "Interaction":
        return self

    __radd__ = __add__
    __rmul__ = __mul__


def check_interaction(value: object) -> None:
    if not isinstance(value, Interaction):
        raise TypeError("interaction must be an Interaction; wrap a matrix as Dense(matrix)")
    if not value.size:
        raise ValueError("the interaction has no features: there is nothing to group")


def floats(value: ArrayLike, name: str) -> Array:
    check_finite(value, name)
    return jnp.asarray(value, float)


class Dense(Interaction):
    """A full symmetric matrix, shared by all layers or one for each."""

    matrix: Float[Array, "*layers n n"]

    def __init__(self, matrix: ArrayLike):
        self.matrix = floats(matrix, "the interaction matrix")
        shape = self.matrix.shape
        if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
            raise ValueError(f"the matrix must have shape (n, n) or (layers, n, n), not {shape}")
        if not self.matrix.size:
            raise ValueError(f"the matrix is empty, of shape {shape}: there is nothing to group")
        check_symmetric(matrix, "the interaction")

    @classmethod
    def from_function(
        cls, compatibility: Callable[[PyTree, PyTree], Array], features: PyTree
    ) -> "Dense":
        """Evaluate `compatibility(a, b)` on all pairs along the features' first axis."""
        return cls(jax.vmap(lambda a: jax.vmap(lambda b: compatibility(a, b))(features))(features))

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        if self.matrix.ndim == 2:
            return jnp.matmul(self.matrix, activity, precision=_HIGHEST)
        if len(self.matrix) != activity.shape[1]:
            raise ValueError(f"this interaction is for {len(self.matrix)} layers: use as many")
        return jnp.einsum("lrs,sl->rl", self.matrix, activity, precision=_HIGHEST)

    def magnitude(self) -> Float[Array, " n"]:
        return jnp.abs(self.matrix).sum(-1).reshape(-1, self.size).max(0)

    def row(self, feature: ArrayLike, layer: ArrayLike, layers: int) -> Float[Array, " n"]:
        return self.matrix[feature] if self.matrix.ndim == 2 else self.matrix[layer, feature]

    def to_graph(self) -> Graph:
        if self.matrix.ndim == 3:
            raise ValueError("this interaction differs between layers, so it is no single graph")
        return _all_links(self.matrix)


class Constant(Interaction):
    """The same value between all features, each with itself too. Negative, it parts groups."""

    value: Float[Array, ""]
    _size: int = eqx.field(static=True)

    def __init__(self, value: ArrayLike, size: int):
        check_shape(value, (), "the constant")
        check_count(size, "size")
        self.value, self._size = floats(value, "the constant"), size

    @property
    def size(self) -> int:
        return self._size

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        return jnp.broadcast_to(self.value * activity.sum(0, keepdims=True), activity.shape)

    def magnitude(self) -> Float[Array, " n"]:
        return jnp.full(self.size, jnp.abs(self.value) * self.size)

    def row(self, feature: ArrayLike, layer: ArrayLike, layers: int) -> Float[Array, " n"]:
        return jnp.full(self.size, self.value)

    def to_graph(self) -> Graph:
        return _no_links(self.value)


class SelfCoupling(Interaction):
    """Each neuron's coupling to itself: `values` has one column, or one for each layer."""

    values: Float[Array, "n #layers"]

    def __init__(self, values: ArrayLike):
        self.values = floats(values, "the self-couplings")
        if self.values.ndim != 2:
            raise ValueError(f"values must be (n, 1) or (n, layers), not {self.values.shape}")

    @property
    def size(self) -> int:
        return len(self.values)

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        return self.values * activity

    def magnitude(self) -> Float[Array, " n"]:
        return jnp.abs(self.values).max(1)

    def to_graph(self) -> Graph:
        return _no_links()


class WithGround(Interaction):
    """Makes layer 0 the ground layer, where a feature has only the self-coupling `coupling`.

    A feature ends there unless a group gives it more support than that.
    """

    lateral: Interaction
    coupling: Float[Array, " n"]

    def __init__(self, lateral: Interaction, coupling: ArrayLike):
        check_interaction(lateral)
        coupling = floats(coupling, "the ground coupling")
        if coupling.ndim:
            check_shape(coupling, (lateral.size,), "the ground coupling")
        self.lateral, self.coupling = lateral, jnp.broadcast_to(coupling, lateral.size)

    @property
    def size(self) -> int:
        return self.lateral.size

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        is_ground = jnp.arange(activity.shape[1])[None] == 0
        return jnp.where(is_ground, self.coupling[:, None] * activity, self.lateral.apply(activity))

    def magnitude(self) -> Float[Array, " n"]:
        return jnp.maximum(jnp.abs(self.coupling), self.lateral.magnitude())

    def row(self, feature: ArrayLike, layer: ArrayLike, layers: int) -> Float[Array, " n"]:
        ground = jnp.where(jnp.arange(self.size) == feature, self.coupling, 0.0)
        return jnp.where(layer == 0, ground, self.lateral.row(feature, layer, layers))

    def to_graph(self) -> Graph:
        return dataclasses.replace(self.lateral.to_graph(), ground=True)


class Sum(Interaction):
    """A weighted sum of interactions between the same features."""

    terms: tuple[Interaction, ...]
    factors: Float[Array, " terms"]

    def __init__(self, terms: Sequence[Interaction], factors: ArrayLike | None = None):
        self.terms = tuple(terms)
        if not all(isinstance(term, Interaction) for term in self.terms):
            raise TypeError("each term must be an Interaction; wrap a matrix as Dense(matrix)")
        self.factors = jnp.ones(len(terms)) if factors is None else floats(factors, "the factors")
        check_shape(self.factors, (len(terms),), "the factors")
        sizes = [term.size for term in terms]
        if len(set(sizes)) != 1:
            raise ValueError(f"the terms must be for one number of features, not {sizes}")

    def _total(self, factors: Array, value: Callable[[Interaction], Array]) -> Array:
        return jnp.asarray(sum(factors[j] * value(term) for j, term in enumerate(self.terms)))

    @property
    def size(self) -> int:
        return self.terms[0].size

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        return self._total(self.factors, lambda term: term.apply(activity))

    def magnitude(self) -> Float[Array, " n"]:
        return self._total(jnp.abs(self.factors), lambda term: term.magnitude())

    def row(self, feature: ArrayLike, layer: ArrayLike, layers: int) -> Float[Array, " n"]:
        return self._total(self.factors, lambda term: term.row(feature, layer, layers))

    def to_graph(self) -> Graph:
        graphs = [term.to_graph() for term in self.terms]
        return Graph(
            first=jnp.concatenate([graph.first for graph in graphs]),
            second=jnp.concatenate([graph.second for graph in graphs]),
            weights=jnp.concatenate([self.factors[j] * g.weights for j, g in enumerate(graphs)]),
            constant=jnp.sum(self.factors * jnp.array([graph.constant for graph in graphs])),
            ground=any(graph.ground for graph in graphs),
        )
