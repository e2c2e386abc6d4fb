"""Set the oscillators' constants by a vmapped cross-entropy search."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbind import oscillator


@jax.jit
def accuracy(constants, networks, evidence, key):  # noqa: ANN001, ANN201
    """The share of ink whose neurons the read-out gives to the right one of two objects.

    `networks` are stacked, and `evidence[scene, object, neuron]` is the ink that a neuron draws.
    """

    def of(network: oscillator.Network, ink: jax.Array, key: jax.Array) -> jax.Array:
        activity = oscillator.run(network, 1.0 * network.present, key, constants=constants).activity
        parts = oscillator.factorise(activity[100:].reshape(200, -1), 2, rounds=15)[1]
        share = parts[0] ** 2 / (jnp.sum(parts**2, 0) + 1e-20)
        right = jnp.sum(share * ink[0] + (1 - share) * ink[1]) / ink.sum()
        return jnp.nan_to_num(jnp.maximum(right, 1 - right))

    return jax.vmap(of)(networks, evidence, jax.random.split(key, len(evidence))).mean()


def search(
    networks: oscillator.Network, evidence: jax.Array, rounds: int = 14, population: int = 24
) -> oscillator.Constants:
    """From Table 1, in logarithms; each round scores its candidates on 24 of the scenes."""
    rng = np.random.default_rng(0)
    values, structure = jax.tree.flatten(oscillator.Constants())
    mean, spread = np.log(values), np.full(len(values), 0.5)

    def constants(logs: np.ndarray) -> oscillator.Constants:
        return jax.tree.unflatten(structure, list(np.minimum(np.exp(logs.T), 1).astype(np.float32)))

    scores_of = jax.jit(jax.vmap(accuracy, (0, None, None, None)))
    for number in range(rounds):
        some = rng.choice(len(evidence), 24, replace=False)
        scenes = jax.tree.map(lambda x, some=some: x[some], (networks, evidence))
        tried = np.minimum(mean + spread * rng.standard_normal((population, len(mean))), 0)
        scores = np.asarray(scores_of(constants(tried), *scenes, jax.random.key(number)))
        best = tried[np.argsort(-scores)[: population // 4]]
        mean, spread = best.mean(0), 0.7 * spread + 0.3 * best.std(0)
        print(
            f"round {number}: median {np.median(scores):.3f}, best {scores.max():.3f}", flush=True
        )
    return constants(mean)
