"""Four ways to run the competitive layer model. Each is its settings and a `step`."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind._checks import check_count, check_finite, check_positive, known
from jaxbind._fusion import once
from jaxbind.dynamics.spectrum import extremes
from jaxbind.interactions import Interaction


class Annealing(eqx.Module):
    """A self-inhibition that falls linearly to 0 over the first `share` of the steps.

    It starts at `start` times `scale`. The default scale, the interaction's largest eigenvalue,
    is where groups begin to form; it may also be given, for all features or for each.
    Annealing is not in the papers that we follow.
    """

    start: ArrayLike = 1.0
    share: ArrayLike = 0.7
    scale: ArrayLike | None = None

    def __check_init__(self) -> None:
        check_finite(self.start, "Annealing.start")
        check_positive(self.share, "Annealing.share")

    def __call__(self, progress: Array) -> Float[Array, ""]:
        """The multiple of `scale` after the fraction `progress` of the steps."""
        return jnp.maximum(1 - progress / self.share, 0) * self.start


class Network(NamedTuple):
    """What stays the same through a run."""

    interaction: Interaction
    strengths: Float[Array, " n"]  # h
    magnitude: Float[Array, " n"]
    coupling: Float[Array, ""] | None  # J; None stands for the limit of large J
    key: PRNGKeyArray
    bias: Float[Array, "n layers"] | None = None

    def support(self, activity: Array, inhibition: Array) -> Array:
        """What each neuron gets from its layer and its bias, less its self-inhibition."""
        lateral = self.interaction.apply(activity) - inhibition * activity
        return lateral if self.bias is None else lateral + self.bias


class State(NamedTuple):
    activity: Float[Array, "n layers"]  # x
    previous: Float[Array, "n layers"]


def _planes(values: Float[Array, "n layers"]) -> list[Array]:
    """On a CPU, adding these is ten times faster than a sum over the short last axis."""
    return [values[:, layer] for layer in range(values.shape[1])]


def _below_top(values: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
    top = once(lambda: functools.reduce(jnp.maximum, _planes(jax.lax.stop_gradient(values))))
    return values - top[:, None]


def project(
    values: Float[Array, "n layers"], totals: Float[Array, " n"]
) -> Float[Array, "n layers"]:
    """The nearest non-negative rows that sum to `totals`, by Michelot's iteration."""

    def raised(values: Array, totals: Array, level: Array) -> Array:
        planes = _planes(values)
        excess = sum(jnp.where(plane >= level, plane, 0.0) for plane in planes) - totals
        return excess / sum(jnp.where(plane >= level, 1.0, 0.0) for plane in planes)

    values = _below_top(values)
    fixed = jax.lax.stop_gradient((values, totals))

    def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level = jnp.clip(raised(*fixed, carry[0]), carry[0], 0)
        return level, jnp.any(level > carry[0] + 1e-6 * fixed[1])

    level, _ = jax.lax.while_loop(lambda carry: carry[1], climb, (-fixed[1], jnp.array(True)))
    # The loop only finds the active layers; this last step carries the gradient.
    return jax.nn.relu(values - raised(values, totals, level)[:, None])


class Solver(eqx.Module):
    """Settings of one kind of dynamics. A run takes `steps` at the most, and ends sooner once
    annealing is over and a block of steps moves no activity by more than `tolerance` × h."""

    steps: eqx.AbstractVar[int]
    annealing: eqx.AbstractVar[Annealing | None]
    tolerance: eqx.AbstractVar[ArrayLike]

    def __check_init__(self) -> None:
        check_count(self.steps, "steps")

    @abc.abstractmethod
    def step(self, network: Network, state: State, inhibition: Array, t: Array) -> Array:
        """The next activity, under each neuron's self-inhibition at step `t`."""

    def adapted(
        self, interaction: Interaction, strengths: Float[Array, " n"], layers: int
    ) -> "Solver":
        """The solver for one problem, if any of its settings follow the problem."""
        return self


class Projected(Solver):
    """The fast solver (ours). For large J a column sums to h, so we descend the energy on that
    simplex: gradient steps with momentum, each column's scaled by its summed |f|."""

    steps: int = eqx.field(static=True, default=200)
    annealing: Annealing | None = Annealing()
    tolerance: ArrayLike = 1e-4
    momentum: ArrayLike = 0.6

    def step(self, network: Network, state: State, inhibition: Array, t: Array) -> Array:
        x = state.activity
        force = network.support(x, inhibition)
        rate = 1 / (network.magnitude[:, None] + inhibition[:, :1] + 1e-12)
        moved = x + self.momentum * (x - state.previous) + rate * force
        return project(moved, network.strengths)


