"""The competitive layer model (CLM): features that support each other end in one layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbind._checks import check_count, check_shape, known, per_feature
from jaxbind._fusion import once
from jaxbind.dynamics.driver import run
from jaxbind.dynamics.groups import Groups, merge, split
from jaxbind.dynamics.solvers import (
    Annealing,
    Asynchronous,
    LinearThreshold,
    MeanField,
    Network,
    Projected,
    Solver,
    State,
)
from jaxbind.dynamics.spectrum import largest_eigenvalue
from jaxbind.interactions import Interaction
from jaxbind.interactions.operators import check_interaction, floats

__all__ = [
    "Annealing",
    "Asynchronous",
    "Groups",
    "LinearThreshold",
    "MeanField",
    "Projected",
    "Result",
    "consistent",
    "energy",
    "merge",
    "solve",
    "split",
]


class Result(eqx.Module):
    """The end of a run. `converged` is false if it stopped at the step limit."""

    activity: Float[Array, "*batch n layers"]
    energy: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]
    trajectory: Float[Array, "*batch steps n layers"] | None

    @property
    def labels(self) -> Int[Array, "*batch n"]:
        """Each feature's most active layer, or −1 if its column is silent."""
        return jnp.where(self.activity.max(-1) > 0, self.activity.argmax(-1), -1)


def _as_activity(activity: ArrayLike, interaction: Interaction) -> Float[Array, "n layers"]:
    check_interaction(interaction)
    values = jnp.asarray(activity, float)
    if values.ndim != 2 or len(values) != interaction.size:
        raise ValueError(f"activity must be ({interaction.size}, layers), not {values.shape}")
    return values


def energy(
    interaction: Interaction,
    activity: Float[Array, "n layers"],
    strengths: ArrayLike = 1.0,
    coupling: ArrayLike | None = None,
) -> Float[Array, ""]:
    """J/2 Σ (Σ x − h)² − 1/2 Σ f x x′, or without `coupling` the lateral term alone.

    Ontrup's slides print a plus before the lateral term; the dynamics descend the minus.
    """
    activity = _as_activity(activity, interaction)
    lateral = -jnp.sum(activity * interaction.apply(activity)) / 2
    if coupling is None:
        return lateral
    return lateral + coupling * jnp.sum((activity.sum(1) - strengths) ** 2) / 2


def consistent(
    interaction: Interaction, activity: Float[Array, "n layers"], margin: ArrayLike = 0.0
) -> Bool[Array, " n"]:
    """Whether each feature's layer supports it more than every other does, by over `margin`.

    These are the consistency conditions, equation (2) of Wersing 2002. Silent columns pass.
    """
    activity = _as_activity(activity, interaction)
    support = interaction.apply(activity)
    own = jax.nn.one_hot(activity.argmax(1), activity.shape[1], dtype=bool)
    lead = jnp.where(own, support, 0).sum(1) - jnp.where(own, -jnp.inf, support).max(1)
    return (lead > margin) | (activity.max(1) == 0)


def _excitation(interaction: Interaction, layers: int) -> Float[Array, "n layers"]:
    """A bound on each neuron's summed positive interactions."""
    totals = interaction.apply(jnp.ones((interaction.size, layers)))
    # Fused with this, a maximum comes out as −∞ for a large matrix on a CPU (JAX 0.10.2).
    return once(lambda: (interaction.magnitude()[:, None] + totals) / 2)


def _check_coupling(interaction: Interaction, layers: int, coupling: ArrayLike) -> None:
    bound = _excitation(interaction, layers)
    worst = interaction.row(*jnp.divmod(bound.argmax(), layers), layers)
    given, needed = known(coupling), known(jax.nn.relu(worst).sum())
    if given is not None and needed is not None and not given > needed:
        raise ValueError(
            f"the coupling J = {given:g} is too small: activity can diverge unless it exceeds "
            f"each feature's summed positive interactions. Use more than {float(bound.max()):.4g}"
        )


def _per_neuron(value: ArrayLike | None, size: int, layers: int, name: str) -> Array | None:
    if value is None:
        return None
    check_shape(value, (size, layers), name)
    return floats(value, name)


