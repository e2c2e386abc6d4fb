"""What the gradient learners minimise on one example."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind.dynamics import clm
from jaxbind.dynamics.driver import run
from jaxbind.dynamics.solvers import MeanField, Network, State
from jaxbind.interactions import Interaction
from jaxbind.learning.conditions import Conditions, Example, PairConditions

__all__ = ["fixed_point", "grouping_loss", "hinge_loss"]

_FLOOR = 0.01  # of a probability: bounds the pull of one mislabelled feature


def hinge_loss(
    coefficients: Float[Array, " k"], example: Example, conditions: Conditions, margin: ArrayLike
) -> Float[Array, ""]:
    """Σ w max(0, Z c + κ). Unlike QCO's cost it lets a condition hold by more than the margin."""
    rows = conditions(example)
    return jnp.sum(rows.weights * jax.nn.relu(rows.values(coefficients) + margin))


def grouping_loss(
    activity: Float[Array, "n layers"], example: Example, across: ArrayLike = 1.0
) -> Float[Array, ""]:
    """Summed cross-entropy of sharing a layer, over the pairs that interact, and of being ground.

    It does not depend on which layer a group is in. Pairs across groups weigh `across`.
    """

    def surprise(chance: Array, signed: Array) -> Array:
        right = jnp.where(signed > 0, chance, 1 - chance)
        return -jnp.sum(jnp.abs(signed) * jnp.log(_FLOOR + (1 - _FLOOR) * right))

    shares = activity / jnp.where(example.strengths > 0, example.strengths, 1)[:, None]
    pairs = example.basis.pairs()
    groups = shares[:, int(example.ground) :]
    together = jnp.sum(groups[pairs.first] * groups[pairs.second], -1)
    loss = surprise(together, PairConditions(across).signed_weights(example, pairs))
    if not example.ground:
        return loss
    signed = jnp.where(example.labels == 0, 1, -1) * jnp.where(example.labels >= 0, 1, 0)
    # A feature is in many pairs, yet has one choice of ground: weigh the two alike.
    per_feature = max(1, pairs.first.size // len(shares))
    return loss + per_feature * surprise(shares[:, 0], signed * example.weights)


def _update(activity: Array, parts: tuple[Interaction, Array, MeanField], key: Array) -> Array:
    interaction, strengths, solver = parts
    network = Network(interaction, strengths, interaction.magnitude(), None, key)
    return solver.step(network, State(activity, activity), jnp.zeros((1, 1)), jnp.zeros((), int))


@eqx.filter_custom_vjp
def _settled(parts: tuple[Interaction, Array, MeanField], activity: Array, key: Array) -> Array:
    return activity


@_settled.def_fwd
def _settled_forward(_: object, parts: tuple, activity: Array, key: Array) -> tuple[Array, None]:
    return activity, None


@_settled.def_bwd
def _settled_backward(
    _: None, cotangent: Array, __: object, parts: tuple, activity: Array, key: Array
) -> tuple:
    update = functools.partial(_update, key=key)
    through_state = jax.vjp(lambda x: update(x, parts), activity)[1]
    # (1 − ∂update/∂x)⁻ᵀ as a series, which converges as fast as the dynamics did.
    adjoint = run(lambda u, _: cotangent + through_state(u)[0], cotangent, parts[2].steps).state
    return eqx.filter_vjp(lambda parts: update(activity, parts), parts)[1](adjoint)[0]


def fixed_point(
    interaction: Interaction,
    layers: int,
    key: PRNGKeyArray,
    *,
    strengths: ArrayLike = 1.0,
    solver: MeanField,
) -> Float[Array, "n layers"]:
    """The activity that `solver` ends in, with the gradient of a fixed point.

    Memory does not grow with the steps. The gradient is right in so far as the run converged.
    """
    strengths = jnp.broadcast_to(jnp.asarray(strengths, float), interaction.size)
    parts = interaction, strengths, solver
    arrays, rest = eqx.partition(parts, eqx.is_array)
    interaction, strengths, solver = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    end = clm.solve(interaction, layers, key, strengths=strengths, solver=solver)
    return _settled(parts, end.activity, key)
