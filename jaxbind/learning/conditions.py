"""Labelled patterns, and the consistency conditions Z c + κ < 0 that they set."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbind._checks import (
    check_count,
    check_positive,
    check_shape,
    check_whole,
    known,
    per_feature,
)
from jaxbind.interactions import Basis, Pairs
from jaxbind.interactions.bases import size_of


class Example(eqx.Module):
    """One labelled pattern. Learners take many: listed, stacked, or made under `jax.vmap`.

    Args:
        basis: the basis interactions between this pattern's features.
        labels: each feature's target layer; negative sets no condition, though the feature still
            takes part in the dynamics.
        strengths: the input h of each feature. Padding has label −1 and strength 0.
        weights: how much each feature's conditions count.
        ground: whether label 0 is the ground, which is no group.
    """

    basis: Basis
    labels: Int[Array, "*examples n"]
    strengths: Float[Array, "*examples n"]
    weights: Float[Array, "*examples n"]
    ground: bool = eqx.field(static=True)

    def __init__(
        self,
        basis: Basis,
        labels: ArrayLike,
        *,
        strengths: ArrayLike = 1.0,
        weights: ArrayLike = 1.0,
        ground: bool = False,
    ):
        if not isinstance(basis, Basis):
            raise TypeError("basis must be a Basis; wrap interactions as Superposition([...])")
        size = size_of(basis)
        check_shape(labels, (size,), "labels, one for each feature,")
        check_whole(labels, "labels")
        self.basis, self.labels, self.ground = basis, jnp.asarray(labels, int), ground
        self.strengths = per_feature(strengths, size, "strengths")
        self.weights = per_feature(weights, size, "weights")

    def target(self, layers: int) -> Float[Array, "n layers"]:
        """The target activity y of equation (3), times h."""
        return self.strengths[:, None] * jax.nn.one_hot(self.labels, layers)


def stack_trees(trees: Sequence[PyTree]) -> PyTree:
    arrays, rest = eqx.partition(list(trees), eqx.is_array)
    return eqx.combine(jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays), rest[0])


def stack(examples: Sequence[Example]) -> Example:
    """Examples of one size as one, with a leading axis."""
    sizes = sorted({example.labels.shape for example in examples})
    if len(sizes) != 1:
        raise ValueError(
            f"examples must have one size to be stacked, not {sizes}: give the learner their "
            "list as it is, or pad them with label -1 and strength 0"
        )
    return stack_trees(examples)


def stacks_of(examples: Example | Sequence[Example]) -> tuple[Example, ...]:
    """Stacks of the examples that are alike in all but their values. A given stack stays one."""
    listed = [examples] if isinstance(examples, Example) else list(examples)
    if not listed or not all(isinstance(example, Example) for example in listed):
        raise ValueError("examples must be an Example, or a list of one or more")
    single = [example for example in listed if example.labels.ndim == 1]
    forms = [_form(example) for example in single]
    alike: dict[int, list[Example]] = {}
    for form, example in zip(forms, single, strict=True):
        alike.setdefault(forms.index(form), []).append(example)
    given = [example for example in listed if example.labels.ndim > 1]
    return *given, *(stack_trees(some) for some in alike.values())


def _form(example: Example) -> tuple:
    leaves, tree = jax.tree.flatten(example)
    return tree, [leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves]


def take(stack: Example, index: ArrayLike) -> Example:
    """One example of a stack."""
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, stack)


def labelled(examples: Example) -> Bool[Array, "*examples"]:
    """Whether each example has any label."""
    return jnp.any(examples.labels >= 0, -1)


class Rows(NamedTuple):
    """The vectors Z of equation (9), one a condition. Weight 0 marks a place with no condition.

    Each block involves only its own run of coefficients.
    """

    z: Float[Array, "blocks terms conditions"]
    weights: Float[Array, "blocks conditions"]

    def values(self, coefficients: Float[Array, " k"]) -> Float[Array, "blocks conditions"]:
        """Z c: a condition holds with margin κ where this is below −κ."""
        table = coefficients.reshape(self.z.shape[:2])
        return jnp.einsum("bt,btc->bc", table, self.z, precision=jax.lax.Precision.HIGHEST)


class Conditions(eqx.Module):
    """A rule that turns an example into conditions."""

    @abc.abstractmethod
    def __call__(self, example: Example) -> Rows: ...

    def check(self, examples: Example) -> None:
        """Raise if the examples do not suit this rule."""


class PaperConditions(Conditions):
    """Inequalities (4): a feature's own layer supports it more than each rival layer does.

    The rivals are the pattern's other layers, the ground, and `free` empty layers (the paper
    has one). `layers` is the room for all of these.
    """

    layers: int = eqx.field(static=True)
    free: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        check_count(self.layers, "layers")

    def check(self, examples: Example) -> None:
        labels = known(examples.labels)
        if labels is not None and labels.max() + 1 + self.free > self.layers:
            raise ValueError(
                f"labels go up to {labels.max()}, so with {self.free} free, "
                f"layers must be at least {labels.max() + 1 + self.free}, not {self.layers}"
            )

    def __call__(self, example: Example) -> Rows:
        own = jax.nn.one_hot(example.labels, self.layers)
        support = example.basis.supports(example.target(self.layers))
        index = jnp.maximum(example.labels, 0)[None, :, None]
        z = support - jnp.take_along_axis(support, index, 2)
        used = own.any(0) | ((jnp.arange(self.layers) == 0) & example.ground)
        rival = used | (jnp.cumsum(~used) <= self.free)
        weights = jnp.where(example.labels >= 0, example.weights, 0)[:, None] * (1 - own)
        return Rows(z.reshape(1, len(z), -1), jnp.where(rival[None], weights, 0).reshape(1, -1))


def _grouped_weights(example: Example) -> Float[Array, " n"]:
    """0 for the ground and for unlabelled features."""
    return jnp.where(example.labels >= int(example.ground), example.weights, 0)


class PairConditions(Conditions):
    """The same inequality for each sub-pattern of two features, without self-couplings (ours):
    f > κ within a group and f < −κ across two.

    The paper's conditions make the right grouping stable, but two touching groups in one layer
    are stable too; these forbid that. Pairs across groups are rare and weigh `across` times more.
    """

    across: ArrayLike = 1.0

    def __check_init__(self) -> None:
        check_positive(self.across, "across", or_zero=True)

    def signed_weights(self, example: Example, pairs: Pairs) -> Float[Array, "blocks pairs"]:
        """Each pair's weight: positive within a group, negative across two, else 0."""
        weights = _grouped_weights(example)
        weights = jnp.where(pairs.exists, weights[pairs.first] * weights[pairs.second], 0)
        together = example.labels[pairs.first] == example.labels[pairs.second]
        return weights * jnp.where(together, 1, -1 * self.across)

    def _left_over(self, example: Example, signed: Array) -> Float[Array, "1 2"]:
        """The summed signed weights of all pairs but those given: within groups, and across."""
        weights = _grouped_weights(example)
        group = jnp.searchsorted(jnp.sort(example.labels), example.labels)
        own = jnp.zeros_like(weights).at[group].add(weights)[group]
        within = jnp.sum(weights * (own - weights)) / 2 - jax.nn.relu(signed).sum()
        across = jnp.sum(weights * (weights.sum() - own)) / 2 * self.across
        across -= jax.nn.relu(-signed).sum()
        return jnp.array([[jax.nn.relu(within), -jax.nn.relu(across)]])

    def __call__(self, example: Example) -> Rows:
        pairs, shared = example.basis.distinct_pairs()
        signed, terms = self.signed_weights(example, pairs), pairs.terms
        if shared is not None:  # equal conditions are one, with the weight of all
            signed = jnp.concatenate([signed, self._left_over(example, signed)], 1)
            terms = jnp.concatenate([terms, jnp.stack([shared, shared], 1)[None]], 2)
        return Rows(-jnp.sign(signed)[:, None] * terms, jnp.abs(signed))
