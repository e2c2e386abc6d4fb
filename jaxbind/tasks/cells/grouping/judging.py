"""Which groups are cells (ours)."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Integer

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


class Members(NamedTuple):
    """The groups' pixels, as arrays of NumPy or of JAX: one rule judges on host and device."""

    own: Any  # each pixel's label
    labels: int  # more than the highest
    places: Any  # its row and its column
    last: Any  # the image's last row and column
    ground: Any
    outputs: Any = None  # the features for pairs, channels first
    tensions: Any = None  # see `graph.tensions`

    @property
    def xp(self) -> Any:
        return self.own.__array_namespace__()

    def total(self, values: Any = None) -> Any:
        """For each label; by default its area."""
        if isinstance(self.own, np.ndarray):
            return np.bincount(self.own, values, self.labels)
        return self.xp.bincount(self.own, values, length=self.labels)


def members_of(groups: Groups, with_tensions: bool = False) -> Members:
    labels, ground, features, graph, _ = groups
    pixels = np.flatnonzero(labels) if graph is None else graph.pixels
    rows, columns = np.divmod(pixels, labels.shape[1])
    return Members(
        own=labels.ravel()[pixels],
        labels=labels.max() + 1,
        places=np.stack([rows, columns]),
        last=np.array(labels.shape) - 1,
        ground=ground.ravel()[pixels],
        outputs=None
        if features is None
        else features[: TO_CENTRE.stop, rows, columns].astype(float),
        tensions=graph.tensions(labels) if graph and with_tensions else None,
    )


class Reviewed(NamedTuple):
    """Groups, compared with the labels."""

    groups: Groups
    diameter: float  # the cells' in the image itself
    right: Integer[np.ndarray, " labels"]  # 1 if a group is a cell, 0 if not, −1 if unknown
    areas: Integer[np.ndarray, " cells"]  # of the labelled cells


class Judge(eqx.Module):
    """Its numbers are stored among a model's settings, under their fields' names."""

    @abc.abstractmethod
    def keeps(self, members: Members, diameter: Any) -> Any:
        """For each label; `diameter` is the cells' in the image itself."""

    def __call__(self, groups: Groups, diameter: float) -> Bool[np.ndarray, " labels"]:
        return self.keeps(members_of(groups), diameter)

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

    def keeps(self, members: Members, diameter: Any) -> Any:
        return members.total() >= self.smallest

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


def opinion(members: Members) -> Opinion:
    xp, total, odds = members.xp, members.total, members.outputs[FIGURE]
    positive, share = xp.maximum(odds, 0), (1 + xp.tanh(odds / 2)) / 2
    peak, area = total(positive**2) / total(positive).clip(0.01), total(share).clip(0.01)
    centres = members.places + CENTRE_UNIT * members.outputs[TO_CENTRE]
    misses = (x - (total(share * x) / area)[members.own] for x in centres)
    return Opinion(peak, area, xp.sqrt(total(share * sum(miss**2 for miss in misses)) / area))


def resolution(members: Members, diameter: Any) -> Any:
    """What is small at working scale is more often labelled where it has many pixels of its own."""
    return members.xp.clip(members.xp.log(diameter / WORKING_DIAMETER), -1, 0.8)


class FixedRules(Judge):
    """What files with the stored name `neural` mean. Its constants are part of that format."""

    smallest: float
    conviction: float = 0.0  # the least log-odds for a cell

    def keeps(self, members: Members, diameter: Any) -> Any:
        xp, (peak, area, scatter) = members.xp, opinion(members)
        odds = 0.6 * peak + xp.log(area) - 0.72 * scatter + 1.08 * resolution(members, diameter)
        beats_ground = members.total(xp.minimum(-members.ground, 1) - 0.5) > 0
        return beats_ground & (odds - 4.35 >= self.conviction) & (members.total() >= self.smallest)
