"""The macrocolumn network of Lessmann and Würtz: each pixel's minicolumns decide on one winner."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind._checks import check_finite
from jaxbind._fusion import once
from jaxbind.dynamics import driver

__all__ = ["Constants", "lateral_input", "run", "step"]

_STEP_TIME = 5  # units of time in one of `Constants.steps`
_BAND = 16  # rows


class Constants(eqx.Module):
    """The paper gives none of these values; they are ours. A step lasts five units of time.

    Args:
        rate: a.
        kappa: κ, the weight of lateral input.
        noise: η. Its Gaussian is drawn anew for each step.
        first_nu: ν at the first step. It rises linearly.
        last_nu: ν at the last. A lone winner settles at 1 − ν, and must pass Θu = 0.4 to be
            learned from, so this lies between 0.5 and 0.6.
        steps: how many.
        ticks: Euler steps in half a step. With fewer than a, the run stays stable but lags
            behind the equation.
    """

    rate: ArrayLike = 8.0
    kappa: ArrayLike = 5.0
    noise: ArrayLike = 0.002
    first_nu: ArrayLike = 0.48
    last_nu: ArrayLike = 0.59
    steps: int = eqx.field(static=True, default=10)
    ticks: int = eqx.field(static=True, default=8)


def _correlate(
    weights: Float[Array, "side side k k"], planes: Float[Array, "k h w"]
) -> Float[Array, "k h w"]:
    """One matrix product for each band of rows, which then fits a CPU's cache. Inside `scan`,
    a convolution and its gradient are many times slower."""
    side, (k, h, w) = len(weights), planes.shape
    reach, height = side // 2, min(h, _BAND)
    padded = jnp.pad(planes, ((0, 0), (reach, reach + -h % height), (reach, reach)))
    matrix = weights.transpose(1, 3, 0, 2).reshape(side * k, side * k)

    def band(first_row: Array) -> Array:
        seen = jax.lax.dynamic_slice_in_dim(padded, first_row, height + 2 * reach, 1)
        shifted = once(lambda: jnp.concatenate([seen[:, y : y + height] for y in range(side)]))
        parts = (matrix @ shifted.reshape(side * k, -1)).reshape(side, k, height, -1)
        return jnp.asarray(sum(parts[x, :, :, x : x + w] for x in range(side)))

    bands = jax.lax.map(band, jnp.arange(0, h, height))
    return bands.swapaxes(0, 1).reshape(k, -1, w)[:, :h]


def lateral_input(
    weights: Float[Array, "side side k k"], activity: Float[Array, "h w k"]
) -> Float[Array, "h w k"]:
    """Σ R p, where `weights[y, x, j, i]` leads from minicolumn j at that place around a pixel to
    its minicolumn i."""
    return jnp.moveaxis(_correlate(weights, jnp.moveaxis(activity, 2, 0)), 0, 2)


def step(
    activity: Float[Array, "*columns k"], nu: ArrayLike, rate: ArrayLike, drive: ArrayLike = 0.0
) -> Float[Array, "*columns k"]:
    """A coarse step toward the fixed points of dp/dt = a p (p − ν max p − p²) + drive.

    The terms that lower p act on its next value, so it is stable from any start. It is slower
    than the equation and may pick another winner; `run` follows the equation itself.
    """
    p = activity
    planes = [p[..., k] for k in range(p.shape[-1])]
    top = once(lambda: jax.tree.reduce(jnp.maximum, planes))[..., None]
    return jax.nn.relu(p + rate * p**2 + drive) / (1 + rate * (nu * top + p**2))


class _State(NamedTuple):
    """Minicolumns come first here: on a CPU a maximum over a short last axis is slow."""

    activity: Float[Array, "minicolumns h w"]
    lateral: Float[Array, "minicolumns h w"]  # κ Σ R p, at the time before
    noise: Float[Array, "minicolumns h w"]  # η σ


@functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
def _tick(p: Array, nu: Array, rate: Array, drive: Array, dt: Array) -> Array:
    """One Euler step of equation (2). No activity falls below 0."""
    top = once(lambda: functools.reduce(jnp.maximum, list(p)))[None]
    change = rate * p * (p - nu * top - p**2) + drive
    # A column too stiff for `dt` takes a shorter step, and so lags where it would diverge.
    stiffness = rate * top * jnp.maximum(3 * top - 1, 0.5)
    dt = dt / jnp.maximum(dt * stiffness / 1.8, 1)
    return jax.nn.relu(p + dt * change)


def _times(steps: int) -> Float[np.ndarray, " times"]:
    """Each half of a step, but ever finer toward the start: a background of 10 halves in 0.002."""
    first_step = np.geomspace(0.001, _STEP_TIME, 22)
    halves = np.linspace(_STEP_TIME, steps * _STEP_TIME, 2 * steps - 1)
    return np.concatenate([[0], first_step, halves[1:]])


@eqx.filter_jit
def _run(start: Array, weights: Array | None, key: Array, c: Constants) -> Array:
    """The lateral input is costly and changes slowly. So it is computed once in each span between
    two of the `_times`, and extended along its slope through the ticks of that span."""
    planes, duration = jnp.moveaxis(start, 2, 0), c.steps * _STEP_TIME
    times = _times(c.steps)
    spans = jnp.asarray(np.diff(times, prepend=-1), float)
    times = jnp.asarray(times, float)

    def noise_at(time: Array) -> Array:
        drawing = jax.random.fold_in(key, time.astype(int))
        return jax.random.normal(drawing, planes.shape) * c.noise

    def lateral_of(p: Array) -> Array:
        if weights is None:
            return jnp.zeros_like(p)
        k = weights.shape[2]
        return jnp.pad(c.kappa * _correlate(weights, p[:k]), ((0, len(p) - k), (0, 0), (0, 0)))

    def advance(state: _State, n: Array) -> _State:
        lateral = once(lambda: lateral_of(state.activity))
        slope = (lateral - state.lateral) / spans[n] * (n > 0)
        noise = jax.lax.cond(times[n] % _STEP_TIME == 0, noise_at, lambda _: state.noise, times[n])
        dt = spans[n + 1] / c.ticks

        def tick(p: Array, since: Array) -> tuple[Array, None]:
            nu = c.first_nu + (times[n] + since) / duration * jnp.subtract(c.last_nu, c.first_nu)
            drive = lateral + since * slope + noise
            return _tick(p, nu, jnp.asarray(c.rate), drive, dt), None

        middles = (jnp.arange(c.ticks) + 0.5) * dt
        return _State(jax.lax.scan(tick, state.activity, middles)[0], lateral, noise)

    nothing = jnp.zeros_like(planes)
    end = driver.run(advance, _State(planes, nothing, nothing), len(times) - 1)
    return jnp.moveaxis(end.state.activity, 0, 2)


def run(
    start: Float[Array, "h w minicolumns"],
    weights: Float[Array, "side side k k"] | None,
    key: PRNGKeyArray,
    constants: Constants | None = None,
) -> Float[Array, "h w minicolumns"]:
    """Equation (2) from `start` until ν has risen. Can be jitted, vmapped and differentiated.

    `weights` join the first k minicolumns; the rest, such as the background's, have none.
    An activity is a share of firing neurons, so inhibition takes it no lower than 0.
    """
    check_finite(start, "start")
    if start.ndim != 3:
        raise ValueError(f"start must have shape (height, width, minicolumns), not {start.shape}")
    if weights is not None:
        side, k = weights.shape[0], weights.shape[-1]
        if weights.shape != (side, side, k, k) or side % 2 == 0 or k > start.shape[2]:
            raise ValueError(
                f"weights must have shape (side, side, k, k), with an odd side and k up to "
                f"{start.shape[2]}, not {weights.shape}"
            )
    traced = jax.tree.map(lambda value: jnp.asarray(value, float), constants or Constants())
    return _run(jnp.asarray(start, float), weights, key, traced)
