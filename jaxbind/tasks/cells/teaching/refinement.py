"""Train a network further on the user's own images, with the loss of its pretraining."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.grouping.classifier import Classifier
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.teaching.course import Sheet
from jaxbind.tasks.cells.teaching.exams import Exam
from jaxbind.tasks.cells.teaching.labelling import Labelling
from jaxbind.tasks.cells.training import staining, targets
from jaxbind.tasks.cells.training.crops import Source, pick
from jaxbind.tasks.cells.training.loop import Descent, begin, pace
from jaxbind.tasks.resampling import nearest

STEPS = 400  # by default, unless time runs out first
GUESS_AT = 0.35  # of the steps, sparse labels are completed anew
EXAM_AT = 0.75  # and once more; `learn` then compares, and goes on with the held-back labels too
_SURE = 2.5  # log-odds from which a group counts as labelled
_LEAST_STEPS = 60  # however slow the machine is
_COMPILING = 8.0  # s; a first step that takes longer has compiled
_AFTER_COMPILING = 40.0  # s that are then left, so that a first run is no worse than the next
_BATCH = 4
RATE = 1.5e-3
_WARM = 0.03  # of the steps
_SPREAD = 0.25  # of the logarithm of a crop's scale: other images' cells differ in size
_FINEST = 2.0  # times the working scale: outlines finer than that teach nothing more


def completed_sheets(guide: Exam, labelling: Labelling) -> list[Sheet]:
    """The exam's sheets at their own resolution, with what its model adds to their labels."""
    judge, sheets = guide.model.judge, []
    assert isinstance(judge, Classifier)
    for (study, groups, _), found in zip(guide.answers, guide.cells(), strict=True):
        sheet, mask = study.sheet, study.described.mask
        sure = judge.odds(groups, sheet.diameter) > _SURE
        completed = labelling.extend(mask, labelling.complete(mask, found), groups.labels, sure)
        restored = labelling.restore(sheet.mask, nearest(completed, sheet.mask.shape))
        sheets.append(sheet._replace(mask=restored, guessed=labelling.added(sheet.mask, restored)))
    return sheets


def _source(basis: NeuralBasis, sheet: Sheet) -> Source:
    finer = min(sheet.diameter / basis.diameter, _FINEST)
    image = basis.at_scale(sheet.plane, sheet.diameter, finer)
    mask = nearest(sheet.mask, image.shape[1:])
    return Source(image, mask, basis.diameter * finer, sheet.guessed)


def _draw(
    basis: NeuralBasis, sources: Sequence[Source], rng: np.random.Generator, step: int
) -> targets.Targets:
    stain = functools.partial(staining.vary, basis.exposure)
    drawn = targets.draw_targets(rng, pick(rng, sources), stain, _SPREAD)
    return drawn._replace(image=basis.shown(np.asarray(drawn.image)))


class Refinement:
    """One run of `steps`, which can be paused. With a `deadline`, in the seconds of
    `time.perf_counter`, it moves through its schedule faster where it must."""

    def __init__(
        self,
        prior: CellModel,
        steps: int,
        deadline: float = np.inf,
        rate: float = RATE,
        seed: int = 0,
    ):
        assert isinstance(prior.cell_basis, NeuralBasis)
        self._prior, self._basis = prior, prior.cell_basis
        self._state, self._steps = begin(self._basis.network), steps
        self._rate, self._seed = rate, seed
        self._stride = 1 / steps  # the share of the schedule that the last step took
        self.deadline, self.done, self.progress = deadline, 0, 0.0

    @property
    def model(self) -> CellModel:
        """The network as it now is, read as it was trained."""
        # Bound to no device, like the prior's, so that what was compiled for that one serves.
        network = jax.device_put(jax.device_get(self._state.network))
        basis = eqx.tree_at(lambda basis: basis.network, self._basis, network)
        pixel, pair = basis.plain()
        parts = {"pixel_coefficients": pixel, "pair_coefficients": pair, "cell_basis": basis}
        return dataclasses.replace(self._prior, **parts)

    def _share(self, took: float) -> float:
        """Of the schedule, for a step that took so many seconds."""
        now = time.perf_counter()
        if self.done == 0:
            if took > _COMPILING:
                self.deadline = max(self.deadline, now + _AFTER_COMPILING)
            return 1 / self._steps
        hurried = (1 - self.progress) * took / max(self.deadline - now + took, 1e-9)
        return min(max(1 / self._steps, min(hurried, 1 / _LEAST_STEPS)), 1 - self.progress)

    def run(self, sheets: Sequence[Sheet], until: float, advance: Callable[[float], Any]) -> None:
        """Learn from these sheets until that share of the run is done, and tell each step's."""
        sources = [_source(self._basis, sheet) for sheet in sheets]
        draw = functools.partial(_draw, self._basis, sources)
        descent = Descent(targets.network_loss, draw, _BATCH, seed=self._seed)
        while self.progress < until - 1e-9:
            start = time.perf_counter()
            rate = self._rate * max(pace(self.progress + self._stride / 2, _WARM), 0.0)
            self._state, _ = descent.step(self._state, self.done, rate)
            self._stride = self._share(time.perf_counter() - start)
            self.done, self.progress = self.done + 1, self.progress + self._stride
            advance(self._stride)
