"""Part the affinities of a whole padded image on the device, under `jit`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbind.dynamics import clm
from jaxbind.interactions import Stencil
from jaxbind.tasks.cells.affinity.graph import OFFSETS, within_pieces
from jaxbind.tasks.cells.instances.partition import SMALLEST, Layout, run_clm

Labels = Int[Array, "h w"]


class Dense(Layout):
    """After the merge, `complete` says whether at most `most` groups touched another."""

    def __init__(
        self,
        weights: Float[Array, "offsets h w"],
        foreground: Bool[Array, "h w"],
        key: PRNGKeyArray,
        most: int,
    ):
        self.components = self.connected(foreground.astype(int))
        self.weights = within_pieces(weights, self.components)
        self.complete, self._key, self._most = jnp.array(True), key, most

    def repulsion(self, groups: Labels) -> Float[Array, " labels"]:
        at_pixels = jax.nn.relu(-within_pieces(self.weights, groups)).sum(0)
        return jnp.zeros(groups.size + 1).at[groups].add(at_pixels)

    def layers(self, groups: Labels) -> Labels:
        stencil = Stencil(within_pieces(self.weights, groups), OFFSETS)
        layers = run_clm(stencil, groups.ravel() > 0, self._key).reshape(groups.shape)
        return jnp.where(groups > 0, layers, 0)

    def connected(self, labels: Labels) -> Labels:
        parts = clm.split(Stencil.adjacent(labels.shape), labels.ravel() - 1)
        return parts.reshape(labels.shape) + 1

    def merged(self, groups: Labels) -> Labels:
        merged = clm.merge(
            Stencil(self.weights, OFFSETS),
            groups.ravel() - 1,
            touching=Stencil.adjacent(groups.shape),
            smallest=SMALLEST,
            most=self._most,
        )
        self.complete = merged.complete
        return merged.labels.reshape(groups.shape) + 1

    def twice(self, step: Callable[[Labels], Labels], groups: Labels) -> Labels:
        return jax.lax.fori_loop(0, 2, lambda _, each: step(each), groups)  # compiled once
