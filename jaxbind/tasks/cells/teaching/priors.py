"""Choose the model that learning starts from."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbind.tasks.cells.grouping.judging import FixedRules
from jaxbind.tasks.cells.model import SHIPPED, CellModel, mirrored, shipped
from jaxbind.tasks.cells.planes.scaling import check_diameter
from jaxbind.tasks.cells.segmenting import estimate_sizes
from jaxbind.tasks.cells.teaching.course import Course, Lesson, plan, study
from jaxbind.tasks.cells.teaching.exams import Exam, examine
from jaxbind.tasks.cells.teaching.labelling import Labelling

_TRUSTED = 0.7  # AP50 from which a model knows these cells already
_SETTLED = 0.85  # AP50 of the nuclei model from which the other is not tried
# What the nuclei model must be ahead by, in AP50, if it is trusted and if not. Where both have
# much to learn, the generalist learns more.
_LEAD = {True: -0.03, False: 0.1}
SIZE_ERROR = 1.35  # times too large or too small


class Start(NamedTuple):
    name: str
    prior: CellModel
    course: Course
    exam: Exam
    ap: float  # on all labels, since it has learned from none

    @property
    def trusted(self) -> bool:
        """The untaught generalist never is: where it finds the cells of one image, it still
        loses many in the next that a lesson would have saved."""
        return self.ap >= _TRUSTED and not self.prior.first_look


def _reads_size(prior: CellModel, course: Course) -> bool:
    """Whether its estimate agrees with the labels. Then it follows the next images' sizes
    better than one diameter does."""
    estimates = [estimate_sizes(prior, sheet.plane).typical for sheet in course.studied[:3]]
    return bool(abs(np.mean(np.log(estimates)) - np.log(course.diameter)) < np.log(SIZE_ERROR))


def teachable(prior: CellModel, diameter: float) -> CellModel:
    """The prior for cells of one size, with a judge that can learn, and without mirrors."""
    judge = shipped("nuclei").judge if isinstance(prior.judge, FixedRules) else prior.judge
    plain = dataclasses.replace(mirrored(prior, False), follows=False, unchanged=False)
    return dataclasses.replace(plain, diameter=diameter, judge=judge, sizer=None, legacy=False)


def tried(
    name: str,
    prior: CellModel,
    lessons: Sequence[Lesson],
    labelling: Labelling,
    diameter: float | None,
) -> Start:
    given = diameter is not None
    if diameter is None:
        diameter = labelling.diameter(lessons, prior)
    check_diameter(diameter)
    course = plan(prior.cell_basis, lessons, float(diameter))
    model = course.adapted(teachable(prior, course.diameter))
    exam = examine(model, [study(model.cell_basis, sheet) for sheet in course.studied], labelling)
    start = Start(name, prior, course, exam, exam.marks("all").ap())
    if given or not (start.trusted and prior.sizer and _reads_size(prior, course)):
        return start
    estimating = dataclasses.replace(model, sizer=prior.sizer)
    return start._replace(exam=exam._replace(model=estimating))


def best_shipped(lessons: Sequence[Lesson], labelling: Labelling, diameter: float | None) -> Start:
    def start(name: str) -> Start:
        return tried(f"shipped {name}", shipped(name), lessons, labelling, diameter)

    special, general = SHIPPED
    if len(lessons[0].channels) > 1:
        return start(general)
    nuclei = start(special)
    if nuclei.ap >= _SETTLED:
        return nuclei
    cells = start(general)
    return nuclei if nuclei.ap - cells.ap >= _LEAD[nuclei.trusted] else cells
