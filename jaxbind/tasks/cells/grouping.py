"""Part the figure into cells with the CLM."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer, Shaped
from skimage import measure

from jaxbind._traces import kept_jit
from jaxbind.dynamics import clm
from jaxbind.interactions import Rings, Stencil
from jaxbind.interactions.cells import RADII, CellBasis
from jaxbind.interactions.rings import PairTerms, ring_offsets
from jaxbind.tasks import merging
from jaxbind.tasks.cells.pages import Page, for_each, pack

OFFSETS = ring_offsets(RADII)
_TOUCHING = [OFFSETS.index(offset) for offset in ((0, 1), (1, 0))]
_LAYERS = 8  # distant cells share a layer, so a few serve any number
_STEPS = 30
_SLIGHT = 10.0  # a component with less inhibition than this in all is left whole
SMALLEST = 20  # px at working scale


class Graph(NamedTuple):
    """The interactions within the figure's connected components."""

    components: Integer[np.ndarray, "h w"]
    pixels: Integer[np.ndarray, " n"]  # flat indices of the figure
    weights: Float[np.ndarray, "offsets n"]

    def neighbours(self, labels: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "offsets n"]:
        """The label at each offset from each pixel of the figure."""
        padded, (y, x) = np.pad(labels, max(RADII)), np.divmod(self.pixels, labels.shape[1])
        here = (y + max(RADII)) * padded.shape[1] + x + max(RADII)
        return np.stack([padded.ravel()[here + v * padded.shape[1] + u] for v, u in OFFSETS])


def components(values: Shaped[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """Number the 4-connected parts of equal value, but for 0."""
    # Given booleans, scikit-image would first import its morphology, which takes 0.15 s.
    return np.asarray(measure.label(values.astype(np.int32, copy=False), connectivity=1))


def _within_pieces(weights: Array, piece: Array) -> Array:
    padded, (h, w), reach = jnp.pad(piece, max(RADII)), piece.shape, max(RADII)
    others = jnp.stack([padded[reach + y :, reach + x :][:h, :w] for y, x in OFFSETS])
    return jnp.where((others == piece[None]) & (others > 0), weights, 0.0)


@kept_jit
def _weigh_page(
    terms: PairTerms, coefficients: Array, features: ArrayLike, piece: ArrayLike
) -> Array:
    stencil = Rings(jnp.asarray(features), terms, RADII).interaction(coefficients)
    return _within_pieces(stencil.weights, jnp.asarray(piece))


def interactions(
    basis: CellBasis,
    coefficients: Float[Array, " k"],
    features: Float[np.ndarray, "channels h w"],
    figure: Bool[np.ndarray, "h w"],
) -> Graph:
    """Evaluate the learned interaction on the figure."""
    parts, pixels = components(figure), np.flatnonzero(figure)
    weights = np.zeros((len(OFFSETS), len(pixels)), np.float32)
    flat = features.reshape(len(features), -1)

    def weigh(page: Page) -> None:
        shown = flat.take(page.source, 1)
        on_page = np.asarray(_weigh_page(basis.pair_terms(), coefficients, shown, page.piece))
        weights[:, np.searchsorted(pixels, page.source[page.core])] = on_page[:, page.core]

    for_each(weigh, pack(parts, boxes=True))
    return Graph(parts, pixels, weights)


@kept_jit
def _bind_page(weights: Array, piece: Array) -> Array:
    stencil = Stencil(_within_pieces(weights, piece), OFFSETS)
    # Each column anneals on its own scale, as small and large components share a page.
    annealing = clm.Annealing(start=0.4, share=0.85, scale=stencil.magnitude())
    solver = clm.Projected(steps=_STEPS, annealing=annealing, momentum=0.9)
    strengths = jnp.where(piece.ravel() > 0, 1.0, 0.0)
    result = clm.solve(stencil, _LAYERS, jax.random.key(0), strengths=strengths, solver=solver)
    return result.labels.reshape(piece.shape)


def _part(graph: Graph, groups: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """Run the CLM within each group. One with no inhibition has its lowest energy as it is."""
    own = groups.ravel()[graph.pixels]
    within = np.where(graph.neighbours(groups) == own, np.maximum(-graph.weights, 0), 0)
    inhibition = np.bincount(own, within.sum(0), minlength=1)
    layers = groups * _LAYERS

    def run(page: Page) -> None:
        weights = graph.weights.take(np.searchsorted(graph.pixels, page.source), 1, mode="clip")
        chosen = np.asarray(_bind_page(weights, page.piece))
        layers.flat[page.source[page.core]] += chosen[page.core]

    for_each(run, pack(groups * (inhibition > _SLIGHT)[groups]))
    return components(layers)


def bind(graph: Graph) -> Integer[np.ndarray, "h w"]:
    """Number the connected groups in each of the CLM's layers.

    In a crowd the layers run short, and two touching cells can end in one. A second run, on each
    group alone, parts them.
    """
    return _part(graph, _part(graph, graph.components))


def merge(graph: Graph, groups: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """Join touching groups whose summed interaction is positive, and fragments of a cell."""
    own, others = groups.ravel()[graph.pixels], graph.neighbours(groups)
    offset, pixel = np.nonzero((others != own) & (graph.weights != 0))
    areas = np.bincount(own, minlength=groups.max() + 1)
    links = own[pixel], others[offset, pixel], graph.weights[offset, pixel]
    owner = merging.owners(*links, np.isin(offset, _TOUCHING), areas, SMALLEST)
    return owner[groups]


def group(graph: Graph) -> Integer[np.ndarray, "h w"]:
    """The CLM, then the merge."""
    return merge(graph, bind(graph))
