"""Gradient descent for the networks: one step, and a resumable loop of them."""

import functools
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PyTree
from tqdm import tqdm

from jaxbind import _threads, devices
from jaxbind._traces import kept_jit
from jaxbind.io.files import writing

Network = TypeVar("Network", bound=eqx.Module)
Loss = Callable[[Any, PyTree], Float[Array, ""]]  # of a network, on a batch of examples
Draw = Callable[[np.random.Generator, int], PyTree]  # an example for this step
_SAVE_EVERY = 200
_NARROW = 20  # outputs; such a layer is a head, and not for Muon


def _kernels(network: PyTree) -> PyTree:
    kernel = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)
    return jax.tree.map(lambda p: kernel if p.ndim == 4 and p.shape[3] > _NARROW else None, network)


# Muon on the convolutions and Adam on the rest. The rate is applied afterwards, as an argument,
# so that one compiled step serves runs of any length.
_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(1.0),
    optax.contrib.muon(
        1.0,
        ns_steps=3,
        weight_decay=0.05,
        muon_weight_dimension_numbers=_kernels,
        consistent_rms=0.2,
    ),
)


class State(NamedTuple):
    network: Any
    moments: optax.OptState


@jax.jit
def begin(network: eqx.Module) -> State:
    return State(network, _OPTIMISER.init(eqx.filter(network, eqx.is_array)))


def schedule(progress: float, warm: float) -> float:
    """The share of the full rate: it rises over `warm` of a run, and falls over the last 60%."""
    return min(progress / warm, 1.0, (1 - progress) / 0.6)


# These return flat lists, since only such a result can be kept on disk.
@kept_jit
def _gradient(loss: Loss, network: Any, examples: PyTree) -> list[Array]:
    """The loss, then its gradient."""
    return jax.tree.leaves(jax.value_and_grad(loss)(network, examples))


@eqx.filter_jit
def _gradient_over(mesh: Mesh, loss: Loss, network: Any, examples: PyTree) -> list[Array]:
    gradient = functools.partial(jax.value_and_grad(loss), network)
    return jax.tree.leaves(devices.split_over(mesh, gradient, examples, jax.lax.pmean))


@kept_jit
def _update(state: State, gradients: list[list[Array]], rate: ArrayLike) -> list[Array]:
    """The mean loss, then the next state."""
    value, *leaves = (sum(parts) / len(parts) for parts in zip(*gradients, strict=True))
    gradient = jax.tree.structure(state.network).unflatten(leaves)
    updates, moments = _OPTIMISER.update(gradient, state.moments, state.network)
    network = jax.tree.map(lambda old, change: old + rate * change, state.network, updates)
    return [jnp.asarray(value), *jax.tree.leaves(State(network, moments))]


class Descent(NamedTuple):
    """What a network learns from. Examples depend on the seed and the step alone."""

    loss: Loss
    draw: Draw
    batch: int
    share: int = 2  # examples in one call on a CPU: more would not fit its caches
    seed: int = 0
    mesh: Mesh | None = None  # whose devices share each batch

    def step(self, state: State, step: int, rate: float) -> tuple[State, float]:
        """The next state and the loss. No `scan`: on a CPU, the gradient of a convolution is ten
        times slower inside a loop."""
        whole = self.mesh is not None or jax.default_backend() != "cpu"
        share = self.batch if whole else min(self.share, self.batch)
        gradient_of = (
            _gradient if self.mesh is None else functools.partial(_gradient_over, self.mesh)
        )

        def gradient(first: int) -> list[Array]:
            places = range(first, first + share)
            drawn = [self.draw(np.random.default_rng([self.seed, step, i]), step) for i in places]
            examples = jax.tree.map(lambda *x: np.stack(x), *drawn)
            return jax.block_until_ready(gradient_of(self.loss, state.network, examples))

        firsts = range(0, self.batch, share)
        # The first step compiles, which two threads would each do.
        gradients = (
            _threads.each(gradient, firsts) if step else [gradient(first) for first in firsts]
        )
        value, *leaves = _update(state, gradients, np.asarray(rate, np.float32))
        if not np.isfinite(value):
            raise FloatingPointError(f"the loss is not finite at step {step}: lower the rate")
        return jax.tree.structure(state).unflatten(leaves), float(value)


def train(
    network: Network, descent: Descent, *, steps: int, rate: float, checkpoint: Path
) -> Network:
    """Minimise the loss; go on from `checkpoint` if it exists, as if there had been no break."""
    done, state = 0, begin(network)
    if checkpoint.exists():
        done, state = eqx.tree_deserialise_leaves(checkpoint, (done, state))
    recent: deque[float] = deque(maxlen=_SAVE_EVERY)
    with tqdm(total=steps, initial=done, desc=checkpoint.stem, mininterval=2) as bar:
        while done < steps:
            state, value = descent.step(state, done, rate * schedule((done + 0.5) / steps, 0.01))
            done += 1
            recent.append(value)
            bar.set_postfix(loss=f"{np.mean(recent):.4f}", refresh=False)
            bar.update()
            if (done % _SAVE_EVERY == 0 or done == steps) and jax.process_index() == 0:
                with writing(checkpoint) as partial:
                    eqx.tree_serialise_leaves(partial, (done, state))
    return state.network
