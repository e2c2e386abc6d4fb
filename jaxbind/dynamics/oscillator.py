"""The oscillator network with biased competition of Raiko and Valpola: objects take turns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbind._checks import check_count, check_finite, check_shape, known
from jaxbind.dynamics import driver

__all__ = ["Constants", "Network", "Signals", "factorise", "focus", "run", "step"]


class Constants(eqx.Module):
    """Table 1 of the paper, under its names."""

    alpha1: ArrayLike = 0.4
    alpha2: ArrayLike = 0.05
    alpha3: ArrayLike = 0.01
    beta1: ArrayLike = 0.2
    beta2: ArrayLike = 0.2
    gamma: ArrayLike = 0.05
    delta: ArrayLike = 0.3
    epsilon1: ArrayLike = 0.01
    epsilon2: ArrayLike = 0.01
    zeta1: ArrayLike = 0.4
    zeta2: ArrayLike = 0.12
    eta1: ArrayLike = 0.09
    eta2: ArrayLike = 0.09
    theta: ArrayLike = 0.02
    kappa: ArrayLike = 0.7


class Network(eqx.Module):
    """Sparse weights W between neurons, which are numbered area by area.

    Attributes:
        sources: for each neuron, those that support it.
        weights: of these, with 0 as padding.
        area_size: |a| of equation (7), which counts skipped neurons too.
        present: false for a place that holds no neuron.
    """

    sources: Int[Array, "areas neurons links"]
    weights: Float[Array, "areas neurons links"]
    area_size: ArrayLike
    present: Bool[Array, "areas neurons"]

    @classmethod
    def from_dense(cls, matrix: ArrayLike, areas: int) -> "Network":
        """Keep the entries above 0 of an n × n matrix. Not for use under `jit`."""
        dense = np.asarray(matrix, np.float32)
        check_count(areas, "areas")
        if dense.ndim != 2 or not 0 < len(dense) == dense.shape[1] or len(dense) % areas:
            raise ValueError(f"the matrix must be n × n for {areas} equal areas, not {dense.shape}")
        if not (np.isfinite(dense) & (dense >= 0)).all():
            raise ValueError("the weights must be finite and not negative")
        sources = np.argsort(-dense, 1)[:, : max(1, (dense > 0).sum(1).max())]
        shape = areas, len(dense) // areas, sources.shape[1]
        weights = np.take_along_axis(dense, sources, 1)
        sources, weights = (jnp.asarray(table.reshape(shape)) for table in (sources, weights))
        return cls(sources, weights, jnp.array(shape[1]), jnp.ones(shape[:2], bool))

    def support(self, activity: Float[Array, "areas neurons"]) -> Float[Array, "areas neurons"]:
        """Equation (8)."""
        return jnp.sum(self.weights * jnp.ravel(activity).at[self.sources].get(mode="clip"), -1)

    def to_dense(self) -> Float[Array, "n n"]:
        n = self.present.size
        sources, weights = self.sources.reshape(n, -1), self.weights.reshape(n, -1)
        return jnp.zeros((n, n)).at[jnp.arange(n)[:, None], sources].add(weights)


class Signals(NamedTuple):
    activity: Float[Array, "*steps areas neurons"]  # x
    inhibition: Float[Array, "*steps areas neurons"]  # y
    gain: Float[Array, "*steps areas neurons"]  # g


def step(
    network: Network,
    c: Constants,
    signals: Signals,
    inputs: Float[Array, "areas neurons"],
    noise: Float[Array, "2 areas neurons"],
    bias: ArrayLike = 0.0,
    cue: ArrayLike = 0.0,
) -> Signals:
    """Equations (5)–(8), with `bias` added to the lateral support v, and `cue` to γ."""
    (x, y, g), u = signals, inputs
    v = network.support(x) + bias
    area_x, area_y = x.sum(1, keepdims=True), y.sum(1, keepdims=True)
    g = (1 - c.alpha3) * g + c.alpha3 * ((1 - c.kappa) * x + c.kappa * area_x / network.area_size)
    excited = (1 - c.alpha1) * x - c.beta1 * y + (c.zeta1 * v + c.gamma + cue) * u - c.eta1 * area_x
    tired = (1 - c.alpha2) * y + c.beta2 * x + c.zeta2 * v * u - c.eta2 * area_y - c.theta * area_x
    return Signals(
        jnp.where(network.present, jax.nn.relu(excited + c.epsilon1 * noise[0]) / (g + c.delta), 0),
        jnp.where(network.present, jax.nn.relu(tired + c.epsilon2 * noise[1]), 0),
        jnp.asarray(g),
    )


@eqx.filter_jit
def _run(
    network: Network,
    inputs: Array,
    key: Array,
    constants: Constants,
    steps: int,
    bias: Array,
    cue: Array,
) -> Signals:
    noise = jax.random.normal(key, (steps, 2, *inputs.shape))

    def advance(signals: Signals, t: Array) -> Signals:
        outside = bias[t] if bias.ndim == 3 else bias
        return step(network, constants, signals, inputs, noise[t], outside, cue)

    start = Signals(*jnp.zeros((3, *inputs.shape)))
    return driver.run(advance, start, steps, record=lambda signals: signals).trajectory


def run(
    network: Network,
    inputs: Float[ArrayLike, "areas neurons"],
    key: PRNGKeyArray,
    *,
    constants: Constants | None = None,
    steps: int = 300,
    bias: ArrayLike = 0.0,
    cue: ArrayLike = 0.0,
) -> Signals:
    """The signals after each step, from rest. Can be jitted, vmapped and differentiated.

    Args:
        network: the lateral weights.
        inputs: the bottom-up input u.
        key: seeds the noise of equation (9).
        constants: Table 1 by default.
        steps: how many.
        bias: lateral support from outside; for each neuron, or for each step too.
        cue: top-down excitation of each neuron, in so far as it has input (ours). Support would
            not do as a cue, since it also feeds the neuron's inhibition.
    """
    check_shape(inputs, network.present.shape, "inputs")
    check_finite(inputs, "inputs")
    if np.shape(bias) not in ((), np.shape(inputs), (steps, *np.shape(inputs))):
        raise ValueError(f"bias must be a number, or shaped like inputs, not {np.shape(bias)}")
    if np.ndim(cue):
        check_shape(cue, network.present.shape, "cue")
    traced = jax.tree.map(lambda value: jnp.asarray(value, float), constants or Constants())
    return _run(
        network, jnp.asarray(inputs, float), key, traced, steps, jnp.asarray(bias), jnp.asarray(cue)
    )


def focus(
    network: Network, inputs: Float[Array, "areas neurons"], most: int
) -> tuple[Network, Int[Array, "areas most"]]:
    """The network of the neurons with input, at `most` so many an area, and which they are (ours).

    Run it on `jnp.take_along_axis(inputs, which, 1)`. The others stay silent but for noise, so
    without noise the result is the same.
    """
    values, (areas, size) = known(inputs), inputs.shape
    if not 1 <= most <= size:
        raise ValueError(f"most must be from 1 to an area's {size} neurons, not {most}")
    if values is not None and (values > 0).sum(1).max() > most:
        raise ValueError(f"an area has {(values > 0).sum(1).max()} neurons with input, over {most}")
    strongest, which = jax.lax.top_k(inputs, most)
    rows, present = jnp.arange(areas)[:, None], strongest > 0
    places = jnp.where(present, jnp.arange(areas * most).reshape(areas, most), -1)
    sources = jnp.full((areas, size), -1).at[rows, which].set(places).ravel()
    sources = sources[network.sources[rows, which]]
    weights = jnp.where((sources >= 0) & present[..., None], network.weights[rows, which], 0)
    weights, kept = jax.lax.top_k(weights, min(areas * most, weights.shape[2]))
    sources = jnp.maximum(jnp.take_along_axis(sources, kept, 2), 0)
    return Network(sources, weights, network.area_size, present), which


def factorise(
    activity: Float[Array, "steps n"], objects: int, rounds: int = 40
) -> tuple[Float[Array, "steps objects"], Float[Array, "objects n"]]:
    """Non-negative matrix factorisation: when each object is active, and its neurons.

    Hierarchical least squares, begun from the moments least like each other.
    """
    check_count(objects, "objects")

    def least_like(rest: Array, _: None) -> tuple[Array, Array]:
        moment = jnp.sum(rest**2, 1).argmax()
        unit = rest[moment] / (jnp.linalg.norm(rest[moment]) + 1e-12)
        return rest - (rest @ unit)[:, None] * unit[None], activity[moment]

    def improve(factor: Array, other: Array, data: Array) -> Array:
        gram, target = other @ other.T, other @ data
        for k in range(objects):
            change = (target[k] - gram[k] @ factor) / (gram[k, k] + 1e-12)
            factor = factor.at[k].set(jax.nn.relu(factor[k] + change))
        return factor

    def alternate(factors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        times = improve(*factors, activity.T)
        return (times, improve(factors[1], times, activity)), None

    parts = jax.lax.scan(least_like, activity, length=objects)[1]
    start = jnp.zeros((objects, len(activity))), parts
    times, parts = jax.lax.scan(alternate, start, length=rounds)[0]
    size = jnp.sqrt(jnp.mean(times**2, 1, keepdims=True)) + 1e-12
    return (times / size).T, parts * size
