"""One network at one scale: the features that it keeps, what it solves, and what it finds."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.base import Affinity
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.instances.classifier import Examples, Logistic
from jaxbind.tasks.cells.instances.objects import Objects, find_objects
from jaxbind.tasks.cells.interactive import statistics
from jaxbind.tasks.cells.interactive.store import LabelledPlane
from jaxbind.tasks.cells.interactive.uncertainty import UncertainObject, margins
from jaxbind.tasks.cells.model import CellModel, Segmenter
from jaxbind.tasks.cells.pipeline import finish
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.train import pseudo_labels
from jaxbind.tasks.cells.train.dataset import Cached, Sample, cache
from jaxbind.tasks.cells.train.evaluation import Prediction
from jaxbind.tasks.cells.train.labelling import Partial
from jaxbind.tasks.resampling import nearest, restore_figures

_KEPT = 12  # tiles whose features stay in memory, of up to 70 MB each
_WORTH_A_LOOK = 60  # px at the working scale; a smaller object is not pointed to
_NEAR_MISS = 1.0  # log-odds by which an object may fall short of a cell, and still be pointed to
_ANCHOR = 8.0  # see `Logistic.fitted`

Point = tuple[float, float]


class _Part:
    """A tile of a plane. Its sums and its examples outlive its features."""

    def __init__(self, whole: Normalised, tile: tiling.Tile):
        self.tile, self.image = tile, whole.part(whole.live).part(tile.window)
        corner = (live.indices(size)[0] for live, size in zip(whole.live, whole.shape, strict=True))
        rows, columns = (
            slice(side.start + start, side.stop + start)
            for side, start in zip(tile.window, corner, strict=True)
        )
        self.window, self.shape = (rows, columns), whole.shape  # within the plane, and the plane's
        self.mask: Mask | None = None  # as last learned from, if it holds any label
        self.first: Objects | None = None  # the prior's, which complete the labels
        self.objects: Objects | None = None  # the latest
        self.blocks: list[statistics.Block] = []
        self.sampled: statistics.Sums = []
        self.examples: Examples | None = None
        self.seen_by: Segmenter | None = None
        self.cells: Mask = np.broadcast_to(np.int32(0), self.image.shape)
        self.uncertain: list[UncertainObject] = []

    def distance(self, point: Point) -> float:
        """From its core."""
        sides = zip(point, self.window, self.tile.core, strict=True)
        return max(max(w.start + c.start - at, at + 1 - w.start - c.stop) for at, w, c in sides)

    def located(self, labels: Mask, margin: Float[np.ndarray, " labels"]) -> list[UncertainObject]:
        """The objects whose middle lies in its core."""
        top, left, found = self.window[0].start, self.window[1].start, []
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
                own = float(margin[number])
                found.append(UncertainObject(own, point, (rows, columns), inside, self.shape))
        return found


class IncrementalLearner:
    """`prior` must be `trainable`. With no label, the model is the prior."""

    def __init__(self, prior: CellModel):
        assert prior.diameter is not None
        self.prior, self.diameter, self._basis = prior, prior.diameter, prior.cell_basis
        self._first = self._solved = prior.segmenter()
        self._parts: dict[LabelledPlane, list[_Part]] = {}
        self._cache: dict[_Part, Cached] = {}  # the one used last is last
        self._masks: dict[LabelledPlane, Mask] = {}  # as they were summed
        self._sums: list[statistics.Sums] = []  # as they were solved

    def _cut(self, image: Normalised) -> list[_Part]:
        live, zoom = image.part(image.live), self._basis.diameter / self.diameter
        whole = max(self._basis.grid(live, self.diameter)) <= self._basis.tile
        side, margin = int(self._basis.tile / zoom), int(self._basis.margin / zoom)
        cover = tiling.cover(live.shape, max(live.shape) if whole else side, margin)
        return [] if image.blank else [_Part(image, tile) for tile in cover]

    def _cached(self, part: _Part, mask: Mask | None = None) -> Cached:
        """What a neighbouring part answers for counts as held back."""
        if (kept := self._cache.pop(part, None)) is None:
            beyond = np.ones(part.image.shape, bool)
            beyond[part.tile.core] = False
            unlabelled = np.broadcast_to(-1, beyond.shape)
            kept = cache(self._basis, Sample(part.image, unlabelled, self.diameter, beyond))
        self._cache[part] = kept
        if len(self._cache) > _KEPT:
            del self._cache[next(iter(self._cache))]
        if mask is None:
            return kept
        return kept._replace(
            encoded=kept.encoded._replace(mask=nearest(mask, kept.validation.shape))
        )

    def _find(self, part: _Part, segmenter: Segmenter) -> tuple[Affinity, Objects]:
        affinity = self._basis.affinity(segmenter.coefficients, self._cached(part).encoded.features)
        part.objects = find_objects(affinity, segmenter.classifier, self.diameter)
        if segmenter is self._first:
            part.first = part.objects
        return affinity, part.objects

    def _compare(self, part: _Part, mask: Mask) -> None:
        assert part.objects is not None
        prediction = Prediction.of(self._cached(part, mask), part.objects, Partial())
        part.examples = prediction.examples("training")

    def _sum(self, part: _Part, mask: Mask) -> None:
        first = part.first or self._find(part, self._first)[1]
        _, encoded, beyond = self._cached(part, mask)
        if not part.sampled:
            sample = encoded._replace(mask=statistics.sample(first.labels))
            part.sampled = statistics.sums_of(self._first, sample)
        completed = np.where(beyond, -1, pseudo_labels.beside_cells(encoded.mask, first.labels))
        part.blocks = statistics.renewed(self._first, encoded._replace(mask=completed), part.blocks)

    def _labelled(self) -> list[_Part]:
        return [part for parts in self._parts.values() for part in parts if part.mask is not None]

    def _take(self, part: _Part, mask: Mask) -> None:
        if mask.max() < 0:
            part.mask = None
        elif part.mask is None or (mask != part.mask).any():
            self._sum(part, mask)
            self._compare(part, mask)
            part.mask = mask.copy()

    def learn(
        self, images: Mapping[LabelledPlane, Normalised], masks: Mapping[LabelledPlane, Mask]
    ) -> None:
        """Solve for these planes' labels, and forget other planes. Only what changed is summed."""
        self._parts = {each: self._parts.get(each) or self._cut(images[each]) for each in masks}
        for plane, mask in masks.items():
            if mask is not self._masks.get(plane):
                for part in self._parts[plane]:
                    self._take(part, mask[part.window])
        self._masks, parts = dict(masks), self._labelled()
        sums = [block.sums for part in parts for block in part.blocks]
        if list(map(id, sums)) != list(map(id, self._sums)):
            sampled, self._sums = [part.sampled for part in parts], sums
            self._solved = statistics.solved(self._first, sums, sampled) if parts else self._first

    def _classifier(self) -> Logistic:
        assert isinstance(self.prior.classifier, Logistic)
        examples = [part.examples for part in self._labelled() if part.examples is not None]
        return self.prior.classifier.fitted(examples, _ANCHOR)

    def model(self) -> CellModel:
        return self.prior.with_segmenter(self._solved._replace(classifier=self._classifier()))

    def stale(self, plane: LabelledPlane, near: Point | None) -> list[_Part]:
        """The parts that were not segmented since the last solve, the nearest first."""
        parts = [part for part in self._parts[plane] if part.seen_by is not self._solved]
        return sorted(parts, key=lambda part: part.distance(near or (0, 0)))

    def segment(self, part: _Part) -> None:
        affinity, objects = self._find(part, self._solved)
        if part.mask is not None:
            self._compare(part, part.mask)
        classifier = self._classifier()
        cells = objects.cells(classifier)
        part.cells = finish(self._basis, cells, part.image, self.diameter).labels

        lenient = dataclasses.replace(classifier, threshold=classifier.threshold - _NEAR_MISS)
        near_misses = objects.labels * objects.kept(lenient)[objects.labels]
        labels = np.where(cells.labels > 0, cells.labels, near_misses)
        labels *= (np.bincount(labels.ravel()) >= _WORTH_A_LOOK)[labels]
        labels = restore_figures(labels, cells.background, part.image.shape)
        part.uncertain = part.located(labels, margins(affinity, objects.labels))
        part.seen_by = self._solved

    def results(
        self, plane: LabelledPlane, image: Normalised
    ) -> tuple[Mask, list[UncertainObject]]:
        """The cells, and the objects with the least margin first."""
        parts, found = self._parts[plane], np.zeros(image.shape, np.int32)
        flat = np.float32(0)
        cells = (
            tiling.Cells(x.cells, np.broadcast_to(flat, x.cells.shape), np.ones(x.cells.max() + 1))
            for x in parts
        )
        shape, cover = image.part(image.live).shape, [part.tile for part in parts]
        found[image.live] = tiling.stitch(shape, cover, lambda _: next(cells)).labels
        uncertain = (each for part in parts for each in part.uncertain)
        return found, sorted(uncertain, key=lambda each: each.margin)
