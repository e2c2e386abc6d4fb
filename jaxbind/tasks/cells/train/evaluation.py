"""Predict on the training samples, and score the result."""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbind import _threads
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.instances.classifier import Examples
from jaxbind.tasks.cells.instances.objects import Objects, find_objects
from jaxbind.tasks.cells.model import Segmenter
from jaxbind.tasks.cells.pipeline import finish
from jaxbind.tasks.cells.tiling import Cells
from jaxbind.tasks.cells.train.dataset import Cached, Region, Sample, cache
from jaxbind.tasks.cells.train.labelling import Labelling
from jaxbind.tasks.cells.train.metrics import Match, Metrics, pooled
from jaxbind.tasks.cells.train.volumes import plane_by_plane

Split = Literal["training", "validation", "all"]


def region(validation: Region, split: Split) -> Region:
    if split == "all":
        return np.ones_like(validation)
    return validation if split == "validation" else ~validation


def _mostly_in(labels: Mask, where: Region) -> Bool[np.ndarray, " labels"]:
    numbers = np.maximum(labels, 0).ravel()
    inside = 2 * np.bincount(numbers, where.ravel()) > np.bincount(numbers)
    inside[0] = False
    return inside


class Prediction(NamedTuple):
    """The objects of one sample, beside its labels at the working scale."""

    sample: Sample
    mask: Mask
    validation: Region
    objects: Objects
    match: Match

    @classmethod
    def of(cls, cached: Cached, objects: Objects, labelling: Labelling) -> "Prediction":
        mask = cached.encoded.mask
        match = labelling.match(mask, objects.labels)
        if not cached.sample.whole_cells:  # sections cannot say which objects are right
            match = match._replace(right=np.full_like(match.right, -1))
        return cls(cached.sample, mask, cached.validation, objects, match)

    def examples(self, split: Split) -> Examples:
        """For the object classifier."""
        where = region(self.validation, split)
        right = np.where(_mostly_in(self.objects.labels, where), self.match.right, -1)
        cell_areas = np.bincount(np.maximum(self.mask, 0).ravel())[_mostly_in(self.mask, where)]
        return Examples(self.objects.features, self.objects.areas, right, cell_areas)


class Evaluation:
    """One segmenter on some samples."""

    def __init__(self, segmenter: Segmenter, predictions: list[Prediction], labelling: Labelling):
        self.segmenter, self.predictions, self.labelling = segmenter, predictions, labelling

    @functools.cached_property
    def cells(self) -> list[Cells]:
        """At the working scale."""
        return [each.objects.cells(self.segmenter.classifier) for each in self.predictions]

    @functools.cached_property
    def _metrics(self) -> dict[Split, Metrics]:
        """Of the cells as the pipeline finishes them, against the masks at their own size."""
        parts: dict[Split, list[Metrics]] = {"validation": [], "all": []}
        for (sample, *_), cells in zip(self.predictions, self.cells, strict=True):
            found = finish(self.segmenter.basis, cells, sample.image, sample.diameter)
            mask, labels = sample.mask, found.labels
            if not sample.whole_cells:
                mask, labels = plane_by_plane(mask), plane_by_plane(labels)
            match = self.labelling.match(mask, labels)
            for split, metrics in parts.items():
                where = region(sample.held_back(), split)
                wrong = _mostly_in(labels, where) & (match.right == 0)
                metrics.append(Metrics(match.overlap[_mostly_in(mask, where)], int(wrong.sum())))
        return {split: pooled(metrics) for split, metrics in parts.items()}

    def metrics(self, split: Literal["validation", "all"]) -> Metrics:
        return self._metrics[split]

    def with_classifier_fitted(self, split: Split) -> "Evaluation":
        examples = [each.examples(split) for each in self.predictions]
        segmenter = self.segmenter._replace(classifier=self.segmenter.classifier.fitted(examples))
        return Evaluation(segmenter, self.predictions, self.labelling)


def evaluate(
    segmenter: Segmenter, samples: Sequence[Cached | Sample], labelling: Labelling
) -> Evaluation:
    """Features that are cached must be those of the segmenter's basis. Others are not kept."""
    basis, coefficients, classifier = segmenter

    def predict(sample: Cached | Sample) -> Prediction:
        cached = sample if isinstance(sample, Cached) else cache(basis, sample)
        affinity = basis.affinity(coefficients, cached.encoded.features)
        objects = find_objects(affinity, classifier, cached.sample.diameter)
        return Prediction.of(cached, objects, labelling)

    return Evaluation(segmenter, _threads.each(predict, samples), labelling)
