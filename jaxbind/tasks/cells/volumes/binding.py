"""Part a block's figure into cells with the CLM."""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer

from jaxbind import _threads
from jaxbind._traces import kept_jit
from jaxbind.interactions import Sparse
from jaxbind.tasks.cells.grouping.binding import LAYERS, conflicted, layers_of, merge
from jaxbind.tasks.cells.grouping.graph import Graph, components
from jaxbind.tasks.cells.networks.outputs import FeatureNetwork
from jaxbind.tasks.cells.volumes import terms
from jaxbind.tasks.cells.volumes.views import Views

Labels = Integer[np.ndarray, "a b c"]

_CUBE = 24  # voxels; a group too large for one run is cut into such cubes, which the merge joins
_RUN = _CUBE**3  # voxels in a run of the CLM


def _weighed(coefficients: np.ndarray, chunks: Iterable[np.ndarray]) -> Float[np.ndarray, " n"]:
    return np.concatenate([np.zeros(0, np.float32), *(coefficients @ chunk for chunk in chunks)])


def ground_of(views: Views, coefficients: Float[Array, " terms"]) -> Float[np.ndarray, "a b c"]:
    """The ground's self-coupling, negative on the figure."""
    ground, voxels = np.ones(views.light.shape, np.float32), terms.candidates(views)
    ground.flat[voxels] = _weighed(np.asarray(coefficients), terms.voxel_terms(views, voxels))
    return ground


def unweighed(figure: Bool[np.ndarray, "a b c"]) -> Graph:
    voxels = np.flatnonzero(figure)
    weights = np.zeros((len(terms.OFFSETS), len(voxels)), np.float32)
    return Graph(components(figure), voxels, weights, terms.OFFSETS)


def interactions(
    network: FeatureNetwork,
    views: Views,
    coefficients: Float[Array, "rings terms"],
    figure: Bool[np.ndarray, "a b c"],
) -> Graph:
    """Evaluate the learned interaction within the figure's components."""
    graph = unweighed(figure)
    linked = graph.neighbours(graph.components) == graph.components.ravel()[graph.pixels]
    rows = np.repeat(np.asarray(coefficients), [len(ring) for ring in terms.RINGS], 0)

    def weigh(index: int) -> None:
        found = terms.pair_terms(network, views, terms.OFFSETS[index], graph.pixels[linked[index]])
        graph.weights[index, linked[index]] = _weighed(rows[index], found)

    _threads.run(weigh, range(len(rows)))
    return graph


@kept_jit
def _bind_run(others: ArrayLike, weights: ArrayLike, present: ArrayLike) -> Array:
    own = jnp.broadcast_to(jnp.arange(_RUN), np.shape(others))
    ends = jnp.stack([own.ravel(), jnp.ravel(others)])
    return layers_of(Sparse(ends, jnp.ravel(weights), _RUN), jnp.asarray(present))


def _pieces(groups: Labels) -> Labels:
    """Parts of the groups that each fit a run."""
    cubes = sum(
        place // _CUBE % 2 << axis
        for axis, place in enumerate(np.indices(groups.shape, sparse=True))
    )
    too_large = (np.bincount(groups.ravel()) > _RUN)[groups] & (groups > 0)
    return components(8 * groups + cubes * too_large)


def _runs(piece: Integer[np.ndarray, " n"]) -> Iterator[Integer[np.ndarray, " members"]]:
    """The voxels of as many whole pieces as fit, again and again."""
    order, ends = np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece, minlength=1))
    start = ends[0]
    while start < len(order):
        stop = ends[np.searchsorted(ends, start + _RUN, "right") - 1]
        yield order[start:stop]
        start = stop


def _part(graph: Graph, groups: Labels) -> Labels:
    """Run the CLM within each group."""
    pieces, layers = _pieces(conflicted(graph, groups)), groups * LAYERS
    piece = pieces.ravel()[graph.pixels]
    linked = graph.neighbours(pieces) == piece
    shifts = np.array([terms.shift_of(offset, groups.shape) for offset in terms.OFFSETS])
    seats = np.zeros(groups.size, np.int32)

    def run(members: Integer[np.ndarray, " members"]) -> None:
        voxels, spare = graph.pixels[members], ((0, 0), (0, _RUN - len(members)))
        seats[voxels] = np.arange(len(members))
        others = np.where(linked[:, members], seats.take(voxels + shifts[:, None], mode="clip"), -1)
        chosen = _bind_run(
            np.pad(others, spare, constant_values=-1),
            np.pad(graph.weights[:, members], spare),
            np.arange(_RUN) < len(members),
        )
        layers.flat[voxels] += np.asarray(chosen)[: len(members)]

    _threads.run(run, list(_runs(piece)))
    return components(layers)


def group(graph: Graph) -> Labels:
    """As in a plane: the CLM, the CLM on each group alone, and the merge."""
    return merge(graph, _part(graph, _part(graph, graph.components)))
