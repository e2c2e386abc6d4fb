"""The macrocolumn network of Lessmann and Würtz: each pixel's minicolumns decide on one winner."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind._checks import check_finite
from jaxbind._fusion import once
from jaxbind.dynamics import driver

__all__ = ["Constants", "lateral_input", "run", "step"]

_TICKS = 5  # units of time for which the lateral input, the costly part, is held


class Constants(eqx.Module):
    """The paper gives none of these values; they are ours. A step lasts five units of time.

    Args:
        rate: a.
        kappa: κ, the weight of lateral input.
        noise: η.
        first_nu: ν at the first step. It rises linearly.
        last_nu: ν at the last. A lone winner settles at 1 − ν, and must pass Θu = 0.4 to be
            learned from, so this lies between 0.5 and 0.6.
        steps: how many.
    """

    rate: ArrayLike = 8.0
    kappa: ArrayLike = 5.0
    noise: ArrayLike = 0.002
    first_nu: ArrayLike = 0.48
    last_nu: ArrayLike = 0.59
    steps: int = eqx.field(static=True, default=10)


def lateral_input(
    weights: Float[Array, "side side k k"], activity: Float[Array, "h w k"]
) -> Float[Array, "h w k"]:
    """Σ R p, where `weights[y, x, j, i]` leads from minicolumn j at that place around a pixel to
    its minicolumn i. One matrix product: inside `scan`, a convolution's gradient is slow."""
    (side, _, k, _), (h, w, _) = weights.shape, activity.shape
    padded = jnp.pad(activity, ((side // 2,) * 2, (side // 2,) * 2, (0, 0)))
    rows = once(lambda: jnp.concatenate([padded[:, x : x + w] for x in range(side)], 2))
    parts = rows @ weights.transpose(1, 2, 0, 3).reshape(side * k, side * k)
    return jnp.asarray(sum(parts[y : y + h, :, y * k : (y + 1) * k] for y in range(side)))


def step(
    activity: Float[Array, "*columns k"], nu: ArrayLike, rate: ArrayLike, drive: ArrayLike = 0.0
) -> Float[Array, "*columns k"]:
    """Equation (2), dp/dt = a p (p − ν max p − p²) + drive, over one unit of time.

    The terms that lower p act on its next value. That keeps the equation's fixed points and
    stays stable at the background's start of 10, where a plain Euler step diverges.
    """
    p = activity
    planes = [p[..., k] for k in range(p.shape[-1])]
    top = once(lambda: jax.tree.reduce(jnp.maximum, planes))[..., None]
    return jax.nn.relu(p + rate * p**2 + drive) / (1 + rate * (nu * top + p**2))


@eqx.filter_jit
def _run(start: Array, weights: Array | None, key: Array, c: Constants) -> Array:
    # Drawing anew each step would cost more than the step: the draws move along the image.
    noise = c.noise * jax.random.normal(key, (len(start) + c.steps, *start.shape[1:]))

    def advance(p: Array, t: Array) -> Array:
        drive = jax.lax.dynamic_slice_in_dim(noise, t, len(p))
        if weights is not None:
            k = weights.shape[2]
            lateral = c.kappa * lateral_input(weights, jnp.minimum(p[..., :k], 1))
            drive += jnp.pad(lateral, ((0, 0), (0, 0), (0, p.shape[2] - k)))
        progress = (t * _TICKS + jnp.arange(_TICKS)) / (c.steps * _TICKS - 1)
        nus = (1 - progress) * c.first_nu + progress * c.last_nu
        return jax.lax.scan(lambda p, nu: (step(p, nu, c.rate, drive), None), p, nus)[0]

    return driver.run(advance, start, c.steps).state


def run(
    start: Float[Array, "h w minicolumns"],
    weights: Float[Array, "side side k k"] | None,
    key: PRNGKeyArray,
    constants: Constants | None = None,
) -> Float[Array, "h w minicolumns"]:
    """The activity after ν has risen. Can be jitted, vmapped and differentiated.

    `weights` join the first k minicolumns; the rest, such as the background's, have none.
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
