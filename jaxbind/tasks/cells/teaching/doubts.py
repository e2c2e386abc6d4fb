"""Notice labels that were not meant as they were read."""

import warnings

import numpy as np

from jaxbind.errors import InputWarning
from jaxbind.tasks.cells.grouping.classifier import Classifier
from jaxbind.tasks.cells.teaching.exams import Exam
from jaxbind.tasks.cells.teaching.marks import Marks

_FEWEST_UNDRAWN = 3
_UNDRAWN_SHARE = 0.4  # of the drawn cells
_LEAST_RECALL = 0.25


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=4)


def _warn_of_undrawn(drawn: int, undrawn: int) -> None:
    _warn(
        f"{drawn} cells are drawn, and about {undrawn} like them are not. Undrawn cells count as "
        "background, so the model learns to miss them. If you drew only some of the cells, pass "
        "--partial"
    )


def check_all_drawn(exam: Exam) -> None:
    """Warn if the background holds many cells as convincing as the drawn ones."""
    judge, marks = exam.model.judge, exam.marks("all")
    if not isinstance(judge, Classifier) or marks.recall < 0.5:
        return
    drawn, undrawn = [], []
    for (study, groups, match), kept in zip(exam.answers, exam.kept, strict=True):
        odds, labels = judge.odds(groups, study.sheet.diameter), groups.labels.ravel()
        on_ground = np.bincount(labels, study.described.mask.ravel() == 0)
        drawn.extend(odds[kept & (match.right == 1)])
        undrawn.extend(odds[kept & (on_ground > 0.9 * np.bincount(labels))])
    # Half of the drawn cells are above their median, and so would be half of the forgotten ones.
    alike = 2 * int(np.count_nonzero(np.array(undrawn) >= np.median(drawn)))
    if min(alike, len(undrawn)) >= max(_FEWEST_UNDRAWN, _UNDRAWN_SHARE * len(drawn)):
        _warn_of_undrawn(len(marks.overlaps), min(alike, len(undrawn)))


def check_invents_few(marks: Marks) -> None:
    """The same where no odds are at hand: a prior finds the drawn cells, and as many again."""
    if marks.recall >= 0.75 and marks.invented >= max(_FEWEST_UNDRAWN, len(marks.overlaps)):
        _warn_of_undrawn(len(marks.overlaps), marks.invented)


def check_finds_cells(marks: Marks) -> None:
    if marks.recall < _LEAST_RECALL:
        _warn(
            f"the model finds only {np.count_nonzero(marks.overlaps)} of {len(marks.overlaps)} "
            "labelled cells. If only some cells are drawn, pass --partial; for brush strokes, "
            "--strokes. Otherwise check --channel and --diameter, or give --refine more steps"
        )
