"""Learn a volume's coefficients by QCO, and then which groups are cells."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from jaxbind.interactions import FigureGround, Links
from jaxbind.learning import Example, PairConditions, qco
from jaxbind.tasks.cells.bases.local import FIGURE_CONDITIONS
from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.grouping.classifier import regress
from jaxbind.tasks.cells.teaching.labelling import Whole
from jaxbind.tasks.cells.volumes import binding, terms
from jaxbind.tasks.cells.volumes.depth import Depth
from jaxbind.tasks.cells.volumes.segmenting import Bound
from jaxbind.tasks.cells.volumes.views import Views

_SAMPLE = 2 * terms.CHUNK  # conditions of one kind that are drawn from a block
_FIGURE = 1.8  # the weight of a voxel in a cell; at 1, crowded cells come out a sixth too small
_ACROSS = 4.0  # the weight of a pair across two cells
_RIDGE = 0.003  # toward the prior, for each condition
_JUDGE_RIDGE = 3.0


class Block(NamedTuple):
    """A labelled block. Unless its cells are `linked`, their numbers hold within a plane only."""

    views: Views
    mask: Integer[np.ndarray, "a b c"]
    linked: bool = True


@eqx.filter_jit
def _figure_moments(found: ArrayLike, labels: ArrayLike) -> qco.Moments:
    weights = jnp.where(jnp.asarray(labels) > 0, _FIGURE, 1.0)
    example = Example(FigureGround(jnp.asarray(found)), labels, weights=weights, ground=True)
    return qco.moments(example, FIGURE_CONDITIONS)


@eqx.filter_jit
def _pair_moments(found: ArrayLike, labels: ArrayLike) -> qco.Moments:
    """Each pair is a pattern of its own two features."""
    ends = jnp.arange(2 * terms.CHUNK).reshape(2, -1)
    example = Example(Links(ends, jnp.asarray(found), ends.size), jnp.ravel(labels))
    return qco.moments(example, PairConditions(_ACROSS))


def _filled(chunk: np.ndarray, value: int) -> np.ndarray:
    widths = [(0, 0)] * (chunk.ndim - 1) + [(0, terms.CHUNK - chunk.shape[-1])]
    return np.pad(chunk, widths, constant_values=value)


def _with_labels(
    chunks: Iterable[np.ndarray], labels: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Chunks of terms with their labels, all of one size."""
    starts = range(0, labels.shape[-1], terms.CHUNK)
    for start, chunk in zip(starts, chunks, strict=True):
        yield _filled(chunk, 0), _filled(labels[..., start : start + terms.CHUNK], -1)


def _some(indices: Integer[np.ndarray, " n"], most: int) -> Integer[np.ndarray, " some"]:
    return np.sort(np.random.default_rng(0).permutation(indices)[:most])


def _solved(moments: Sequence[qco.Moments], prior: Array) -> Array:
    """The prior, where no label has anything to say."""
    if not moments:
        return prior
    total = sum(moments[1:], moments[0])
    return qco.solve(total, ridge=_RIDGE * total.weight + 30, prior=prior)


def _voxel_coefficients(blocks: Sequence[Block], prior: Array) -> Float[Array, " terms"]:
    moments = []
    for views, mask, _ in blocks:
        voxels = terms.candidates(views)
        voxels = _some(voxels[mask.flat[voxels] >= 0], _SAMPLE)
        chunks = _with_labels(terms.voxel_terms(views, voxels), np.sign(mask.flat[voxels]))
        moments += [_figure_moments(*chunk) for chunk in chunks]
    return _solved(moments, prior)


def _pair_coefficients(
    basis: NeuralBasis, blocks: Sequence[Block], prior: Array
) -> Float[Array, "rings terms"]:
    moments = {offset: [] for offset in terms.OFFSETS}
    for views, mask, linked in blocks:
        graph = binding.unweighed(mask > 0)
        own = mask.flat[graph.pixels]
        for offset, others in zip(terms.OFFSETS, graph.neighbours(mask), strict=True):
            if linked or offset[0] == 0:
                pairs = _some(np.flatnonzero(others > 0), _SAMPLE)
                found = terms.pair_terms(basis.network, views, offset, graph.pixels[pairs])
                chunks = _with_labels(found, np.stack([own[pairs], others[pairs]]))
                moments[offset] += [_pair_moments(*chunk) for chunk in chunks]
    by_ring = ([each for offset in ring for each in moments[offset]] for ring in terms.RINGS)
    return jnp.stack([_solved(*each) for each in zip(by_ring, prior, strict=True)])


def solve(basis: NeuralBasis, prior: Depth, blocks: Sequence[Block]) -> Depth:
    voxel = _voxel_coefficients(blocks, prior.voxel)
    return dataclasses.replace(
        prior, voxel=voxel, pair=_pair_coefficients(basis, blocks, prior.pair)
    )


def with_judge_taught(depth: Depth, found: Sequence[Bound], blocks: Sequence[Block]) -> Depth:
    """Only labels of whole cells can say which groups are right."""
    rows, answers = [np.zeros((0, len(depth.judge)))], [np.zeros(0, bool)]
    for bound, (_, mask, linked) in zip(found, blocks, strict=True):
        if linked:
            right = Whole().match(mask, bound.labels).right
            rows.append(bound.traits[right >= 0])
            answers.append(right[right >= 0] == 1)
    prior = np.asarray(depth.judge, float)
    weights = regress(np.concatenate(rows), np.concatenate(answers), prior, _JUDGE_RIDGE)
    return dataclasses.replace(depth, judge=jnp.asarray(weights, float))
