"""The gradient of a fixed point of the mean-field dynamics, by the implicit function theorem."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxbind._checks import known, per_feature, warn
from jaxbind.dynamics import clm
from jaxbind.dynamics.driver import run
from jaxbind.dynamics.solvers import MeanField, Network, State
from jaxbind.interactions import Interaction

_Parts = tuple[Interaction, Array, MeanField]  # with the strengths


def _update(activity: Array, parts: _Parts, key: Array) -> Array:
    interaction, strengths, solver = parts
    network = Network(interaction, strengths, interaction.magnitude(), None, key)
    return solver.step(network, State(activity, activity), jnp.zeros((1, 1)), jnp.zeros((), int))


@eqx.filter_custom_vjp
def _settled(parts: _Parts, activity: Array, key: Array) -> Array:
    return activity


@_settled.def_fwd
def _settled_forward(_: object, parts: tuple, activity: Array, key: Array) -> tuple[Array, None]:
    return activity, None


@_settled.def_bwd
def _settled_backward(
    _: None, cotangent: Array, __: object, parts: tuple, activity: Array, key: Array
) -> tuple:
    solver, through_state = parts[2], jax.vjp(lambda x: _update(x, parts, key), activity)[1]

    def still(before: Array, after: Array, _: Array) -> Array:
        return jnp.abs(after - before).max() <= solver.tolerance * jnp.abs(after).max()

    # (1 − ∂update/∂x)⁻ᵀ as a series, which converges as fast as the dynamics did.
    series = run(
        lambda u, _: cotangent + through_state(u)[0], cotangent, solver.steps, settled=still
    )
    return eqx.filter_vjp(lambda parts: _update(activity, parts, key), parts)[1](series.state)[0]


def settle(
    interaction: Interaction, layers: int, key: PRNGKeyArray, strengths: Array, solver: MeanField
) -> tuple[Float[Array, "n layers"], Bool[Array, ""]]:
    """The last activity, with the gradient of a fixed point, and whether it is one."""
    parts = interaction, strengths, solver.adapted(interaction, strengths, layers)
    arrays, rest = eqx.partition(parts, eqx.is_array)
    interaction, strengths, solver = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    end = clm.solve(interaction, layers, key, strengths=strengths, solver=solver)
    return _settled(parts, end.activity, key), end.converged


def fixed_point(
    interaction: Interaction,
    layers: int,
    key: PRNGKeyArray,
    *,
    strengths: ArrayLike = 1.0,
    solver: MeanField,
) -> Float[Array, "n layers"]:
    """The activity that `solver` ends in, with the gradient of a fixed point.

    Memory does not grow with the steps. The gradient is right only if the run converged: outside
    `jit` a warning says if it did not, and inside `readout_loss` reports it.
    """
    strengths = per_feature(strengths, interaction.size, "strengths")
    activity, converged = settle(interaction, layers, key, strengths, solver)
    if known(converged) is not None and not converged:
        warn(
            f"the dynamics did not reach a fixed point in {solver.steps} steps, so its gradient is "
            "wrong; give the solver more steps, more damping or a wider tolerance"
        )
    return activity
