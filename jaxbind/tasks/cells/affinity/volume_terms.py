"""The terms of single voxels, which decide the foreground, and those of pairs, which part it."""

import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, PyTree

from jaxbind._fusion import once
from jaxbind._traces import kept_jit
from jaxbind.tasks.cells.affinity.local import steps
from jaxbind.tasks.cells.affinity.views import Views
from jaxbind.tasks.cells.encoders.base import (
    CENTRE_OFFSET,
    CENTRE_UNIT,
    DEPTH,
    DEPTH_UNIT,
    FOREGROUND,
    RADII,
    FeatureNetwork,
    pair_score,
)
from jaxbind.tasks.cells.preprocess.voxels import FINER

_AXES = np.eye(3, dtype=int)
_DIAGONALS = [a + sign * b for a, b in itertools.combinations(_AXES, 2) for sign in (1, -1)]
# Offsets in voxels. Those of a ring have one length, and all lie in the planes or all cross them.
RINGS = [
    [tuple((length * way).tolist()) for way in ways if bool(way[0]) == crosses]
    for ways, lengths in ((_AXES, (1, 2, 4)), (_DIAGONALS, (1, 3)))
    for length in lengths
    for crosses in (False, True)
]
OFFSETS = [offset for ring in RINGS for offset in ring]
VOXEL_TERMS = 31
PAIR_TERMS = 20
CHUNK = 8192  # voxels or pairs in one call
_IN_VIEW = [1, 2], [0, 2], [0, 1]  # the axes that are down and right in each view
_HOPELESS = -2.0  # log-odds; a voxel that no view gives more is background


def candidates(views: Views) -> Integer[np.ndarray, " n"]:
    """The flat indices of the voxels that may be foreground."""
    return np.flatnonzero((views.outputs[..., FOREGROUND] > _HOPELESS).any(-1))


def centre_offset(outputs: Float[Array | np.ndarray, "3 outputs n"]) -> list[Array | np.ndarray]:
    """The offset to the cell's centre along each axis, in voxels: the mean of two views."""
    ways = outputs[:, CENTRE_OFFSET] * (CENTRE_UNIT / FINER / 2)
    return [ways[1, 0] + ways[2, 0], ways[0, 0] + ways[2, 1], ways[0, 1] + ways[1, 1]]


def _voxels_last(views: Views) -> Views:
    return once(lambda: jax.tree.map(lambda x: jnp.moveaxis(jnp.asarray(x, float), 0, -1), views))


@kept_jit
def _voxel_terms(views: Views) -> Array:
    outputs, background, light = map(jnp.asarray, _voxels_last(views))
    odds, depth = outputs[:, FOREGROUND], DEPTH_UNIT * outputs[:, DEPTH]
    way = jnp.sqrt(sum(part**2 for part in centre_offset(outputs)))
    terms = [
        jnp.ones_like(light)[None],
        steps(background[0], (0,), 1.0),
        steps(background[1:].mean(0), (0,), 1.0),
        steps(odds[0], (-2, 1, 4), 2.0),
        steps(odds[1:].mean(0), (-2, 0, 2, 4), 2.0),
        steps(odds.mean(0), (-1, 1, 3), 1.5),
        steps(odds.min(0), (-3, 0, 3), 2.0),
        steps(depth[0], (-1, 1, 3), 1.0),
        steps(depth[1:].mean(0), (-2, -1, 0, 1, 2), 1.0),
        steps(light, (0.2, 0.35, 0.5, 0.65), 0.15),
        steps(way, (2, 3.5, 5), 1.0),
    ]
    return jnp.concatenate(terms)


def _view_scores(
    network: FeatureNetwork, first: Array, middle: Array, second: Array, offset: Array
) -> Float[Array, "3 n"]:
    """The network's own log-odds for the pair, as if it lay in each view."""
    ring = jnp.abs(jnp.array(RADII) - jnp.linalg.norm(offset)).argmin()
    ways = (offset[jnp.array(axes)] for axes in _IN_VIEW)
    ways = [jnp.where(way.any(), way, 1.0) for way in ways]
    terms = (network.pair_terms(first[k], middle[k], second[k], ways[k]) for k in range(3))
    return jnp.stack([pair_score(network.pair_weights[ring], each) for each in terms])


@kept_jit
def _pair_terms(network: FeatureNetwork, offset: ArrayLike, places: tuple[Views, ...]) -> Array:
    """`places` are one end, the two voxels nearest to the middle, and the other end."""
    first, before, after, second = map(_voxels_last, places)
    middle = jax.tree.map(lambda a, b: (a + b) / 2, before, after)
    ends = [jnp.asarray(each.outputs) for each in (first, middle, second)]
    offset = jnp.asarray(offset, float)
    scores = once(lambda: _view_scores(network, ends[0], ends[1], ends[2], FINER * offset))
    holds = (offset == 0)[:, None]  # whether the pair lies in a view
    score = jnp.where(holds, scores, 0).sum(0) / holds.sum()
    turn = jnp.stack(centre_offset(ends[2])) - jnp.stack(centre_offset(ends[0]))
    gap, length = turn + offset[:, None], jnp.linalg.norm(offset)
    depth = DEPTH_UNIT * ends[1][:, DEPTH].min(0)
    terms = [
        jnp.ones_like(score)[None],
        steps(score, (-3, -1, 1, 3, 5), 2.0),
        steps(jnp.where(holds, scores, jnp.inf).min(0), (-1, 2), 2.0),
        steps(jnp.linalg.norm(gap, axis=0), (1, 2, 4), 1.0),
        steps(jnp.hypot(gap[1], gap[2]), (0.5, 1.5), 0.7),
        steps((turn * offset[:, None]).sum(0) / length**2, (-0.5, 0.5), 0.5),
        steps(depth, (0, 2), 1.5),
        steps(middle.light - (first.light + second.light) / 2, (-0.03, 0.03), 0.06),
        steps(middle.light, (0.6,), 0.2),
    ]
    return jnp.concatenate(terms)


def _in_chunks(
    terms_of: Callable[[Integer[np.ndarray, " chunk"]], PyTree], voxels: Integer[np.ndarray, " n"]
) -> Iterator[Float[np.ndarray, "terms some"]]:
    for start in range(0, len(voxels), CHUNK):
        some = voxels[start : start + CHUNK]
        yield np.asarray(terms_of(np.resize(some, CHUNK)))[:, : len(some)]


def voxel_terms(
    views: Views, voxels: Integer[np.ndarray, " n"]
) -> Iterator[Float[np.ndarray, "terms some"]]:
    """Of these flat indices, a chunk at a time."""
    return _in_chunks(lambda some: _voxel_terms(views.at(some)), voxels)


def shift_of(offset: tuple[int, ...] | np.ndarray, grid: tuple[int, ...]) -> int:
    return int(np.dot(offset, (grid[1] * grid[2], grid[2], 1)))


def pair_terms(
    network: FeatureNetwork,
    views: Views,
    offset: tuple[int, ...],
    voxels: Integer[np.ndarray, " n"],
) -> Iterator[Float[np.ndarray, "terms some"]]:
    """Of these voxels with those at `offset` from them, which must be on the grid."""
    whole = np.array(offset)
    ways = 0 * whole, whole // 2, whole - whole // 2, whole
    shifts = [shift_of(way, views.light.shape) for way in ways]

    def terms_of(some: np.ndarray) -> Array:
        return _pair_terms(network, whole, tuple(views.at(some + shift) for shift in shifts))

    return _in_chunks(terms_of, voxels)
