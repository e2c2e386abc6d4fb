"""QCO over a prior, from sums that add up over images and corrections (ours).

A few corrected cells are the model's worst, and alone they would pull it far from where it was
right. So a sample of all pixels and pairs also asks for the prior's own answers: it adds
|Z (c − prior)|² to the cost, with a fixed weight that more labels outgrow.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbind import _threads
from jaxbind.learning import PairConditions, qco
from jaxbind.tasks.cells.annotation.edits import renumbered
from jaxbind.tasks.cells.bases.base import Described, Mask
from jaxbind.tasks.cells.bases.local import FIGURE_CONDITIONS, figure_examples, pair_examples
from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.bases.stages import PATCH, cut, gather
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.planes import tiles

_SAMPLE = 32  # patches of a sheet that speak for the prior
_BLOCK = 4 * PATCH  # px; its patches are one call of QCO
_STEADY_PIXELS = 8000.0  # as many conditions as the prior's answers weigh; a cell has about 400
_STEADY_PAIRS = 20000.0  # and about 3000
_ACROSS = 4.0  # the weight of a pair across cells; above `learn`'s, as corrections hold few such


class Sums(NamedTuple):
    """None where there is no condition."""

    figure: qco.Moments | None
    pairs: qco.Moments | None


def sums_of(basis: NeuralBasis, described: Described) -> Sums:
    """Only the patches that hold a label are read."""
    _, features, mask = described
    figure = pairs = None
    if (mask >= 0).any():
        examples = functools.partial(figure_examples, basis)
        figure = gather(cut(features, np.sign(mask)), examples, FIGURE_CONDITIONS, 0).moments
    if (mask > 0).any():
        patches = cut(features[..., : basis.network.outputs], np.where(mask > 0, mask, -1))
        examples = functools.partial(pair_examples, basis.pair_terms())
        pairs = gather(patches, examples, PairConditions(jnp.array(_ACROSS)), 0).moments
    return Sums(figure, pairs)


class Block(NamedTuple):
    mask: Mask
    sums: Sums


def renewed(basis: NeuralBasis, described: Described, before: Sequence[Block]) -> list[Block]:
    """A tile's sums, block by block. Those whose labels are as `before` are not summed again."""

    def block(pair: tuple[tiles.Tile, Block | None]) -> Block:
        (window, _), old = pair
        mask = renumbered(described.mask[window])  # whatever happened to cells elsewhere
        if old is not None and (old.mask == mask).all():
            return old
        part = Described(described.image[:, *window], described.features[window], mask)
        return Block(mask, sums_of(basis, part))

    cover = tiles.cover(described.mask.shape, _BLOCK, 0)
    return _threads.each(block, itertools.zip_longest(cover, before))


def sample(labels: Mask) -> Mask:
    """A fair choice of patches, with the rest unlabelled."""
    patches, chosen = tiles.cover(labels.shape, PATCH, 0), np.full_like(labels, -1)
    for index in np.random.default_rng(0).permutation(len(patches))[:_SAMPLE]:
        chosen[patches[index].window] = labels[patches[index].window]
    return chosen


def _solved(
    prior: Float[Array, " k"],
    taught: Sequence[qco.Moments | None],
    steady: Sequence[qco.Moments | None],
    weight: float,
    ridge: float,
) -> Float[Array, " k"]:
    terms = [each for each in taught if each is not None]
    if not terms:
        return prior
    if samples := [each for each in steady if each is not None and each.weight > 0]:
        total = sum(samples[1:], samples[0])
        a = total.a * (weight / total.weight)
        terms.append(qco.Moments(a, -jnp.matmul(a, prior, precision="highest"), jnp.array(weight)))
    return qco.solve(sum(terms[1:], terms[0]), ridge=ridge, prior=prior)


def solve(prior: CellModel, taught: Sequence[Sums], steady: Sequence[Sums]) -> CellModel:
    """`taught` are the sums of the labels, and `steady` those of samples of the prior's groups."""
    assert isinstance(prior.cell_basis, NeuralBasis)
    settings = prior.cell_basis.settings
    pixel = _solved(
        prior.pixel_coefficients[0],
        [each.figure for each in taught],
        [each.figure for each in steady],
        _STEADY_PIXELS,
        settings.pixel_ridge,
    )
    pair = _solved(
        prior.pair_coefficients,
        [each.pairs for each in taught],
        [each.pairs for each in steady],
        _STEADY_PAIRS,
        settings.pair_ridge,
    )
    return dataclasses.replace(prior, pixel_coefficients=pixel[None], pair_coefficients=pair)
