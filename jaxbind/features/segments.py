"""Curve segments in overlapping windows: the features of Raiko and Valpola's section 5.2."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

Pixels = Array | np.ndarray

SIDE, STEP = 10, 5  # px: an area's window, and the way to the next
_TAPER = np.sqrt((1 + np.cos((np.arange(SIDE) + 0.5) * 2 * np.pi / SIDE - np.pi)) / 2)
_WINDOW = np.outer(_TAPER, _TAPER).astype(np.float32)


def _library(array: Any) -> tuple[Any, Any]:
    """NumPy's arrays stay in NumPy, where a drawing of a new size compiles nothing."""
    return np if isinstance(array, np.ndarray) else jnp, array


def patches(image: Float[Pixels, "h w"]) -> Any:
    """Each area's windowed pixels, (rows, columns, 100). The sides must be multiples of 5."""
    xp, pixels = _library(image)
    cells = pixels.reshape(len(pixels) // STEP, STEP, -1, STEP).swapaxes(1, 2)
    tall = xp.concatenate([cells[:-1], cells[1:]], 2)
    whole = xp.concatenate([tall[:, :-1], tall[:, 1:]], 3) * _WINDOW[None, None]
    return whole.reshape(*whole.shape[:2], -1)


def paint(areas: Float[Pixels, "rows columns 100"]) -> Any:
    """The image that has these `patches`: the squared windows add up to 1 but at its edge."""
    xp, values = _library(areas)
    rows, columns, _ = values.shape
    quarters = (values * _WINDOW.ravel()[None, None]).reshape(rows, columns, 2, STEP, 2, STEP)
    cells = sum(
        xp.pad(quarters[:, :, v, :, u], ((v, 1 - v), (u, 1 - u), (0, 0), (0, 0)))
        for v, u in np.ndindex(2, 2)
    )
    return xp.swapaxes(cells, 1, 2).reshape((rows + 1) * STEP, -1)


def nearest(samples: Any, features: Any) -> Any:
    """The index of each patch's nearest feature."""
    fit = 2 * samples.reshape(-1, SIDE**2) @ features.T - (features**2).sum(1)[None]
    return fit.argmax(1).reshape(samples.shape[:-1])


def k_means(
    samples: Float[Array, "n 100"], count: int, key: PRNGKeyArray, rounds: int = 20
) -> Float[Array, "count 100"]:
    """Lloyd's algorithm. Feature 0 is held at the empty patch."""

    def improve(features: Array, _: None) -> tuple[Array, None]:
        owner = nearest(samples, features)
        sizes = jnp.bincount(owner, length=count)[:, None]
        means = jax.ops.segment_sum(samples, owner, count) / jnp.maximum(sizes, 1)
        return jnp.where(sizes > 0, means, features).at[0].set(0), None

    inked = jnp.sum(samples**2, 1) > 0.5
    start = jax.random.choice(key, samples, (count,), replace=False, p=inked / inked.sum())
    return jax.lax.scan(improve, start.at[0].set(0), length=rounds)[0]


def explain(
    patch: Float[Array, " 100"], features: Float[Array, "k 100"], most: int, price: float = 0.35
) -> Int[Array, " most"]:
    """Up to `most` features that together draw the patch; 0, the empty one, fills up (ours).

    Ink does not add where lines cross, so features combine by their maximum. One that only
    repeats another then explains nothing new, and a contour wakes one neuron, not several.
    Each slot in turn takes its best feature given the others, at a `price` in squared error.
    """
    cost = jnp.where(jnp.arange(len(features)) > 0, price, 0)

    def choose(chosen: Array, turn: Array) -> tuple[Array, None]:
        slot = turn % most
        others = features[chosen.at[slot].set(0)].max(0)
        miss = jnp.maximum(features, others[None]) - patch[None]
        # At first, ink that is left over costs little: the later slots may take it.
        lenient = jnp.where(turn < most - 1, 0.25, 1.0)
        errors = jnp.sum(jnp.where(miss < 0, lenient, 1.0) * miss**2, 1)
        return chosen.at[slot].set(jnp.argmin(errors + lenient * cost)), None

    return jax.lax.scan(choose, jnp.zeros(most, int), jnp.arange(2 * most))[0]
