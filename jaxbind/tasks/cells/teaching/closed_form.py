"""Learn a basis's coefficients from labelled images: first the figure, then the pairs."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.bases.base import CellBasis, Described, Mask
from jaxbind.tasks.cells.bases.stages import Stage, sample_size
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.teaching.course import sheets, study


def describe(
    basis: CellBasis, labelled: Iterable[tuple[Plane, Mask]], diameter: float
) -> list[Described]:
    """The labelled sheets at working scale, with their features."""
    cut = (sheet for plane, mask in labelled for sheet in sheets(basis, plane, mask, diameter))
    return [study(basis, sheet).described for sheet in cut]


def lateral_stage(
    prior: CellModel, described: Sequence[Described], method: Method, keep: int
) -> tuple[CellModel, Stage]:
    """A model whose figure is learned by `method`, and the problem for its pair coefficients."""
    pixel, stage = prior.cell_basis.pose(described, prior.coefficients, method, keep)
    return dataclasses.replace(prior, pixel_coefficients=pixel), stage


def solve(prior: CellModel, described: Sequence[Described], method: Method = "qco") -> CellModel:
    """The prior with new coefficients."""
    model, stage = lateral_stage(prior, described, method, sample_size(method))
    return dataclasses.replace(model, pair_coefficients=stage.learn(method))
