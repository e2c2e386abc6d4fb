"""Which groups are cells (ours)."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy.special import expit

from jaxbind.tasks.cells.grouping.binding import SMALLEST
from jaxbind.tasks.cells.grouping.graph import Graph
from jaxbind.tasks.cells.networks.outputs import CENTRE_UNIT, FIGURE, TO_CENTRE
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER


class Groups(NamedTuple):
    """What a basis makes of a tile."""

    labels: Integer[np.ndarray, "h w"]
    ground: Float[np.ndarray, "h w"]  # the ground's self-coupling, negative on the figure
    features: Float[np.ndarray, "channels h w"] | None = None  # those for pairs
    graph: Graph | None = None
    traits: Float[np.ndarray, "labels traits"] | None = None  # once a judge has `measured` them


class Reviewed(NamedTuple):
    """Groups, compared with the labels."""

    groups: Groups
    diameter: float  # the cells' in the image itself
    right: Integer[np.ndarray, " labels"]  # 1 if a group is a cell, 0 if not, −1 if unknown
    areas: Integer[np.ndarray, " cells"]  # of the labelled cells


class Judge(eqx.Module):
    """Its numbers are stored among a model's settings, under their fields' names."""

    @abc.abstractmethod
    def __call__(self, groups: Groups, diameter: float) -> Bool[np.ndarray, " labels"]:
        """For each label; `diameter` is the cells' in the image itself."""

    def measured(self, groups: Groups, diameter: float) -> Groups:
        """The groups with what this judge reads of them, for those who ask it more than once."""
        return groups

    def taught(self, reviews: Sequence[Reviewed]) -> "Judge":
        """One that has learned from these."""
        return self

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: float(settings[name]) for name in names if name in settings})


class BySize(Judge):
    """For a basis with no network to ask."""

    smallest: float = SMALLEST  # area, in pixels at working scale

    def __call__(self, groups: Groups, diameter: float) -> Bool[np.ndarray, " labels"]:
        return np.bincount(groups.labels.ravel()) >= self.smallest

    def taught(self, reviews: Sequence[Reviewed]) -> "BySize":
        """Someone who labelled many cells and no small one takes small things for debris."""
        areas = np.concatenate([review.areas for review in reviews])
        least = 0.9 * areas.min() if len(areas) >= 20 else 0
        return BySize(float(np.clip(least, SMALLEST, 2 * SMALLEST)))


class Opinion(NamedTuple):
    """What a network says of each group. Pixels count as far as it takes them for figure, so an
    outline that was taught to be wider changes little."""

    peak: Float[np.ndarray, " labels"]  # the figure's log-odds where they are high
    area: Float[np.ndarray, " labels"]
    scatter: Float[np.ndarray, " labels"]  # px by which its pixels disagree on its centre


def opinion(labels: Integer[np.ndarray, "h w"], outputs: Float[np.ndarray, "c h w"]) -> Opinion:
    inside, count = labels > 0, labels.max() + 1
    cells, found = labels[inside], outputs[: TO_CENTRE.stop, inside].astype(float)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, count)

    odds, share = np.maximum(found[FIGURE], 0), expit(found[FIGURE])
    peak, area = total(odds**2) / total(odds).clip(0.01), total(share).clip(0.01)
    centres = np.array(np.nonzero(inside)) + CENTRE_UNIT * found[TO_CENTRE]
    variance = sum(total(share * x**2) / area - (total(share * x) / area) ** 2 for x in centres)
    return Opinion(peak, area, np.sqrt(np.maximum(variance, 0)))


def resolution(diameter: float) -> float:
    """What is small at working scale is more often labelled where it has many pixels of its own."""
    return float(np.clip(np.log(diameter / WORKING_DIAMETER), -1, 0.8))


class FixedRules(Judge):
    """What files with the stored name `neural` mean. Its constants are part of that format."""

    smallest: float
    conviction: float = 0.0  # the least log-odds for a cell

    @staticmethod
    def _odds(labels: np.ndarray, outputs: np.ndarray, diameter: float) -> np.ndarray:
        peak, area, scatter = opinion(labels, outputs)
        return 0.6 * peak + np.log(area) - 0.72 * scatter + 1.08 * resolution(diameter) - 4.35

    def __call__(self, groups: Groups, diameter: float) -> Bool[np.ndarray, " labels"]:
        assert groups.features is not None
        labels, odds = groups.labels.ravel(), self._odds(groups.labels, groups.features, diameter)
        beats_ground = np.bincount(labels, np.minimum(-groups.ground, 1).ravel() - 0.5) > 0
        return beats_ground & (odds >= self.conviction) & (np.bincount(labels) >= self.smallest)
