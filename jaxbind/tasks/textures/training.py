"""Learn the two texture interactions from labelled pictures."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxbind.dynamics import clm
from jaxbind.features.texture import STRIDE
from jaxbind.learning import Example, PairConditions, Training, fit, stack
from jaxbind.learning.learners import Method
from jaxbind.tasks import resampling
from jaxbind.tasks.textures import regions
from jaxbind.tasks.textures.blocks import Blocks, block_basis
from jaxbind.tasks.textures.model import Description, Model, block_side, describe, first_regions
from jaxbind.tasks.textures.regions import LAYERS, Views

_BLOCKS = 160  # blocks of each picture
_ACROSS = 4.0
Sample = tuple[Description, np.ndarray]  # with each place's true region, or −1


def sample_of(rgb: np.ndarray, mask: np.ndarray) -> Sample:
    described, shape = describe(rgb)
    truth = np.full(described.planes.shape[1:], -1)
    truth[: shape[0], : shape[1]] = resampling.nearest(mask, shape)
    return described, truth[STRIDE // 2 :: STRIDE, STRIDE // 2 :: STRIDE]


@jax.jit
def _block_example(blocks: Blocks, labels: Array) -> Example:
    return Example(block_basis(blocks), labels, weights=blocks.strength)


def _learn_blocks(samples: Sequence[Sample], method: Method, prior: Array) -> Array:
    """Pairs across regions weigh more: a region in pieces is merged later, a joined one is lost."""
    rng, examples = np.random.default_rng(0), []
    for described, truth in samples:
        side = block_side(truth.shape)
        labels = truth[side // 2 :: side, side // 2 :: side].ravel()
        some = rng.choice(len(labels), _BLOCKS, replace=len(labels) < _BLOCKS)
        blocks = jax.tree.map(lambda part, some=some: np.asarray(part)[some], described.blocks)
        examples.append(_block_example(blocks, labels[some]))
    training = Training(layers=LAYERS, solver=clm.MeanField(temperature=3.0, steps=20))
    return fit(
        stack(examples), PairConditions(_ACROSS), method, ridge=10.0, prior=prior, training=training
    )


@jax.jit
def _region_example(views: Views, labels: Array, owners: Array, weights: Array) -> Example:
    return Example(regions.region_basis(regions.sums(views, labels)), owners, weights=weights)


def _region_examples(sample: Sample, blocks: Array, rng: np.random.Generator) -> Iterator[Example]:
    """The first regions, and the same after some of the right merges."""
    described, truth = sample
    labels, known = np.asarray(first_regions(described, blocks, 1.0)), truth >= 0
    for _ in range(2):
        overlap = np.zeros((truth.max() + 1, LAYERS))
        np.add.at(overlap, (truth[known], labels[known]), 1)
        areas = overlap.sum(0)
        owners = np.where(overlap.max(0) > 0.8 * areas, overlap.argmax(0), -1)
        yield _region_example(described.views, labels, owners, np.minimum(areas / 1500, 1) ** 0.5)
        first = (owners[:, None] == owners[None]).argmax(1)
        labels = np.where((owners >= 0) & (rng.random(LAYERS) < 0.6), first, range(LAYERS))[labels]


def train(samples: Sequence[Sample], method: Method, prior: Model | None) -> Model:
    """`method` learns the blocks' interaction. The regions' starts from QCO's answer and goes on
    by large margin: its many easy pairs would otherwise outweigh the few that decide."""
    start, rng = prior or Model.blank(), np.random.default_rng(0)
    blocks = _learn_blocks(samples, method, start.blocks)
    examples = [example for each in samples for example in _region_examples(each, blocks, rng)]
    ridge, training = 0.05 if prior is None else 1.0, Training(steps=400, rate=0.1, batch=32)
    problem = stack(examples), PairConditions(), "margin"
    return Model(blocks, fit(*problem, ridge=ridge, prior=start.regions, training=training))
