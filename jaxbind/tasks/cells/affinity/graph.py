"""The learned interaction as a weighted graph on the foreground."""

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
from jaxbind.tasks.cells.affinity.packing import Pack, pack
from jaxbind.tasks.cells.encoders.base import RADII

OFFSETS = ring_offsets(RADII)


def link_sums(weights: Any, within: Any) -> Any:
    """At each pixel, from its links and those of them `within` its group: their strength; their
    repulsion within, which speaks of two cells; and their attraction to others, which speaks of
    half a cell. The arrays are NumPy's or JAX's."""
    parts = abs(weights), (-within).clip(0), (weights - within).clip(0)
    return weights.__array_namespace__().stack([part.sum(0) for part in parts])


class AffinityGraph(NamedTuple):
    """The interactions within the foreground's connected components, in a plane or a volume.

    Attributes:
        components: numbered from 1, with 0 on the background.
        pixels: the flat indices of the foreground.
        weights: of each such pixel's edge to the pixel at each offset: positive if the two
            attract, negative if they repel, and 0 if there is no edge.
        offsets: each stands for its opposite too.
    """

    components: Integer[np.ndarray, "*grid"]
    pixels: Integer[np.ndarray, " n"]
    weights: Float[np.ndarray, "offsets n"]
    offsets: Sequence[tuple[int, ...]] = OFFSETS

    def neighbours(self, labels: Integer[np.ndarray, "*grid"]) -> Integer[np.ndarray, "offsets n"]:
        """The label at each offset from each pixel of the foreground; 0 beyond the edge."""
        reach = int(np.abs(self.offsets).max())
        padded = np.pad(labels.astype(np.int32, copy=False), reach)
        strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
        here = strides @ np.add(np.unravel_index(self.pixels, labels.shape), reach)
        shifts = np.array(self.offsets) @ strides
        return np.stack([padded.take(here + shift) for shift in shifts])

    def link_sums(self, groups: Integer[np.ndarray, "*grid"]) -> Float[np.ndarray, "3 n"]:
        within = self.neighbours(groups) == groups.ravel()[self.pixels]
        return link_sums(self.weights, self.weights * within)

    def places(self) -> Integer[np.ndarray, " size"]:
        """Each foreground pixel's place in `pixels`."""
        places = np.zeros(self.components.size, np.int32)
        places[self.pixels] = np.arange(len(self.pixels))
        return places


def components(values: Shaped[np.ndarray, "*grid"]) -> Integer[np.ndarray, "*grid"]:
    """Number the parts of equal value that are connected by their sides, but for 0."""
    # Given booleans, scikit-image would first import its morphology, which takes 0.15 s.
    return np.asarray(measure.label(values.astype(np.int32, copy=False), connectivity=1))


def unweighted(
    regions: Shaped[np.ndarray, "*grid"], offsets: Sequence[tuple[int, ...]]
) -> AffinityGraph:
    """The graph on all pixels that are not 0, with weights of 0."""
    pixels = np.flatnonzero(regions)
    weights = np.zeros((len(offsets), len(pixels)), np.float32)
    return AffinityGraph(components(regions), pixels, weights, offsets)


def within_pieces(weights: Array, piece: Array) -> Array:
    padded, (h, w), reach = jnp.pad(piece, max(RADII)), piece.shape, max(RADII)
    others = jnp.stack([padded[reach + y :, reach + x :][:h, :w] for y, x in OFFSETS])
    return jnp.where((others == piece[None]) & (others > 0), weights, 0.0)


@kept_jit
def _weigh_pack(
    terms: PairTerms, coefficients: Array, features: ArrayLike, piece: ArrayLike
) -> Array:
    stencil = Rings(jnp.asarray(features), terms, RADII).interaction(coefficients)
    return within_pieces(stencil.weights, jnp.asarray(piece))


def plane_graph(
    terms: PairTerms,
    coefficients: Float[Array, " k"],
    features: Float[np.ndarray, "channels h w"],
    foreground: Bool[np.ndarray, "h w"],
) -> AffinityGraph:
    """Evaluate the learned interaction on the foreground."""
    graph = unweighted(foreground, OFFSETS)
    flat, places = features.reshape(len(features), -1), graph.places()

    def weigh(square: Pack) -> None:
        shown, core = flat.take(square.source, 1), np.flatnonzero(square.core)
        weights = np.asarray(_weigh_pack(terms, coefficients, shown, square.piece))
        target = places[square.source.ravel()[core]]
        for row, found in zip(graph.weights, weights, strict=True):
            row[target] = found.take(core)

    _threads.run(weigh, pack(graph.components, boxes=True))
    return graph
