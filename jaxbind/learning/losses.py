"""What the gradient learners minimise on one example."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxbind.dynamics import clm
from jaxbind.interactions import Pairs
from jaxbind.learning.conditions import Conditions, Example, PairConditions
from jaxbind.learning.equilibrium import fixed_point, settle
from jaxbind.learning.settings import Report, Training

__all__ = ["fixed_point", "grouping_loss", "hinge_loss", "readout_loss"]

_FLOOR = 0.01  # of a probability: bounds the pull of one mislabelled feature
_RAREST = 0.05  # a share of all pairs, added to both kinds: bounds the weight that balances them
_SHARPNESS = 2.0  # of the merge's soft decision, per margin
_BORDER_GROUPS = 32  # more groups than this share their borders' sums
_PATIENCE = 10  # a fixed point may take this many times the solver's steps
_UNIFORM = 0.02  # no share is further above 1 / L
_SATURATED = 1e-4  # the mean share outside each column's winning layer is less


def hinge_loss(
    coefficients: Float[Array, " k"], example: Example, conditions: Conditions, margin: ArrayLike
) -> Float[Array, ""]:
    """Σ w max(0, Z c + κ). Unlike QCO's cost it lets a condition hold by more than the margin."""
    rows = conditions(example)
    return jnp.sum(rows.weights * jax.nn.relu(rows.values(coefficients) + margin))


def _shares(activity: Float[Array, "n layers"], example: Example) -> Float[Array, "n layers"]:
    return activity / jnp.where(example.strengths > 0, example.strengths, 1)[:, None]


