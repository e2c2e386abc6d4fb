"""Part the figure into cells with the CLM."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Integer, PRNGKeyArray

from jaxbind import _threads
from jaxbind._traces import kept_jit
from jaxbind.dynamics import clm, contraction
from jaxbind.interactions import Interaction, Stencil
from jaxbind.tasks.cells.grouping.graph import OFFSETS, Graph, components, within_pieces
from jaxbind.tasks.cells.grouping.pages import Page, pack

LAYERS = 8  # distant cells share a layer, so a few serve any number
_STEPS = 30
SLIGHT = 10.0  # a component with less inhibition than this in all is left whole
SMALLEST = 20  # px at working scale

Grouper = Callable[[Graph], Integer[np.ndarray, "h w"]]


def layers_of(
    interaction: Interaction, present: Bool[Array, " n"], key: PRNGKeyArray | None = None
) -> Int[Array, " n"]:
    """A short run of the CLM. Each column anneals on its own scale, as small and large
    components share a run."""
    annealing = clm.Annealing(start=0.4, share=0.85, scale=interaction.magnitude())
    solver = clm.Projected(steps=_STEPS, annealing=annealing, momentum=0.9)
    key, strengths = jax.random.key(0) if key is None else key, jnp.where(present, 1.0, 0.0)
    return clm.solve(interaction, LAYERS, key, strengths=strengths, solver=solver).labels


@kept_jit
def _bind_page(weights: Array, piece: Array) -> Array:
    stencil = Stencil(within_pieces(weights, piece), OFFSETS)
    return layers_of(stencil, piece.ravel() > 0).reshape(piece.shape)


def conflicted(graph: Graph, groups: Integer[np.ndarray, "*grid"]) -> Integer[np.ndarray, "*grid"]:
    """The groups that are worth a run. One with no inhibition has its lowest energy as it is."""
    return groups * (graph.inhibition(groups) > SLIGHT)[groups]


def _part(graph: Graph, groups: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """Run the CLM within each group."""
    layers, places = groups * LAYERS, graph.places()

    def run(page: Page) -> None:
        page = page.trimmed()
        weights = graph.weights.take(places[page.source], 1)
        chosen = np.asarray(_bind_page(weights, page.piece))
        layers.flat[page.source[page.core]] += chosen[page.core]

    _threads.run(run, pack(conflicted(graph, groups)))
    return components(layers)


def bind(graph: Graph) -> Integer[np.ndarray, "h w"]:
    """Number the connected groups in each of the CLM's layers.

    In a crowd the layers run short, and two touching cells can end in one. A second run, on each
    group alone, parts them.
    """
    return _part(graph, _part(graph, graph.components))


def merge(graph: Graph, groups: Integer[np.ndarray, "*grid"]) -> Integer[np.ndarray, "*grid"]:
    """Join touching groups whose summed interaction is positive, and fragments of a cell."""
    own, others = groups.ravel()[graph.pixels], graph.neighbours(groups)
    offset, pixel = np.nonzero((others != own) & (graph.weights != 0))
    areas = np.bincount(own, minlength=groups.max() + 1)
    links = own[pixel], others[offset, pixel], graph.weights[offset, pixel]
    touching = np.abs(graph.offsets).sum(1) == 1
    owner = contraction.owners(*links, touching[offset], areas, SMALLEST)
    return owner[groups]


def group(graph: Graph) -> Integer[np.ndarray, "h w"]:
    """The CLM, then the merge."""
    return merge(graph, bind(graph))
