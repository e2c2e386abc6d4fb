"""Learn from labelled volumes: closed form, then gradients; labels that were held back decide."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxbind.errors import InputError
from jaxbind.tasks.cells.grouping.graph import components
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.planes.scaling import median_diameter
from jaxbind.tasks.cells.teaching import doubts
from jaxbind.tasks.cells.teaching.exams import mostly_in
from jaxbind.tasks.cells.teaching.labelling import Whole
from jaxbind.tasks.cells.teaching.marks import Marks, marks_of, pooled
from jaxbind.tasks.cells.teaching.priors import SIZE_ERROR
from jaxbind.tasks.cells.teaching.refinement import EXAM_AT, Refinement
from jaxbind.tasks.cells.teaching.teacher import BAR
from jaxbind.tasks.cells.volumes import closed_form
from jaxbind.tasks.cells.volumes.course import Mask, Stack, Unit, stretch_of, units_of
from jaxbind.tasks.cells.volumes.segmenting import (
    Bound,
    bind,
    cell_diameter,
    depth_of,
    network_basis,
    viewer_of,
)
from jaxbind.tasks.cells.volumes.stretch import apparent_stretch
from jaxbind.tasks.cells.volumes.views import Views, look
from jaxbind.tasks.cells.volumes.volume import prepare_volume

# What has learned more is kept unless it is behind by so many standard errors: a volume has few
# cells to hold back, and chance must not save a prior that has never seen such cells.
_BEHIND = 1.0


def _plane_by_plane(labels: Mask) -> Mask:
    """With each section as a cell of its own."""
    apart = np.where(labels > 0, 2 * labels + np.arange(len(labels))[:, None, None] % 2, 0)
    return np.where(labels < 0, -1, components(apart))


def _marks(unit: Unit, cells: Mask, everything: bool) -> Marks:
    mask = unit.mask
    if not unit.linked:
        mask, cells = _plane_by_plane(mask), _plane_by_plane(cells)
    counted = unit.held | everything
    match, kept = Whole().match(mask, cells), np.ones(cells.max() + 1, bool)
    return marks_of(match, kept, mostly_in(mask, counted), mostly_in(cells, counted))


def with_z_step(model: CellModel, z_step: float) -> CellModel:
    depth = dataclasses.replace(depth_of(model), z_step=jnp.array(z_step))
    return dataclasses.replace(model, depth=depth)


class _Trial(NamedTuple):
    """A model at work on the units."""

    name: str
    model: CellModel
    views: list[Views]
    found: list[Bound]


class VolumeTeacher:
    """`best` is at all times the model to keep, should the work be stopped."""

    def __init__(
        self,
        name: str,
        start: CellModel,
        reader: CellModel | None,
        stacks: Sequence[Stack],
        report: Callable[[str], None],
    ):
        """`reader` is a model that may estimate the cells' size in place of `start.diameter`."""
        exposure = network_basis(start).exposure
        volumes = [prepare_volume(stack.planes, exposure, start.inverted) for stack in stacks]
        diameters = [float(start.diameter or 0)] * len(stacks)
        if reader is not None and reader.sizer is not None:
            drawn = [median_diameter(list(stack.mask)) for stack in stacks]
            estimates = [cell_diameter(volume, reader) for volume in volumes]
            agree = np.abs(np.log(np.divide(estimates, drawn))).max() < np.log(SIZE_ERROR)
            start = dataclasses.replace(start, sizer=reader.sizer if agree else None)
            diameters = estimates if agree else drawn
        stretch, viewers = stretch_of(stacks) or float(depth_of(start).stretch), []
        for volume, diameter, stack in zip(volumes, diameters, stacks, strict=True):
            own = stretch or apparent_stretch(volume, diameter, stack.z_step)
            viewers.append(viewer_of(volume, start, diameter, diameter * own / stack.z_step))
        self._units, self._report = units_of(stacks, viewers), report
        if not self._units:
            raise InputError("at this diameter no labelled cell is left; set a smaller --diameter")
        self._holds = any(unit.held.any() for unit in self._units)
        depth = dataclasses.replace(depth_of(start), stretch=jnp.array(stretch))
        self.best = dataclasses.replace(start, depth=depth)
        self._first = self._leader = self._tried(name, self.best, self._views(self.best))

    def _views(self, model: CellModel) -> list[Views]:
        blocks = (unit.viewer.block(unit.window) for unit in self._units)
        return [look(network_basis(model), model.pixel_coefficients, block) for block in blocks]

    def _tried(self, name: str, model: CellModel, views: list[Views]) -> _Trial:
        found = [bind(network_basis(model), depth_of(model), each) for each in views]
        return _Trial(name, model, views, found)

    def _solved(self, name: str, model: CellModel, views: list[Views], everything: bool) -> _Trial:
        blocks = [
            closed_form.Block(each, unit.shown(everything), unit.linked)
            for each, unit in zip(views, self._units, strict=True)
        ]
        depth = closed_form.solve(network_basis(model), depth_of(model), blocks)
        trial = self._tried(name, dataclasses.replace(model, depth=depth), views)
        depth = closed_form.with_judge_taught(depth, trial.found, blocks)
        return trial._replace(model=dataclasses.replace(model, depth=depth))

    def _marks(self, trial: _Trial, everything: bool = False) -> Marks:
        cells = (bound.cells(depth_of(trial.model)).labels for bound in trial.found)
        both = zip(self._units, cells, strict=True)
        return pooled([_marks(unit, found, everything or not self._holds) for unit, found in both])

    def _enter(self, trial: _Trial) -> None:
        marks = self._marks(trial)
        self._report(f"{trial.name:>24}: {Whole().summary(marks)}")
        if marks.lead(self._marks(self._leader)) >= -_BEHIND:
            self._leader, self.best = trial, trial.model

    def solve(self) -> None:
        """Compare the prior with the closed form."""
        count = len(self._marks(self._first).overlaps)
        if self._holds:
            self._report(
                f"Scores in the volume, on {count} cells that were held back from learning:"
            )
        else:
            self._report(f"Scores in the volume, on the {count} cells learned from:")
        doubts.check_invents_few(self._marks(self._first, everything=True))
        self._enter(self._first)
        self._enter(self._solved("QCO", self._first.model, self._first.views, everything=False))

    def refine(self, steps: int, deadline: float, progress: bool) -> None:
        """Train the network on sections of all three views, and finish the winner."""
        refinement = Refinement(self._first.model, steps, deadline)
        quiet = not progress or None

        def trial(until: float, everything: bool) -> _Trial:
            sheets = [sheet for unit in self._units for sheet in unit.sheets(everything)]
            refinement.run(sheets, until, bar.update)
            model, paused = refinement.model, time.perf_counter()
            solved = self._solved("refined, then QCO", model, self._views(model), everything)
            refinement.deadline += time.perf_counter() - paused
            return solved

        with tqdm(desc="refining", total=1.0, bar_format=BAR, leave=False, disable=quiet) as bar:
            refined = trial(EXAM_AT, everything=False)
            self._enter(refined)
            if self._leader is not refined:
                return self.finish()
            self._keep(trial(1.0, everything=True), f", {refinement.done} steps")

    def finish(self) -> None:
        """Give the closed form, if it won, the labels that were held back."""
        first, trial = self._first, self._leader
        if trial is not first and self._holds:
            trial = self._solved(trial.name, first.model, first.views, everything=True)
        self._keep(trial)

    def _keep(self, trial: _Trial, detail: str = "") -> None:
        self._report(f"kept: {trial.name}{detail}")
        doubts.check_finds_cells(self._marks(trial, everything=True))
        self.best = trial.model
