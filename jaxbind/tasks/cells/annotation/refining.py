"""Gradient steps on corrected cells.

Unlike `learn`, this holds no labels back to choose a model by. An accepted outline is the old
model's own, so the old model would always win on it.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence

import numpy as np

from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.teaching import refinement
from jaxbind.tasks.cells.teaching.course import Sheet, study
from jaxbind.tasks.cells.teaching.exams import examine
from jaxbind.tasks.cells.teaching.labelling import Partial

_SECONDS = 55.0  # by default


def refined(
    prior: CellModel,
    guide: CellModel,
    sheets: Sequence[Sheet],
    steps: int | None,
    progress: Callable[[float], object],
) -> CellModel:
    """The prior with a network that has learned from the sheets. What their labels leave open is
    filled in by the `guide` at first, and then by that network."""
    deadline = np.inf if steps else time.perf_counter() + _SECONDS
    run = refinement.Refinement(prior, steps or refinement.STEPS, deadline)
    for until in refinement.GUESS_AT, refinement.EXAM_AT, 1.0:
        completed = []
        for sheet in sheets:
            progress(run.progress)
            exam = examine(guide, [study(guide.cell_basis, sheet)], Partial())
            completed += refinement.completed_sheets(exam, Partial())
        run.run(completed, until, lambda _: progress(run.progress))
        guide = dataclasses.replace(run.model, judge=guide.judge)
    return run.model
