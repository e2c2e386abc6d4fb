"""QCO's statistics for each block of a tile, which add up over images and corrections (ours).

A few corrected cells are the model's worst, and alone they would pull it far from where it was
right. So a sample of all pixels and pairs anchors the prior's own answers, with a fixed weight
that more labels outgrow.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxbind import _threads
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.base import Coefficients
from jaxbind.tasks.cells.affinity.problems import PATCH, Encoded, Mask, Problem
from jaxbind.tasks.cells.interactive.edits import renumbered
from jaxbind.tasks.cells.model import Segmenter
from jaxbind.tasks.cells.train import solve

_SAMPLE = 32  # patches of a tile that speak for the prior
_BLOCK = 4 * PATCH  # px; its patches are one call of QCO
# As many conditions as the prior's answers weigh. A cell has about 400 on pixels, 3,000 on pairs.
_ANCHORS = 8000.0, 20000.0
_ACROSS = 4.0  # the weight of a pair across cells; above `learn`'s, as corrections hold few such

Sums = list[solve.Statistics | None]  # for the foreground, and for the pairs


def _problems(prior: Segmenter) -> list[Problem]:
    basis = prior.planes
    return basis.pixel_problems() + basis.pair_problems(prior.coefficients.pixel, _ACROSS)


def sums_of(prior: Segmenter, encoded: Encoded) -> Sums:
    """Only the patches that hold a label are read."""
    return [solve.statistics(problem, [encoded]) for problem in _problems(prior)]


class Block(NamedTuple):
    mask: Mask
    sums: Sums


def renewed(prior: Segmenter, encoded: Encoded, before: Sequence[Block]) -> list[Block]:
    """A tile's sums, block by block. Those whose labels are as `before` are not summed again."""

    def block(pair: tuple[tiling.Tile, Block | None]) -> Block:
        (window, _), old = pair
        mask = renumbered(encoded.mask[window])  # whatever happened to cells elsewhere
        if old is not None and (old.mask == mask).all():
            return old
        part = Encoded(encoded.pixels[:, *window], encoded.features[window], mask)
        return Block(mask, sums_of(prior, part))

    cover = tiling.cover(encoded.mask.shape, _BLOCK, 0)
    return _threads.each(block, itertools.zip_longest(cover, before))


def sample(labels: Mask) -> Mask:
    """A fair choice of patches, with the rest unlabelled."""
    patches, chosen = tiling.cover(labels.shape, PATCH, 0), np.full_like(labels, -1)
    for index in np.random.default_rng(0).permutation(len(patches))[:_SAMPLE]:
        chosen[patches[index].window] = labels[patches[index].window]
    return chosen


def solved(prior: Segmenter, labelled: Sequence[Sums], sampled: Sequence[Sums]) -> Segmenter:
    """`sampled` are the sums of samples of the prior's own objects."""

    def coefficients(index: int, start: Array) -> Array:
        found, anchors = (solve.total(x[index] for x in sums) for sums in (labelled, sampled))
        if found is not None and anchors is not None and anchors.moments.weight > 0:
            found = solve.total([found, solve.anchor(anchors, start, _ANCHORS[index])])
        return solve.solve(_problems(prior)[index].objective, found, start)

    pixel, pair = prior.coefficients
    fitted = Coefficients(coefficients(0, pixel[0])[None], coefficients(1, pair))
    return prior._replace(coefficients=fitted)
