"""Set the oscillators' constants by a vmapped cross-entropy search."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbind import oscillator

ROUNDS, POPULATION, SCENES = 14, 24, 24


def search(
    score: Callable[[oscillator.Constants, PyTree, jax.Array], jax.Array],
    stacks: Sequence[PyTree],
) -> oscillator.Constants:
    """The highest mean `score(constants, scene, key)`, sought from Table 1 in logarithms.

    Each of the `stacks` holds scenes of one shape, and each round draws alike from them all.
    """
    rng = np.random.default_rng(0)
    values, structure = jax.tree.flatten(oscillator.Constants())
    mean, spread = np.log(values), np.full(len(values), 0.5)

    def constants(logs: np.ndarray) -> oscillator.Constants:
        return jax.tree.unflatten(structure, list(np.minimum(np.exp(logs.T), 1).astype(np.float32)))

    of_all = jax.jit(jax.vmap(score, (0, None, None)))
    for number in range(ROUNDS):
        tried = np.minimum(mean + spread * rng.standard_normal((POPULATION, len(mean))), 0)
        each = []
        for stack in stacks:
            count = len(jax.tree.leaves(stack)[0])
            for n in rng.choice(count, SCENES // len(stacks), replace=False):
                scene = jax.tree.map(lambda part, n=n: part[n], stack)
                each.append(of_all(constants(tried), scene, jax.random.key(number * count + n)))
        scores = np.nan_to_num(np.mean(each, 0), nan=-np.inf)
        best = tried[np.argsort(-scores)[: POPULATION // 4]]
        mean, spread = best.mean(0), 0.7 * spread + 0.3 * best.std(0)
        print(
            f"round {number}: median {np.median(scores):.3f}, best {scores.max():.3f}", flush=True
        )
    return constants(mean)
