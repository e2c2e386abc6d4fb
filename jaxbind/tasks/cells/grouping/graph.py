"""The learned interaction, evaluated on the figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer, Shaped
from skimage import measure

from jaxbind import _threads
from jaxbind._traces import kept_jit
from jaxbind.interactions import Rings
from jaxbind.interactions.rings import PairTerms, ring_offsets
from jaxbind.tasks.cells.grouping.pages import Page, pack
from jaxbind.tasks.cells.networks.outputs import RADII

OFFSETS = ring_offsets(RADII)


def tensions(weights: Any, within: Any) -> Any:
    """At each pixel, from its links and those of them `within` its group: their strength; their
    inhibition within, which speaks of two cells; and their attraction to others, which speaks of
    half a cell. The arrays are NumPy's or JAX's."""
    parts = abs(weights), (-within).clip(0), (weights - within).clip(0)
    return weights.__array_namespace__().stack([part.sum(0) for part in parts])


class Graph(NamedTuple):
    """The interactions within the figure's connected components, in a plane or a volume."""

    components: Integer[np.ndarray, "*grid"]
    pixels: Integer[np.ndarray, " n"]  # flat indices of the figure
    weights: Float[np.ndarray, "offsets n"]
    offsets: Sequence[tuple[int, ...]] = OFFSETS

    def neighbours(self, labels: Integer[np.ndarray, "*grid"]) -> Integer[np.ndarray, "offsets n"]:
        """The label at each offset from each pixel of the figure; 0 beyond the edge."""
        reach = int(np.abs(self.offsets).max())
        padded = np.pad(labels.astype(np.int32, copy=False), reach)
        strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
        here = strides @ np.add(np.unravel_index(self.pixels, labels.shape), reach)
        shifts = np.array(self.offsets) @ strides
        return np.stack([padded.take(here + shift) for shift in shifts])

    def inhibition(self, groups: Integer[np.ndarray, "*grid"]) -> Float[np.ndarray, " labels"]:
        """The total within each group."""
        own, within = groups.ravel()[self.pixels], np.minimum(self.weights, 0)
        if groups is not self.components:
            within *= self.neighbours(groups) == own
        return np.bincount(own, -within.sum(0), minlength=1)

    def tensions(self, groups: Integer[np.ndarray, "*grid"]) -> Float[np.ndarray, "3 n"]:
        within = self.neighbours(groups) == groups.ravel()[self.pixels]
        return tensions(self.weights, self.weights * within)

    def places(self) -> Integer[np.ndarray, " size"]:
        """Each figure pixel's place in `pixels`."""
        places = np.zeros(self.components.size, np.int32)
        places[self.pixels] = np.arange(len(self.pixels))
        return places


def components(values: Shaped[np.ndarray, "*grid"]) -> Integer[np.ndarray, "*grid"]:
    """Number the parts of equal value that are connected by their sides, but for 0."""
    # Given booleans, scikit-image would first import its morphology, which takes 0.15 s.
    return np.asarray(measure.label(values.astype(np.int32, copy=False), connectivity=1))


def within_pieces(weights: Array, piece: Array) -> Array:
    padded, (h, w), reach = jnp.pad(piece, max(RADII)), piece.shape, max(RADII)
    others = jnp.stack([padded[reach + y :, reach + x :][:h, :w] for y, x in OFFSETS])
    return jnp.where((others == piece[None]) & (others > 0), weights, 0.0)


@kept_jit
def _weigh_page(
    terms: PairTerms, coefficients: Array, features: ArrayLike, piece: ArrayLike
) -> Array:
    stencil = Rings(jnp.asarray(features), terms, RADII).interaction(coefficients)
    return within_pieces(stencil.weights, jnp.asarray(piece))


def interactions(
    terms: PairTerms,
    coefficients: Float[Array, " k"],
    features: Float[np.ndarray, "channels h w"],
    figure: Bool[np.ndarray, "h w"],
) -> Graph:
    """Evaluate the learned interaction on the figure."""
    parts, pixels = components(figure), np.flatnonzero(figure)
    graph = Graph(parts, pixels, np.zeros((len(OFFSETS), len(pixels)), np.float32))
    flat, places = features.reshape(len(features), -1), graph.places()

    def weigh(page: Page) -> None:
        shown, core = flat.take(page.source, 1), np.flatnonzero(page.core)
        on_page = np.asarray(_weigh_page(terms, coefficients, shown, page.piece))
        target = places[page.source.ravel()[core]]
        for row, found in zip(graph.weights, on_page, strict=True):
            row[target] = found.take(core)

    _threads.run(weigh, pack(parts, boxes=True))
    return graph