def _cross_entropy(
    shares: Float[Array, "n layers"], example: Example, pairs: Pairs, signed: Array
) -> Float[Array, ""]:
    def surprise(chance: Array, signed: Array) -> Array:
        right = jnp.where(signed > 0, chance, 1 - chance)
        return -jnp.sum(jnp.abs(signed) * jnp.log(_FLOOR + (1 - _FLOOR) * right))

    groups = shares[:, int(example.ground) :]
    loss = surprise(jnp.sum(groups[pairs.first] * groups[pairs.second], -1), signed)
    if not example.ground:
        return loss
    signs = jnp.where(example.labels == 0, 1, -1) * jnp.where(example.labels >= 0, 1, 0)
    # A feature is in many pairs, yet has one choice of ground: weigh the two alike.
    present = example.strengths > 0
    listed = jnp.sum(present[pairs.first] & present[pairs.second])
    per_feature = jnp.maximum(1, listed // jnp.maximum(present.sum(), 1))
    return loss + per_feature * surprise(shares[:, 0], signs * example.weights)


def grouping_loss(
    activity: Float[Array, "n layers"], example: Example, across: ArrayLike = 1.0
) -> Float[Array, ""]:
    """Summed cross-entropy of sharing a layer, over the pairs that interact, and of being ground.

    It does not depend on which layer a group is in. Pairs across groups weigh `across`.
    """
    pairs = example.basis.pairs()
    signed = PairConditions(across).signed_weights(example, pairs)
    return _cross_entropy(_shares(activity, example), example, pairs, signed)


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def _balanced(signed: Float[Array, "blocks pairs"], across: ArrayLike) -> Array:
    """The same total weight, of which pairs across groups get about half, or more if they are more.

    They never weigh less than the others: the merge mends a wrong cut, but no wrong join.
    """
    within, between = jax.nn.relu(signed).sum(), jax.nn.relu(-signed).sum()
    total = within + between
    rarity = _ratio(within + _RAREST * total, between + _RAREST * total)
    factor = across * jnp.maximum(rarity, 1)
    return jnp.where(signed > 0, signed, factor * signed) * _ratio(total, within + factor * between)


def _merge_loss(values: Array, example: Example, pairs: Pairs, signed: Array) -> Float[Array, ""]:
    """How nearly the merge would go wrong, given f on each pair in margins.

    Two groups stay apart if the sum of f over their border is negative. A run may cut a group
    anywhere, so that only positive links throughout make sure that the merge mends it.
    """
    within, between = jax.nn.relu(signed), jax.nn.relu(-signed)
    cut = _ratio(jnp.sum(within * jax.nn.softplus(-_SHARPNESS * values)), within.sum())

    size = len(example.labels)
    group = jnp.unique(example.labels, return_inverse=True, size=size)[1] % _BORDER_GROUPS
    low = jnp.minimum(group[pairs.first], group[pairs.second])
    high = jnp.maximum(group[pairs.first], group[pairs.second])
    borders = jnp.zeros(_BORDER_GROUPS**2).at[low * _BORDER_GROUPS + high]
    lengths = borders.add(between)
    means = _ratio(borders.add(between * values), lengths)
    weights = jnp.sqrt(jax.lax.stop_gradient(lengths))  # a short border loses two groups as well
    joined = _ratio(jnp.sum(weights * jax.nn.softplus(_SHARPNESS * means)), weights.sum())
    share = jnp.maximum(_ratio(between.sum(), jnp.abs(signed).sum()), 0.5)  # as in `_balanced`
    return 2 * jnp.abs(signed).sum() * ((1 - share) * cut + share * joined)


def _faults(
    shares: Float[Array, "n layers"], example: Example, pairs: Pairs, signed: Array
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the state is uniform, and whether it is saturated in a wrong grouping."""
    present, layer = example.strengths > 0, shares.argmax(1)
    uniform = shares.max() < 1 / shares.shape[1] + _UNIFORM
    softness = _ratio(jnp.sum(present * (1 - shares.max(1))), present.sum())
    wrong = jnp.any(jnp.where(layer[pairs.first] == layer[pairs.second], signed < 0, signed > 0))
    if example.ground:
        wrong |= jnp.any((example.labels >= 0) & ((example.labels == 0) != (layer == 0)))
    return uniform, wrong & (softness < _SATURATED)


@eqx.filter_jit
def _readout_loss(
    coefficients: Array,
    example: Example,
    key: PRNGKeyArray,
    training: Training,
    across: ArrayLike,
    margin: ArrayLike,
    implicit: bool,
) -> Report:
    f, pairs = example.basis.interaction(coefficients), example.basis.pairs()
    layers, strengths = training.layers, example.strengths
    solver = training.solver.adapted(f, strengths, layers)
    signed = PairConditions().signed_weights(example, pairs)
    balanced = _balanced(signed, across)

    def one_run(key: PRNGKeyArray) -> Report:
        if implicit:
            patient = dataclasses.replace(solver, steps=_PATIENCE * solver.steps)
            activity, settled = settle(f, layers, key, strengths, patient)
            activity = jnp.where(settled, activity, jax.lax.stop_gradient(activity))
        else:
            activity = clm.solve(f, layers, key, strengths=strengths, solver=solver).activity
            settled = jnp.array(True)
        shares = _shares(activity, example)
        loss = _cross_entropy(shares, example, pairs, balanced)
        return Report(loss, ~settled, *_faults(shares, example, pairs, signed))

    runs = jax.lax.map(one_run, jax.random.split(key, training.runs))
    report = jax.tree.map(lambda each: each.mean(dtype=float), runs)
    table = coefficients.reshape(pairs.terms.shape[:2]) / margin
    values = jnp.einsum("bt,btp->bp", table, pairs.terms, precision="highest")
    loss = report.loss + _merge_loss(values, example, pairs, signed)
    return dataclasses.replace(report, loss=loss)


def readout_loss(
    coefficients: Float[Array, " k"],
    example: Example,
    key: PRNGKeyArray,
    training: Training | None = None,
    *,
    across: ArrayLike = 1.0,
    margin: ArrayLike = 1.0,
    implicit: bool = False,
) -> tuple[Float[Array, ""], Report]:
    """A loss for the CLM followed by the merge, summed over the pairs; and a report on its runs.

    It is `grouping_loss`, balanced between pairs within and across groups and averaged over the
    runs of `training`, plus a logistic loss on the signs of f that the merge reads. `across`
    tilts the balance. With `implicit` the gradient is that of each run's fixed point; a run that
    reaches none gives none.
    """
    options = jnp.asarray(across, float), jnp.asarray(margin, float), implicit
    report = _readout_loss(coefficients, example, key, training or Training(), *options)
    report.warn()
    return report.loss, report
