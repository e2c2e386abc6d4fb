"""A resumable training loop for the networks."""

import os
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree
from tqdm import tqdm

from jaxbind import devices

Network = TypeVar("Network", bound=eqx.Module)
_SAVE_EVERY = 200


def _optimiser(rate: float, steps: int) -> optax.GradientTransformation:
    """Muon on the convolutions and Adam on the rest; warm up, hold, then fall to zero."""
    warm, fall = steps // 100 + 1, steps * 6 // 10 + 1
    schedule = optax.join_schedules(
        [optax.linear_schedule(0, rate, warm), optax.linear_schedule(rate, 0, fall)],
        [max(warm, steps - fall)],
    )
    kernel = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)

    def kernels(network: PyTree) -> PyTree:
        return jax.tree.map(lambda p: kernel if p.ndim == 4 and p.shape[3] > 16 else None, network)

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.contrib.muon(
            schedule, weight_decay=0.05, muon_weight_dimension_numbers=kernels, consistent_rms=0.2
        ),
    )


def train(
    network: Network,
    loss: Callable[[Network, Any], Float[Array, ""]],
    draw: Callable[[np.random.Generator], PyTree],
    *,
    steps: int,
    batch: int,
    rate: float,
    checkpoint: Path,
    seed: int = 0,
    mesh: Mesh | None = None,
) -> Network:
    """Minimise the mean `loss` of drawn examples; go on from `checkpoint` if it exists.

    Examples depend on the seed and the step alone, so a resumed run equals an unbroken one.
    The devices of a `mesh` share each batch.
    """
    optimiser = _optimiser(rate, steps)
    state: Any = (network, optimiser.init(eqx.filter(network, eqx.is_array)))
    done = 0
    if checkpoint.exists():
        done, state = eqx.tree_deserialise_leaves(checkpoint, (done, state))

    # No scan here: on a CPU, the gradient of a convolution is ten times slower inside a loop.
    @jax.jit
    def step(state: Any, examples: PyTree) -> tuple[Any, Array]:
        network, moments = state
        slope = jax.value_and_grad(lambda net, some: jax.vmap(loss, (None, 0))(net, some).mean())
        if mesh is None:
            value, gradient = slope(network, examples)
        else:
            value, gradient = devices.split_over(
                mesh, lambda share: slope(network, share), examples, jax.lax.pmean
            )
        updates, moments = optimiser.update(gradient, moments, network)
        return (eqx.apply_updates(network, updates), moments), value

    recent: deque[float] = deque(maxlen=_SAVE_EVERY)
    with tqdm(total=steps, initial=done, desc=checkpoint.stem, mininterval=2) as bar:
        while done < steps:
            rng = np.random.default_rng([seed, done])
            examples = jax.tree.map(lambda *x: np.stack(x), *(draw(rng) for _ in range(batch)))
            state, value = step(state, examples)
            if not np.isfinite(value):
                raise FloatingPointError(f"the loss is not finite at step {done}: lower the rate")
            done += 1
            recent.append(float(value))
            bar.set_postfix(loss=f"{np.mean(recent):.4f}", refresh=False)
            bar.update()
            if (done % _SAVE_EVERY == 0 or done == steps) and jax.process_index() == 0:
                partial = checkpoint.with_suffix(".partial")
                eqx.tree_serialise_leaves(partial, (done, state))
                os.replace(partial, checkpoint)
    return state[0]
