"""Part the foreground into objects with the CLM.

`split_and_merge` is the method. A `Layout` is a way to hold the graph while it runs: packed, on
the host, where only the foreground costs time; or dense, under `jit`.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbind.dynamics import clm
from jaxbind.interactions import Interaction

LAYERS = 8  # distant cells share a layer, so a few serve any number
SMALLEST = 20  # px at the working scale
_STEPS = 30
_SLIGHT = 10.0  # a group with less repulsion than this in all is left whole

Labels = np.ndarray | Array  # on the grid; 0 is the background


def run_clm(
    interaction: Interaction,
    present: Bool[Array, " n"],
    key: PRNGKeyArray | None = None,
    bias: Float[Array, "n layers"] | None = None,
) -> Int[Array, " n"]:
    """Each feature's layer after a short run. Each column anneals on its own scale, as small and
    large components share a run."""
    annealing = clm.Annealing(start=0.4, share=0.85, scale=interaction.magnitude())
    solver = clm.Projected(steps=_STEPS, annealing=annealing, momentum=0.9)
    key, strengths = jax.random.key(0) if key is None else key, jnp.where(present, 1.0, 0.0)
    return clm.solve(interaction, LAYERS, key, strengths=strengths, solver=solver, bias=bias).labels


class Layout(abc.ABC):
    """The operations on an affinity graph that parting it needs."""

    components: Labels

    @abc.abstractmethod
    def repulsion(self, groups: Any) -> Any:
        """The total of the negative weights within each group, by label."""

    @abc.abstractmethod
    def layers(self, groups: Any) -> Any:
        """Run the CLM within each group, and give each pixel's layer; 0 outside the groups."""

    @abc.abstractmethod
    def connected(self, labels: Any) -> Any:
        """Number the connected parts of each label."""

    @abc.abstractmethod
    def merged(self, groups: Any) -> Any:
        """Join touching groups whose summed interaction is positive, and those under `SMALLEST`."""

    def twice(self, step: Callable[[Any], Any], groups: Any) -> Any:
        return step(step(groups))


def split_and_merge(layout: Layout, merge: bool = True) -> Any:
    """The CLM splits each group that has repulsive edges; then the merge mends needless cuts.

    In a crowd the layers run short, and two touching cells can end in one. A second run, on each
    group alone, parts them.
    """

    def split(groups: Any) -> Any:
        conflicted = groups * (layout.repulsion(groups) > _SLIGHT)[groups]
        return layout.connected(groups * LAYERS + layout.layers(conflicted))

    groups = layout.twice(split, layout.components)
    return layout.merged(groups) if merge else groups
