"""Part an affinity graph on the host, with its groups packed into CLM runs of a fixed size."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from jaxbind import _threads
from jaxbind._traces import kept_jit
from jaxbind.dynamics import contraction
from jaxbind.interactions import Sparse, Stencil
from jaxbind.tasks.cells.affinity.graph import OFFSETS, AffinityGraph, components, within_pieces
from jaxbind.tasks.cells.affinity.packing import Pack, pack
from jaxbind.tasks.cells.affinity.volume_terms import shift_of
from jaxbind.tasks.cells.instances.partition import SMALLEST, Layout, run_clm, split_and_merge

Labels = Integer[np.ndarray, "*grid"]
Bias = Float[np.ndarray, "n layers"] | None  # an outside support, for each pixel of a graph
Links = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # see `contraction.owners`
Partition = Callable[[AffinityGraph], Labels]

_CUBE = 24  # voxels; a group too large for one run is cut into such cubes, which the merge joins
_RUN = _CUBE**3  # voxels in a run of the CLM


@kept_jit
def _run_stencil(weights: Array, piece: Array, bias: Array | None) -> Array:
    stencil = Stencil(within_pieces(weights, piece), OFFSETS)
    return run_clm(stencil, piece.ravel() > 0, bias=bias).reshape(piece.shape)


def _layers_in_plane(graph: AffinityGraph, groups: Labels, bias: Bias) -> Labels:
    layers, places = np.zeros_like(groups), graph.places()

    def run(square: Pack) -> None:
        members = places[square.source]
        own = None if bias is None else bias[members.ravel()]
        chosen = np.asarray(_run_stencil(graph.weights.take(members, 1), square.piece, own))
        layers.flat[square.source[square.core]] = chosen[square.core]

    _threads.run(run, pack(groups))
    return layers


@kept_jit
def _run_sparse(
    others: ArrayLike, weights: ArrayLike, present: ArrayLike, bias: Array | None
) -> Array:
    own = jnp.broadcast_to(jnp.arange(_RUN), np.shape(others))
    ends = jnp.stack([own.ravel(), jnp.ravel(others)])
    return run_clm(Sparse(ends, jnp.ravel(weights), _RUN), jnp.asarray(present), bias=bias)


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


def _layers_in_volume(graph: AffinityGraph, groups: Labels, bias: Bias) -> Labels:
    pieces, layers = _pieces(groups), np.zeros_like(groups)
    piece = pieces.ravel()[graph.pixels]
    linked = graph.neighbours(pieces) == piece
    shifts = np.array([shift_of(offset, groups.shape) for offset in graph.offsets])
    in_run = np.zeros(groups.size, np.int32)  # each voxel's index

    def run(members: Integer[np.ndarray, " members"]) -> None:
        voxels, spare = graph.pixels[members], ((0, 0), (0, _RUN - len(members)))
        in_run[voxels] = np.arange(len(members))
        neighbours = in_run.take(voxels + shifts[:, None], mode="clip")
        chosen = _run_sparse(
            np.pad(np.where(linked[:, members], neighbours, -1), spare, constant_values=-1),
            np.pad(graph.weights[:, members], spare),
            np.arange(_RUN) < len(members),
            None if bias is None else np.pad(bias[members], spare[::-1]),
        )
        layers.flat[voxels] = np.asarray(chosen)[: len(members)]

    _threads.run(run, list(_runs(piece)))
    return layers


class Packed(Layout):
    """A plane's groups run as stencils on small squares, and a volume's as sparse graphs."""

    def __init__(self, graph: AffinityGraph, bias: Bias = None):
        self.graph, self.components, self._bias = graph, graph.components, bias

    def repulsion(self, groups: Labels) -> Float[np.ndarray, " labels"]:
        graph = self.graph
        own, within = groups.ravel()[graph.pixels], np.minimum(graph.weights, 0)
        if groups is not graph.components:
            within *= graph.neighbours(groups) == own
        return np.bincount(own, -within.sum(0), minlength=1)

    def layers(self, groups: Labels) -> Labels:
        run = _layers_in_plane if groups.ndim == 2 else _layers_in_volume
        return run(self.graph, groups, self._bias)

    def connected(self, labels: Labels) -> Labels:
        return components(labels)

    def links(self, groups: Labels) -> Links:
        """The edges between groups: their ends, their weights, and whether the ends touch."""
        graph = self.graph
        own, others = groups.ravel()[graph.pixels], graph.neighbours(groups)
        offset, pixel = np.nonzero((others != own) & (graph.weights != 0))
        touching = np.abs(graph.offsets).sum(1) == 1
        return own[pixel], others[offset, pixel], graph.weights[offset, pixel], touching[offset]

    def merged(self, groups: Labels) -> Labels:
        areas = np.bincount(groups.ravel()[self.graph.pixels], minlength=groups.max() + 1)
        return contraction.owners(*self.links(groups), areas, SMALLEST)[groups]


def partition(graph: AffinityGraph, merge: bool = True) -> Labels:
    """Number a graph's objects from 1, as `jaxbind.segment` does: by the CLM, then the merge."""
    return split_and_merge(Packed(graph), merge)
