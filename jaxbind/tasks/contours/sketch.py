"""A quick sketch of the macrocolumns' contours, as one cue among many for our method.

It does not follow equation (2), as `macrocolumn.run` does at several times the cost. Stored
models have learned what this cue means, so nothing here may change its result.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbind.dynamics import driver, macrocolumn

_STEPS, _TICKS = 10, 5  # the lateral input is held through the ticks of a step
_RATE, _KAPPA, _NOISE = 8.0, 5.0, 0.002
_FIRST_NU, _LAST_NU = 0.48, 0.59


def sketch(start: Float[Array, "h w 9"], weights: Float[Array, "7 7 8 8"]) -> Bool[Array, "h w"]:
    """Where an orientation beats the background after 50 coarse steps."""
    h, w, minicolumns = start.shape
    noise = _NOISE * jax.random.normal(jax.random.key(0), (h + _STEPS, w, minicolumns))

    def advance(activity: Array, t: Array) -> Array:
        lateral = _KAPPA * macrocolumn.lateral_input(weights, jnp.minimum(activity[..., :-1], 1))
        drive = jax.lax.dynamic_slice_in_dim(noise, t, h) + jnp.pad(
            lateral, ((0, 0), (0, 0), (0, 1))
        )
        progress = (t * _TICKS + jnp.arange(_TICKS)) / (_STEPS * _TICKS - 1)
        nus = (1 - progress) * _FIRST_NU + progress * _LAST_NU

        def tick(activity: Array, nu: Array) -> tuple[Array, None]:
            return macrocolumn.step(activity, nu, _RATE, drive), None

        return jax.lax.scan(tick, activity, nus)[0]

    activity = driver.run(advance, start, _STEPS).state
    return activity[..., :-1].max(-1) > activity[..., -1]
