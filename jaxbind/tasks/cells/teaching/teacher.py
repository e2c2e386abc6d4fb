"""Closed form first, then gradients where they help; labels that were held back decide."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.teaching import closed_form, doubts
from jaxbind.tasks.cells.teaching.course import Sheet, Study, study
from jaxbind.tasks.cells.teaching.exams import Exam, Part, examine, region
from jaxbind.tasks.cells.teaching.labelling import Labelling
from jaxbind.tasks.cells.teaching.priors import Start
from jaxbind.tasks.cells.teaching.refinement import EXAM_AT, GUESS_AT, Refinement, completed_sheets

# The lead, in standard errors, that a model needs. Few cells are held back, so chance must not
# unseat a prior that is known to be good, nor save one that is known to be poor.
_OVER_TRUSTED = 1.5
_OVER_POOR = -2.5
_SOLVED_OVER_REFINED = 1.0
_RESERVE = 2.3  # closed forms; what is left to do beside the steps takes about so long
_MOST_RESERVE = 22.0  # s
BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class _Candidate(NamedTuple):
    name: str
    exam: Exam
    solved: bool
    refined: bool


class Teacher:
    """`best` is at all times the model to keep, should the work be stopped."""

    def __init__(
        self, start: Start, labelling: Labelling, method: Method, report: Callable[[str], None]
    ):
        self._start, self._labelling, self._report = start, labelling, report
        self._method: Method = method
        self._examined: Part = "held" if any(s.held.any() for s in start.course.studied) else "all"
        self._leader = _Candidate(start.name, start.exam, solved=False, refined=False)
        self._needed = _OVER_TRUSTED if start.trusted else _OVER_POOR
        self._solving = 0.0  # s
        self.best: CellModel = start.exam.model

    def _solved(self, prior: CellModel, studies: list[Study], guide: Exam, part: Part) -> CellModel:
        """`guide` completes the labels."""
        described = []
        for each, found in zip(studies, guide.cells(), strict=True):
            completed = self._labelling.complete(each.described.mask, found)
            mask = np.where(region(each, part), completed, -1)
            described.append(each.described._replace(mask=mask))
        return closed_form.solve(prior, described, self._method)

    def _solve(self, exam: Exam, guide: Exam | None = None) -> Exam:
        """On the open labels, with the exam's model as the prior."""
        model = self._solved(exam.model, exam.studies, guide or exam, "open")
        return examine(model, exam.studies, self._labelling).with_judge_taught("open")

    def _sheets(self, guide: Exam, part: Part) -> list[Sheet]:
        """What the network learns from."""
        sheets = [
            sheet._replace(mask=np.where(sheet.held & (part == "open"), -1, sheet.mask))
            for sheet in completed_sheets(guide, self._labelling)
        ]
        return sheets if self._labelling.guessed else sheets + self._start.course.others

    def _studies(self, model: CellModel) -> list[Study]:
        return [study(model.cell_basis, sheet) for sheet in self._start.course.studied]

    def _examine_network(self, refinement: Refinement) -> Exam:
        model = refinement.model
        return examine(model, self._studies(model), self._labelling)

    def _enter(self, candidate: _Candidate, needed: float) -> None:
        """It takes the lead if it is ahead by so many standard errors."""
        marks = candidate.exam.marks(self._examined)
        self._report(f"{candidate.name:>24}: {self._labelling.summary(marks)}")
        rival = self._leader.exam.marks(self._examined)
        if self._start.trusted and candidate.refined and not self._leader.refined:
            # Refining forgets what these images do not show. Closer outlines are not worth that.
            marks, rival = marks.counted(), rival.counted()
        if marks.lead(rival) >= needed:
            self._leader, self.best = candidate, candidate.exam.model

    def solve(self) -> None:
        """Compare the prior with the closed form."""
        first, has_prior = self._start.exam, self._start.prior.basis == "neural"
        count = f"{len(first.marks(self._examined).overlaps)} {self._labelling.unit}"
        if self._examined == "held":
            self._report(f"Scores on {count} that were held back from learning:")
        else:
            self._report(f"Scores on the {count} learned from, too few to hold any back:")
        if has_prior:
            self._enter(self._leader, np.inf)
        began = time.perf_counter()
        solved = self._solve(first)
        self._solving = time.perf_counter() - began
        if self._labelling.guessed:
            solved = self._solve(first, guide=solved)
        else:
            doubts.check_all_drawn(first)
        name = "QCO" if self._method == "qco" else self._method
        needed = self._needed if has_prior else -np.inf
        self._enter(_Candidate(name, solved, solved=True, refined=False), needed)

    def _compare_refined(self, refinement: Refinement) -> None:
        plain = self._examine_network(refinement)
        taught = plain.with_judge_taught("open")
        self._enter(_Candidate("refined", taught, solved=False, refined=True), self._needed)
        again = _Candidate("refined, then QCO", self._solve(plain), True, refined=True)
        self._enter(again, _SOLVED_OVER_REFINED if self._leader.refined else self._needed)

    def refine(self, steps: int, deadline: float, progress: bool) -> None:
        """Train the network, and finish the winner. On Ctrl-C, what it has learned is compared."""
        reserve = min(_RESERVE * self._solving, _MOST_RESERVE)
        refinement = Refinement(self._start.exam.model, steps, deadline - reserve)
        bar = tqdm(
            desc="refining", total=1.0, bar_format=BAR, leave=False, disable=not progress or None
        )
        with bar:
            try:
                guide = self._leader.exam
                if self._labelling.guessed:
                    refinement.run(self._sheets(guide, "open"), GUESS_AT, bar.update)
                    guide = self._examine_network(refinement)
                refinement.run(self._sheets(guide, "open"), EXAM_AT, bar.update)
            except KeyboardInterrupt:
                if refinement.done:
                    self._compare_refined(refinement)
                doubts.check_finds_cells(self._leader.exam.marks("all"))
                raise
            self._compare_refined(refinement)
            if self._leader.refined:
                refinement.deadline += 0.85 * reserve
                refinement.run(self._sheets(self._leader.exam, "all"), 1.0, bar.update)
                self._finish_refined(refinement)
            else:
                self.finish()

    def _keep(self, model: CellModel, detail: str = "") -> None:
        """The last labels change the leader's groups little, so those are not formed again."""
        exam = self._leader.exam
        if self._leader.solved or self._leader.refined:
            exam = exam.with_judge_taught("all")
        self._report(f"kept: {self._leader.name}{detail}")
        doubts.check_finds_cells(exam.marks("all"))
        self.best = dataclasses.replace(model, judge=exam.model.judge)

    def _finish_refined(self, refinement: Refinement) -> None:
        model = refinement.model
        if self._leader.solved:
            model = self._solved(model, self._studies(model), self._leader.exam, "all")
        self._keep(model, f", {refinement.done} steps")

    def finish(self) -> None:
        """Give the closed form, if it won, the labels that were held back."""
        first, model = self._start.exam, self._leader.exam.model
        if self._leader.solved:
            model = self._solved(first.model, first.studies, self._leader.exam, "all")
        self._keep(model)
