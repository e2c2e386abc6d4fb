"""The one loop that runs every model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

_BLOCK = 10  # steps between tests for convergence, at the most


class Run(NamedTuple):
    """How a run ended. `converged` is false if it stopped at the step limit."""

    state: Any
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    trajectory: Any


def run(
    step: Callable[[PyTree, Array], PyTree],
    state: PyTree,
    steps: int,
    *,
    settled: Callable[[PyTree, PyTree, Array], Array] | None = None,
    record: Callable[[PyTree], PyTree] | None = None,
) -> Run:
    """Apply `state = step(state, t)` for t = 0 … `steps` − 1, inside `jax.lax.scan`.

    Once a block of steps, `settled(before, after, t)` may end the run, where t steps are done.
    `record(state)` is stacked over all `steps`; after an early end it repeats the last state.
    A gradient keeps one state a block and computes the others again.
    """
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    block = max(size for size in range(1, _BLOCK + 1) if steps % size == 0)
    keep = record or (lambda _: None)

    def scan_block(move: Callable[[PyTree, Array], PyTree]) -> Callable[..., tuple[PyTree, PyTree]]:
        def one(state: PyTree, t: Array) -> tuple[PyTree, PyTree]:
            state = move(state, t)
            return state, keep(state)

        return lambda state, start: jax.lax.scan(one, state, start + jnp.arange(block))

    def advance(so_far: Run, start: Array) -> tuple[Run, PyTree]:
        before, done = so_far.state, so_far.converged
        if settled is None:
            after, kept = scan_block(step)(before, start)
            return Run(after, start + block, done, None), kept
        stay = scan_block(lambda state, _: state)
        after, kept = jax.lax.cond(done, stay, scan_block(step), before, start)
        count = jnp.where(done, so_far.steps, start + block)
        return Run(after, count, done | settled(before, after, count), None), kept

    begun = Run(state, jnp.zeros((), int), jnp.zeros((), bool), None)
    ended, kept = jax.lax.scan(
        jax.checkpoint(advance, prevent_cse=False),  # pyright: ignore[reportPrivateImportUsage]
        begun,
        jnp.arange(0, steps, block),
    )
    return ended._replace(trajectory=jax.tree.map(lambda x: x.reshape(steps, *x.shape[2:]), kept))
