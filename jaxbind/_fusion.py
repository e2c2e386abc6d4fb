"""Keep XLA from computing one thing many times."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def once(compute: Callable[[], T]) -> T:
    """`compute()`, stored before anything uses it.

    On a CPU, XLA copies a chain of cheap operations into each of its consumers, even across
    `optimization_barrier`; a CLM step was twelve times slower for it. It does not fuse across
    a conditional.
    """
    traced = jax.jit(compute, inline=True)  # so that Python runs it once, not twice
    shapes = jax.eval_shape(traced)
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))