def initial_activity(
    key: PRNGKeyArray, strengths: Float[Array, " n"], layers: int
) -> Float[Array, "n layers"]:
    """h / L in each layer, with a little noise to break the symmetry."""
    shares = jax.random.uniform(key, (len(strengths), layers), minval=0.8, maxval=1.2)
    return strengths[:, None] * shares / shares.sum(1, keepdims=True)


@eqx.filter_jit
def _solve(
    interaction: Interaction,
    layers: int,
    key: PRNGKeyArray,
    strengths: Array,
    solver: Solver,
    start: Array | None,
    bias: Array | None,
    trajectory: bool,
) -> Result:
    solver, coupling = solver.adapted(interaction, strengths, layers), None
    if isinstance(solver, LinearThreshold | Asynchronous):
        coupling = solver.coupling
        if coupling is None:
            coupling = 2 * _excitation(interaction, layers).max() + 1e-6
        coupling = jnp.asarray(coupling, float)
    start_key, inhibition_key, run_key = jax.random.split(key, 3)
    network = Network(interaction, strengths, interaction.magnitude(), coupling, run_key, bias)
    annealing = solver.annealing or Annealing(start=0.0, scale=0.0)
    scale = annealing.scale
    if scale is None:
        # A setting of the search, not a part of the model: no gradient flows through it.
        scale = jax.nn.relu(largest_eigenvalue(jax.lax.stop_gradient(interaction), layers))
    # Under equal inhibition two layers can become equal to the last bit, and then never part.
    uneven = jax.random.uniform(inhibition_key, (len(strengths), layers), minval=0.99, maxval=1.01)
    scale = jnp.broadcast_to(scale, strengths.shape)[:, None] * uneven

    def step(state: State, t: Array) -> State:
        inhibition = scale * annealing(t / solver.steps)
        return State(solver.step(network, state, inhibition, t), state.activity)

    def settled(before: State, after: State, t: Array) -> Array:
        still = jnp.abs(after.activity - before.activity) <= solver.tolerance * strengths.max()
        return still.all() & (annealing((t - 1) / solver.steps) == 0)

    x = initial_activity(start_key, strengths, layers) if start is None else start
    record = (lambda state: state.activity) if trajectory else None
    end = run(step, State(x, x), solver.steps, settled=settled, record=record)
    x = end.state.activity
    final = energy(interaction, x, strengths, coupling) - (0 if bias is None else jnp.sum(bias * x))
    return Result(x, final, end.converged, end.steps, end.trajectory)


def solve(
    interaction: Interaction,
    layers: int,
    key: PRNGKeyArray,
    *,
    strengths: ArrayLike = 1.0,
    solver: Solver | None = None,
    start: Float[ArrayLike, "n layers"] | None = None,
    bias: Float[ArrayLike, "n layers"] | None = None,
    trajectory: bool = False,
) -> Result:
    """Group the features into at most `layers` groups. Can be jitted, vmapped and differentiated.

    Args:
        interaction: the compatibilities f. Wrap it in `WithGround` for a ground layer.
        layers: L. Layers that no group needs stay empty.
        key: seeds the initial noise, and the order of asynchronous updates.
        strengths: the input h, for all features or for each; 0 leaves a feature out.
        solver: `Projected()` by default; or `LinearThreshold`, `Asynchronous`, `MeanField`.
        start: an activity to go on from.
        bias: an outside support for each neuron (ours), which adds −Σ bias x to the energy.
        trajectory: keep the activity of every step.
    """
    check_interaction(interaction)
    check_count(layers, "layers")
    strengths = per_feature(strengths, interaction.size, "strengths")
    start = _per_neuron(start, interaction.size, layers, "start")
    bias = _per_neuron(bias, interaction.size, layers, "bias")
    if isinstance(solver, LinearThreshold | Asynchronous) and solver.coupling is not None:
        _check_coupling(interaction, layers, solver.coupling)
    solver = solver or Projected()
    return _solve(interaction, layers, key, strengths, solver, start, bias, trajectory)
