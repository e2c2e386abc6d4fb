"""Match true and predicted cells on the device, with static shapes and any number of cells."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

_PARTS = 20  # thresholds are whole twentieths, so that integers compare an IoU with them exactly


def _numbered(labels: Int[Array, " n"]) -> Int[Array, " n"]:
    """A number below n for each label, in their order."""
    return jnp.searchsorted(jax.lax.sort(labels, is_stable=False), labels)


@functools.partial(jax.jit, static_argnums=2)
def count(
    truth: ArrayLike, predicted: ArrayLike, thresholds: tuple[float, ...]
) -> Int[Array, "thresholds 3"]:
    """True positives, false positives and false negatives, at thresholds of 0.5 or more."""
    truth, predicted = jnp.asarray(truth, int).ravel(), jnp.asarray(predicted, int).ravel()
    n, rows, columns = len(truth), _numbered(truth), _numbered(predicted)

    def tally(index: Array, counted: Array) -> Int[Array, " n"]:
        return jnp.zeros(n, int).at[index].add(counted.astype(int))

    true_area = tally(rows, truth > 0)
    labelled_area = tally(columns, (predicted > 0) & (truth >= 0))
    found = 2 * labelled_area > tally(columns, predicted > 0)

    # Sorted, the pixels that two cells share are a run, whose first pixel stands for the pair.
    rows, columns = jax.lax.sort((rows, columns), num_keys=2, is_stable=False)
    first = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
    run = jnp.cumsum(first) - 1
    overlap = tally(run, jnp.ones(n, bool))[run]
    union = true_area[rows] + labelled_area[columns] - overlap
    candidate = first & (true_area[rows] > 0) & found[columns]

    def at(parts: Array) -> Int[Array, "3"]:
        close = candidate & (_PARTS * overlap >= parts * union)
        # A cell is close to two only if they are its exact halves, and these to nothing else.
        hits = close.sum() - jnp.sum(tally(rows, close) > 1) - jnp.sum(tally(columns, close) > 1)
        return jnp.stack([hits, found.sum() - hits, jnp.sum(true_area > 0) - hits])

    return jax.lax.map(at, jnp.array([round(_PARTS * iou) for iou in thresholds]))
