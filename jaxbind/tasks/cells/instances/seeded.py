"""Part the foreground with the nuclei as evidence (ours).

Each nucleus is clamped to a layer of the CLM, and supports that layer a little in the part of the
foreground that is nearest to it. The merge then pays a price to put two nuclei into one cell, so
this happens only where nothing in the image parts them.
"""

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.affinity.graph import AffinityGraph
from jaxbind.tasks.cells.instances.packed import Labels, Links, Packed
from jaxbind.tasks.cells.instances.partition import LAYERS, split_and_merge
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER

# In units of the summed strength of a typical pixel's edges.
_CLAMP = 4.0
_SUPPORT = 0.04
_PRICE = 30.0
_REACH = 3 * WORKING_DIAMETER  # px; nuclei that lie further apart are never in one group


def _basins(graph: AffinityGraph, nuclei: Labels) -> Labels:
    """Each pixel's nearest nucleus, on paths that avoid repulsive edges."""
    from skimage.segmentation import watershed  # slow to import, and only nuclei need it

    nearest = np.abs(graph.offsets).max(1) == 1
    walls = np.zeros(nuclei.shape, np.float32)
    walls.flat[graph.pixels] = -graph.weights[nearest].clip(max=0.5).sum(0)
    return watershed(walls, nuclei, mask=graph.components > 0, compactness=0.1)  # pyright: ignore


def _colours(graph: AffinityGraph, basins: Labels) -> Integer[np.ndarray, " nuclei"]:
    """A layer for each nucleus, and where it can be none that a neighbour has."""
    own, others = basins.ravel()[graph.pixels], graph.neighbours(basins)
    offset, pixel = np.nonzero((others != own) & (others > 0))
    pairs = np.unique(np.sort([own[pixel], others[offset, pixel]], 0), axis=1)
    colours = np.zeros(basins.max() + 1, int)
    for number in np.unique(pairs[1]):
        taken = colours[pairs[0, pairs[1] == number]]
        colours[number] = np.bincount(taken, minlength=LAYERS).argmin()
    return colours


def owners_of(nuclei: Labels, labels: Labels) -> Integer[np.ndarray, " nuclei"]:
    """The label that covers most of each nucleus, which is 0 if the background does."""
    inside, count = nuclei > 0, int(labels.max()) + 1
    pairs = nuclei[inside].astype(np.int64) * count + labels[inside]
    pairs, shared = np.unique(pairs, return_counts=True)
    nucleus, label = np.divmod(pairs[np.argsort(shared, kind="stable")], count)
    owners = np.zeros(nuclei.max() + 1, np.int32)
    owners[nucleus] = label  # the last, and so the largest, stays
    return owners


class _Seeded(Packed):
    def __init__(self, graph: AffinityGraph, nuclei: Labels):
        self._nuclei, basins = nuclei, _basins(graph, nuclei)
        self._unit = 2 * float(np.median(np.abs(graph.weights).sum(0)))
        basin, clamped = basins.ravel()[graph.pixels], nuclei.ravel()[graph.pixels] > 0
        support = self._unit * np.where(clamped, _CLAMP, _SUPPORT * (basin > 0))
        bias = np.eye(LAYERS)[_colours(graph, basins)[basin]] * support[:, None]
        super().__init__(graph, bias.astype(np.float32))

    def repulsion(self, groups: Labels) -> Float[np.ndarray, " labels"]:
        repulsion = super().repulsion(groups)
        nuclei = np.bincount(owners_of(self._nuclei, groups), minlength=len(repulsion))
        return np.where(nuclei > 1, np.inf, repulsion)

    def links(self, groups: Labels) -> Links:
        from scipy import spatial  # slow to import

        owners = owners_of(self._nuclei, groups)
        numbers = np.flatnonzero(owners)
        centres = ndimage.center_of_mass(self._nuclei > 0, self._nuclei, numbers)
        tree = spatial.KDTree(np.reshape(centres, (-1, groups.ndim)))
        first, second = owners[numbers[tree.query_pairs(_REACH, output_type="ndarray")]].T
        apart = first, second, np.full(len(first), -_PRICE * self._unit), np.zeros(len(first), bool)
        return tuple(map(np.concatenate, zip(super().links(groups), apart, strict=True)))  # pyright: ignore


def partition(nuclei: Labels, graph: AffinityGraph) -> Labels:
    """`nuclei` are numbered, on the graph's grid."""
    if not nuclei.ravel()[graph.pixels].any():
        return split_and_merge(Packed(graph))
    return split_and_merge(_Seeded(graph, nuclei))


def nucleated(nuclei: Labels, objects: Labels) -> Bool[np.ndarray, " labels"]:
    return np.bincount(owners_of(nuclei, objects), minlength=objects.max() + 1) > 0


def kept_apart(nuclei: Labels, numbered: Labels) -> Labels:
    """The nuclei as they are `numbered` by their cells, with a gap where two of one cell touch."""
    apart = numbered.copy()
    for axis in range(nuclei.ndim):
        own, cell, out = (np.moveaxis(each, axis, 0) for each in (nuclei, numbered, apart))
        meet = (own[1:] != own[:-1]) & (cell[1:] == cell[:-1])
        out[1:][meet] = out[:-1][meet] = 0
    return apart
