"""The adjusted Rand index on the device, with static shapes and any number of groups."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


@jax.jit
def adjusted(truth: ArrayLike, predicted: ArrayLike, lowest: int) -> Float[Array, ""]:
    """Over the elements whose true label is at least `lowest`; NaN if there are none."""
    truth, predicted = jnp.asarray(truth, int).ravel(), jnp.asarray(predicted, int).ravel()
    truth, predicted = jax.lax.sort((truth, predicted), num_keys=2, is_stable=False)
    counted = truth >= lowest

    def sizes(group: Int[Array, " n"]) -> Int[Array, " n"]:
        return jnp.zeros_like(group).at[group].add(counted.astype(int))[group]

    def pairs(partners: Int[Array, " n"]) -> Float[Array, ""]:
        """Each element's partners are counted exactly, so that no large sums are subtracted."""
        return jnp.sum(jnp.where(counted, partners, 0), dtype=float)

    # Sorted, a true group is a run, and so is what it shares with a predicted one.
    new_true = truth != jnp.roll(truth, 1)
    new_shared = new_true | (predicted != jnp.roll(predicted, 1))
    true, shared = (sizes(jnp.cumsum(new.at[0].set(False))) for new in (new_true, new_shared))
    found = sizes(jnp.searchsorted(jnp.sort(predicted), predicted))

    together, apart = pairs(shared - 1), pairs(counted.sum() - true - found + shared)
    cut, joined = pairs(true - shared), pairs(found - shared)
    scale = (together + cut) * (cut + apart) + (together + joined) * (joined + apart)
    index = jnp.where(cut + joined > 0, 2 * (together * apart - cut * joined) / scale, 1)
    return jnp.where(counted.any(), index, jnp.nan)
