"""One network at one scale: the features that it keeps, what it solves, and what it finds."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from jaxbind.tasks.cells.annotation import sums, verdicts
from jaxbind.tasks.cells.annotation.album import Page
from jaxbind.tasks.cells.annotation.margins import Doubt, margins
from jaxbind.tasks.cells.bases.base import Mask
from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.grouping.classifier import Classifier
from jaxbind.tasks.cells.grouping.judging import Groups, Reviewed
from jaxbind.tasks.cells.grouping.stitching import stitch
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.planes.scaling import working_shape
from jaxbind.tasks.cells.segmenting import cells_among
from jaxbind.tasks.cells.teaching import completion
from jaxbind.tasks.cells.teaching.course import Sheet, Study, study
from jaxbind.tasks.cells.teaching.exams import Answer
from jaxbind.tasks.cells.teaching.labelling import Partial
from jaxbind.tasks.resampling import nearest, restore_figures

_KEPT = 12  # parts whose features stay in memory, of up to 70 MB each
_WORTH_A_LOOK = 60  # px at working scale; a smaller group is not pointed to
_NEAR_MISS = 1.0  # log-odds by which a group may fall short of a cell, and still be pointed to

Point = tuple[float, float]


class _Part:
    """A tile of a page. Its sums and its review outlive its features."""

    def __init__(self, plane: Plane, tile: tiles.Tile):
        self.tile, self.plane = tile, plane.part(plane.live).part(tile.window)
        corner = (live.indices(size)[0] for live, size in zip(plane.live, plane.shape, strict=True))
        rows, columns = (
            slice(side.start + start, side.stop + start)
            for side, start in zip(tile.window, corner, strict=True)
        )
        self.window, self.shape = (rows, columns), plane.shape  # within the page, and the page's
        self.mask: Mask | None = None  # as last learned from, if it holds any label
        self.first: Groups | None = None  # the prior's, which complete the labels
        self.groups: Groups | None = None  # the latest
        self.blocks: list[sums.Block] = []
        self.steady = sums.Sums(None, None)
        self.review: Reviewed | None = None
        self.seen_by: CellModel | None = None
        self.cells: Mask = np.broadcast_to(np.int32(0), self.plane.shape)
        self.doubts: list[Doubt] = []

    def distance(self, point: Point) -> float:
        """From its core."""
        sides = zip(point, self.window, self.tile.core, strict=True)
        return max(max(w.start + c.start - at, at + 1 - w.start - c.stop) for at, w, c in sides)

    def find_doubts(self, groups: Groups, cells: Groups, near_misses: Mask) -> list[Doubt]:
        labels = np.where(cells.labels > 0, cells.labels, near_misses)
        labels *= (np.bincount(labels.ravel()) >= _WORTH_A_LOOK)[labels]
        labels, margin = restore_figures(labels, cells.ground, self.plane.shape), margins(groups)
        top, left, doubts = self.window[0].start, self.window[1].start, []
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            if box is None:
                continue
            (rows, columns), inside = box, labels[box] == number
            y, x = np.nonzero(inside)
            middle = np.argmin((y - y.mean()) ** 2 + (x - x.mean()) ** 2)
            rows = slice(top + rows.start, top + rows.stop)
            columns = slice(left + columns.start, left + columns.stop)
            point = int(rows.start + y[middle]), int(columns.start + x[middle])
            if self.distance(point) <= 0:
                doubts.append(
                    Doubt(float(margin[number]), point, (rows, columns), inside, self.shape)
                )
        return doubts


class Pupil:
    """`prior` must be `teachable`. With no label, the model is the prior."""

    def __init__(self, prior: CellModel):
        assert isinstance(prior.cell_basis, NeuralBasis)
        assert prior.diameter is not None
        self.prior, self.diameter, self._basis = prior, prior.diameter, prior.cell_basis
        self._solved = prior
        self._parts: dict[Page, list[_Part]] = {}
        self._studies: dict[_Part, Study] = {}  # the one used last is last
        self._masks: dict[Page, Mask] = {}  # as they were summed
        self._taught: list[sums.Sums] = []  # as they were solved

    def _cut(self, plane: Plane) -> list[_Part]:
        shape, zoom = plane.part(plane.live).shape, self._basis.diameter / self.diameter
        whole = max(working_shape(shape, zoom)) <= self._basis.tile
        side = max(shape) if whole else int(self._basis.tile / zoom)
        cover = [] if plane.blank else tiles.cover(shape, side, int(self._basis.margin / zoom))
        return [_Part(plane, tile) for tile in cover]

    def _study(self, part: _Part, mask: Mask | None = None) -> Study:
        """What a neighbouring part answers for counts as held back."""
        if (kept := self._studies.pop(part, None)) is None:
            beyond = np.ones(part.plane.shape, bool)
            beyond[part.tile.core] = False
            unlabelled = np.broadcast_to(-1, beyond.shape)
            kept = study(self._basis, Sheet(part.plane, unlabelled, beyond, self.diameter))
        self._studies[part] = kept
        if len(self._studies) > _KEPT:
            del self._studies[next(iter(self._studies))]
        if mask is None:
            return kept
        return kept._replace(described=kept.described._replace(mask=nearest(mask, kept.held.shape)))

    def _regroup(self, part: _Part, model: CellModel) -> Groups:
        groups = self._basis.regroup(model.coefficients, self._study(part).described)
        groups = model.judge.measured(groups, self.diameter)
        part.groups = groups._replace(features=None, graph=None)
        if model is self.prior:
            part.first = part.groups
        return groups

    def _review(self, part: _Part, mask: Mask) -> None:
        assert part.groups is not None
        studied = self._study(part, mask)
        match = Partial().match(studied.described.mask, part.groups.labels)
        part.review = Answer(studied, part.groups, match).reviewed("open")

    def _sum(self, part: _Part, mask: Mask) -> None:
        first = part.first or self._regroup(part, self.prior)
        _, described, beyond = self._study(part, mask)
        if part.steady.figure is None:
            sample = described._replace(mask=sums.sample(first.labels))
            part.steady = sums.sums_of(self._basis, sample)
        completed = np.where(beyond, -1, completion.beside_cells(described.mask, first))
        part.blocks = sums.renewed(self._basis, described._replace(mask=completed), part.blocks)

    def _labelled(self) -> list[_Part]:
        return [part for parts in self._parts.values() for part in parts if part.mask is not None]

    def _take(self, part: _Part, mask: Mask) -> None:
        if mask.max() < 0:
            part.mask = None
        elif part.mask is None or (mask != part.mask).any():
            self._sum(part, mask)
            self._review(part, mask)
            part.mask = mask.copy()

    def learn(self, planes: Mapping[Page, Plane], masks: Mapping[Page, Mask]) -> None:
        """Solve for these pages' labels, and forget other pages. Only what changed is summed."""
        self._parts = {page: self._parts.get(page) or self._cut(planes[page]) for page in masks}
        for page, mask in masks.items():
            if mask is not self._masks.get(page):
                for part in self._parts[page]:
                    self._take(part, mask[part.window])
        self._masks, parts = dict(masks), self._labelled()
        taught = [block.sums for part in parts for block in part.blocks]
        steady = [part.steady for part in parts]
        if list(map(id, taught)) != list(map(id, self._taught)):
            self._solved = sums.solve(self.prior, taught, steady) if parts else self.prior
            self._taught = taught

    def _judge(self) -> Classifier:
        assert isinstance(self.prior.judge, Classifier)
        reviews = [part.review for part in self._labelled() if part.review is not None]
        return verdicts.taught(self.prior.judge, reviews)

    def model(self) -> CellModel:
        return dataclasses.replace(self._solved, judge=self._judge())

    def stale(self, page: Page, near: Point | None) -> list[_Part]:
        """The parts that were not segmented since the last solve, the nearest first."""
        parts = [part for part in self._parts[page] if part.seen_by is not self._solved]
        return sorted(parts, key=lambda part: part.distance(near or (0, 0)))

    def segment(self, part: _Part) -> None:
        groups = self._regroup(part, self._solved)
        if part.mask is not None:
            self._review(part, part.mask)
        judge = self._judge()
        cells = cells_among(groups, judge, self.diameter)
        lenient = dataclasses.replace(judge, least_odds=judge.least_odds - _NEAR_MISS)
        near_misses = groups.labels * lenient(groups, self.diameter)[groups.labels]
        restored = restore_figures(cells.labels, cells.ground, part.plane.shape)
        part.cells = part.plane.real_cells(restored)
        part.doubts = part.find_doubts(groups, cells, near_misses)
        part.seen_by = self._solved

    def results(self, page: Page, plane: Plane) -> tuple[Mask, list[Doubt]]:
        """The cells, and the doubts with the least margin first."""
        parts, found = self._parts[page], np.zeros(plane.shape, np.int32)
        cells = (Groups(p.cells, np.broadcast_to(np.float32(0), p.cells.shape)) for p in parts)
        live, cover = plane.part(plane.live), [part.tile for part in parts]
        found[plane.live], _ = stitch(live.shape, cover, lambda _: next(cells))
        doubts = (doubt for part in parts for doubt in part.doubts)
        return found, sorted(doubts, key=lambda doubt: doubt.margin)
