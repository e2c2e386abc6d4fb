"""What the learners learn from, are tuned on and are scored on."""

import abc
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.labelled import Sources
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.inputs import read_labelled_for
from jaxbind.tasks.cells.learn import labelled_planes
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.scaling import count_cells, median_diameter
from jaxbind.tasks.cells.train.dataset import Labelled, Sample, cut
from jaxbind.tasks.cells.train.labelling import Whole
from jaxbind.tasks.cells.train.priors import adapted, trainable

SQUARE = 96  # px at working scale; a user's images are cut into training images of this side
TUNING = -1  # in place of a seed
_TUNED_ON = 4  # training images
_CHECKED_ON = 12  # others, at the most


class Data(abc.ABC):
    prior: CellModel

    @abc.abstractmethod
    def training(self, seed: int, count: int) -> list[Sample]:
        """A seed's larger sets hold its smaller ones."""

    @abc.abstractmethod
    def unseen(self, seed: int) -> list[Sample]:
        """To score on. Those for `TUNING` are not those for any seed."""

    def tuning(self) -> list[Sample]:
        return self.training(TUNING, _TUNED_ON)


class Simulated(Data):
    """Ring-stained tissue, so dim that the bases fail on some cells: in good light every learner
    finds all."""

    def __init__(self, prior: CellModel, held_out: int):
        self.prior, self._held_out = trainable(prior, 20.0), held_out

    def _samples(self, seed: int, count: int, side: int) -> list[Sample]:
        options: dict[str, Any] = {"stain": "ring", "density": 0.6, "photons": 7}
        made = (tissue(1000 * seed + i, (side, side), **options) for i in range(count))
        return [Sample(self.prior.normalise(x), mask, 20.0) for x, mask in made]

    def training(self, seed: int, count: int) -> list[Sample]:
        return self._samples(seed + 1, count, 88)

    def unseen(self, seed: int) -> list[Sample]:
        return self._samples(501 + seed, self._held_out, 104)


def _squares(sample: Sample, working: float) -> list[Sample]:
    windows = tiling.even_cover(sample.mask.shape, int(SQUARE * sample.diameter / working))
    squares = (Sample(sample.image.part(at), sample.mask[at], sample.diameter) for at in windows)
    return [square for square in squares if count_cells(square.mask) >= 2]


def _read(prior: CellModel, pair: tuple[Sources, Sources], channel: int | None) -> list[Labelled]:
    return labelled_planes(*read_labelled_for(prior, *pair, channel), Whole())


class Given(Data):
    """A user's labelled images. Tuning sees none of those that are scored."""

    def __init__(
        self,
        prior: CellModel,
        labelled: tuple[Sources, Sources],
        test: tuple[Sources, Sources] | None,
        channel: int | None,
    ):
        basis, training = prior.cell_basis, _read(prior, labelled, channel)
        if test is not None:
            scored = _read(prior, test, channel)
        elif len(training) > 1:
            training, scored = training[::2], training[1::2]
        else:
            raise InputError("one image cannot be learned from and scored; give two, or `test`")
        diameter = median_diameter([plane.mask for plane in training])
        self.prior, images = adapted(prior, training, diameter)
        whole = [part for image in images for part in cut(basis, image)]
        self._squares = [square for sample in whole for square in _squares(sample, basis.diameter)]
        if len(self._squares) < 2:
            raise InputError("the images hold too few cells to both learn and tune; label more")
        images = (Sample(self.prior.normalise(x.pixels), x.mask, diameter) for x in scored)
        self._scored = [part for image in images for part in cut(basis, image)]

    def _shuffled(self, seed: int) -> list[Sample]:
        order = np.random.default_rng(seed + 1).permutation(len(self._squares))
        return [self._squares[index] for index in order]

    def training(self, seed: int, count: int) -> list[Sample]:
        return self._shuffled(seed)[
            : min(count, len(self._squares) // 2) if seed == TUNING else count
        ]

    def unseen(self, seed: int) -> list[Sample]:
        if seed != TUNING:
            return self._scored
        return self._shuffled(seed)[len(self.tuning()) :][:_CHECKED_ON]