class MeanField(Solver):
    """Columns as softmaxes of their support at a `temperature` above zero (ours).

    Its gradients are useful in a band below the critical temperature, λmax / L, where groups begin
    to form. If `relative`, the temperature is a multiple of that, so that the scale of f does not
    matter, and the damping rises where inhibition would make the columns swing.
    """

    temperature: ArrayLike = 1.0
    steps: int = eqx.field(static=True, default=40)
    annealing: Annealing | None = None
    tolerance: ArrayLike = 1e-5
    damping: ArrayLike = 0.3
    relative: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_positive(self.temperature, "the temperature")
        if (damping := known(self.damping)) is not None and not (damping <= 1).all():
            raise ValueError(f"the damping must be at most 1, not {damping}")

    def adapted(
        self, interaction: Interaction, strengths: Float[Array, " n"], layers: int
    ) -> "MeanField":
        if not self.relative:
            return self
        lowest, highest = extremes(interaction, strengths, layers)
        # Where nothing attracts there is no critical temperature; inhibition then sets the scale.
        scale = jnp.maximum(highest, -0.1 * lowest)
        temperature = self.temperature * jnp.where(scale > 0, scale, 1) / layers
        # Near the uniform state an undamped step turns the lowest mode into −swing times itself.
        swing = jax.lax.stop_gradient(jax.nn.relu(-lowest) / (layers * temperature))
        damping = jnp.maximum(self.damping, (swing - 0.5) / (swing + 1))
        return dataclasses.replace(self, temperature=temperature, damping=damping, relative=False)

    def step(self, network: Network, state: State, inhibition: Array, t: Array) -> Array:
        x = state.activity
        support = network.support(x, inhibition)
        odds = jnp.exp(_below_top(support / self.temperature))
        target = odds * (network.strengths / sum(_planes(odds)))[:, None]
        return target + (x - target) * self.damping


class LinearThreshold(Solver):
    """Euler steps of equation (1) of Wersing 2002, with the vertical coupling J = `coupling`.

    As printed, (1) settles at (Jh + Fx) / (J + 1). We add x inside σ, which gives the
    h + Fx / J of Ontrup's slides. J defaults to twice the bound below which activity may diverge.
    """

    coupling: ArrayLike | None = None
    steps: int = eqx.field(static=True, default=20_000)
    annealing: Annealing | None = None
    tolerance: ArrayLike = 1e-6

    def step(self, network: Network, state: State, inhibition: Array, t: Array) -> Array:
        x, coupling = state.activity, jnp.asarray(network.coupling)
        vertical = coupling * (network.strengths[:, None] - x.sum(1, keepdims=True))
        lateral = network.support(x, inhibition)
        # Short enough for the energy to fall at every step.
        dt = 1 / (1 + coupling * x.shape[1] + network.magnitude.max() + inhibition.max())
        return x + dt * (jax.nn.relu(vertical + lateral + x) - x)


class Asynchronous(Solver):
    """The update of Ontrup's slides: a step sets N × L random neurons, one by one, to their
    best value. The divisor is J − f_rr, where the slides print J − f_rr′."""

    coupling: ArrayLike | None = None
    steps: int = eqx.field(static=True, default=500)
    annealing: Annealing | None = None
    tolerance: ArrayLike = 1e-5

    def step(self, network: Network, state: State, inhibition: Array, t: Array) -> Array:
        (n, layers), coupling = state.activity.shape, jnp.asarray(network.coupling)

        def update(x: Array, neuron: Array) -> tuple[Array, None]:
            r, layer = jnp.divmod(neuron, layers)
            row, own = network.interaction.row(r, layer, layers), x[layer, r]
            vertical = coupling * (network.strengths[r] - x[:, r].sum() + own)
            lateral = jnp.sum(row * x[layer]) - row[r] * own
            lateral += 0 if network.bias is None else network.bias[r, layer]
            best = (vertical + lateral) / (coupling - row[r] + inhibition[r, layer])
            return x.at[layer, r].set(jax.nn.relu(best)), None

        key = jax.random.fold_in(network.key, t)
        neurons = jax.random.randint(key, (n * layers,), 0, n * layers)
        return jax.lax.scan(update, state.activity.T, neurons)[0].T
