"""From trained networks to a model: its coefficients by QCO, and which groups are cells."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxbind.tasks.cells.bases.base import Mask
from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.grouping.classifier import Classifier
from jaxbind.tasks.cells.model import CellModel, untaught
from jaxbind.tasks.cells.networks.size import SizeNetwork
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.teaching import closed_form
from jaxbind.tasks.cells.teaching.course import Sheet, study
from jaxbind.tasks.cells.teaching.exams import examine
from jaxbind.tasks.cells.teaching.labelling import Whole

Sized = tuple[Plane, Mask, float]  # with its cells' diameter


def solved(basis: NeuralBasis, sizer: SizeNetwork, labelled: Sequence[Sized]) -> CellModel:
    described = [
        tile
        for plane, mask, diameter in labelled
        for tile in closed_form.describe(basis, [(plane, mask)], diameter)
    ]
    return dataclasses.replace(closed_form.solve(untaught(basis), described), sizer=sizer)


def judged(model: CellModel, labelled: Sequence[Sized]) -> CellModel:
    """The model with a classifier that has learned from these images alone."""
    model = dataclasses.replace(model, judge=Classifier())
    sheets = (Sheet(plane, mask, np.zeros(mask.shape, bool), d) for plane, mask, d in labelled)
    exam = examine(model, [study(model.cell_basis, sheet) for sheet in sheets], Whole())
    return exam.with_judge_taught("all").model
