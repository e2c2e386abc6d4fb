"""Train a network further on the user's own images, with the loss of its pretraining."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.teaching.course import Sheet
from jaxbind.tasks.cells.training import staining, targets
from jaxbind.tasks.cells.training.crops import Source, pick
from jaxbind.tasks.cells.training.loop import Descent, begin, pace
from jaxbind.tasks.resampling import nearest

STEPS = 400  # by default, unless time runs out first
_LEAST_STEPS = 100  # however slow the machine is
_BATCH = 4
_RATE = 1.5e-3
_WARM = 0.03  # of the steps
_FINEST = 2.0  # times the working scale: outlines finer than that teach nothing more


def _source(basis: NeuralBasis, sheet: Sheet) -> Source:
    finer = min(sheet.diameter / basis.diameter, _FINEST)
    image = basis.at_scale(sheet.plane, sheet.diameter, finer)
    return Source(image, nearest(sheet.mask, image.shape[1:]), basis.diameter * finer)


def _draw(
    basis: NeuralBasis, sources: Sequence[Source], rng: np.random.Generator, step: int
) -> targets.Targets:
    drawn = targets.draw_targets(rng, pick(rng, sources), staining.jitter)
    return drawn._replace(image=basis.shown(np.asarray(drawn.image)))


class Refinement:
    """One run of `steps`, which can be paused. With `seconds`, it hurries to end within them."""

    def __init__(self, prior: CellModel, steps: int, seconds: float = np.inf):
        assert isinstance(prior.cell_basis, NeuralBasis)
        self._prior, self._basis = prior, prior.cell_basis
        self._state = begin(self._basis.network)
        self._steps, self._seconds = steps, seconds
        self.done, self.progress = 0, 0.0

    @property
    def model(self) -> CellModel:
        """The network as it now is, read as it was trained."""
        basis = eqx.tree_at(lambda basis: basis.network, self._basis, self._state.network)
        pixel, pair = basis.plain()
        parts = {"pixel_coefficients": pixel, "pair_coefficients": pair, "cell_basis": basis}
        return dataclasses.replace(self._prior, **parts)

    def run(self, sheets: Sequence[Sheet], until: float, advance: Callable[[float], Any]) -> None:
        """Learn from these sheets until that share of the run is done, and tell each step's."""
        sources = [_source(self._basis, sheet) for sheet in sheets]
        draw = functools.partial(_draw, self._basis, sources)
        descent = Descent(targets.network_loss, draw, _BATCH)
        while self.progress < until - 1e-9:
            start = time.perf_counter()
            rate = _RATE * pace(self.progress + 0.5 / self._steps, _WARM)
            self._state, _ = descent.step(self._state, self.done, max(rate, 0.0))
            # The first step may compile.
            hurry = (time.perf_counter() - start) / self._seconds if self.done else 0
            share = min(max(1 / self._steps, min(hurry, 1 / _LEAST_STEPS)), 1 - self.progress)
            self.done, self.progress = self.done + 1, self.progress + share
            advance(share)
