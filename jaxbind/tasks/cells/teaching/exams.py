"""A model at work on the studied sheets: what it finds, and how that is marked."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbind import _threads
from jaxbind.tasks.cells.grouping.judging import Groups, Reviewed
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.teaching.course import Study
from jaxbind.tasks.cells.teaching.labelling import Labelling
from jaxbind.tasks.cells.teaching.marks import Marks, Match, marks_of, pooled

Part = Literal["open", "held", "all"]


def region(study: Study, part: Part) -> Bool[np.ndarray, "h w"]:
    return {"open": ~study.held, "held": study.held, "all": np.ones_like(study.held)}[part]


def mostly_in(labels: np.ndarray, where: np.ndarray) -> Bool[np.ndarray, " labels"]:
    numbers = np.maximum(labels, 0).ravel()
    inside = 2 * np.bincount(numbers, where.ravel()) > np.bincount(numbers)
    inside[0] = False
    return inside


class Answer(NamedTuple):
    """The groups on one sheet."""

    study: Study
    groups: Groups
    match: Match

    def within(self, part: Part) -> tuple[Bool[np.ndarray, " cells"], Bool[np.ndarray, " groups"]]:
        where = region(self.study, part)
        return mostly_in(self.study.described.mask, where), mostly_in(self.groups.labels, where)

    def reviewed(self, part: Part) -> Reviewed:
        cells, groups = self.within(part)
        areas = np.bincount(np.maximum(self.study.described.mask, 0).ravel())
        right = np.where(groups, self.match.right, -1)
        return Reviewed(self.groups, self.study.sheet.diameter, right, areas[cells])


class Exam(NamedTuple):
    model: CellModel
    answers: list[Answer]
    kept: list[Bool[np.ndarray, " groups"]]  # by the model's judge

    @property
    def studies(self) -> list[Study]:
        return [answer.study for answer in self.answers]

    def marks(self, part: Part) -> Marks:
        sheets = zip(self.answers, self.kept, strict=True)
        return pooled([marks_of(each.match, kept, *each.within(part)) for each, kept in sheets])

    def cells(self) -> list[Groups]:
        return [
            each.groups._replace(labels=each.groups.labels * kept[each.groups.labels])
            for each, kept in zip(self.answers, self.kept, strict=True)
        ]

    def with_judge_taught(self, part: Part) -> "Exam":
        judge = self.model.judge.taught([answer.reviewed(part) for answer in self.answers])
        return _judged(dataclasses.replace(self.model, judge=judge), self.answers)


def _judged(model: CellModel, answers: list[Answer]) -> Exam:
    kept = [model.judge(each.groups, each.study.sheet.diameter) for each in answers]
    return Exam(model, answers, kept)


def _groups(model: CellModel, study: Study) -> Groups:
    """A model that has learned nothing yet finds none, and is not run."""
    if np.asarray(model.pair_coefficients).any():
        return model.cell_basis.regroup(model.coefficients, study.described)
    shape = study.described.mask.shape
    return Groups(np.zeros(shape, np.int32), np.zeros(shape, np.float32))


def examine(model: CellModel, studies: Sequence[Study], labelling: Labelling) -> Exam:
    """`studies` must have been made with the model's basis."""

    def answer(study: Study) -> Answer:
        groups = model.judge.measured(_groups(model, study), study.sheet.diameter)
        return Answer(study, groups, labelling.match(study.described.mask, groups.labels))

    return _judged(model, _threads.each(answer, studies))
