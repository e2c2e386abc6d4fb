"""What is known around a pair of frames: each cell's past and future, and what is typical.

The terms measure a change against what is typical of the movie. That lets one set of weights
serve slow and fast cells, and clean and noisy outlines.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxbind.tasks.tracking.assignment import Events
from jaxbind.tasks.tracking.detections import Cells, Frame, take
from jaxbind.tasks.tracking.motion import Rough, Vectors, flow, norm, shapes

_MEMORY = 8  # links' worth of weight that the earlier frames have in what is typical
_GROWTH = -0.1, 0.4  # the range of typical growth; a wave of divisions must not pass for shrinking


class Past(NamedTuple):
    """What went before, for each cell that may be continued.

    Attributes:
        cell: its index among all the movie's cells.
        time: of the frame in which it was seen.
        missed: frames since then that had cells, but not this one.
        step, flow: its last step and its neighbours', less the whole field's.
        growth: in that step, as the logarithm of the ratio of areas, less the typical.
        age: frames since its birth by division; infinite if that was not seen.
        new: whether it came from nowhere.
        points: as in `Frame`.
    """

    cell: Integer[np.ndarray, " n"]
    time: Integer[np.ndarray, " n"]
    missed: Integer[np.ndarray, " n"]
    step: Vectors
    flow: Vectors
    growth: Float[np.ndarray, " n"]
    age: Float[np.ndarray, " n"]
    new: Bool[np.ndarray, " n"]
    points: Float[np.ndarray, "n points d"]


class Future(NamedTuple):
    """What the rough matching with the frame after says of each cell.

    Attributes:
        step, growth: as in `Past`.
        ends: whether it found no match.
        under: the label that will be where it is, or 0.
    """

    step: Vectors
    growth: Float[np.ndarray, " n"]
    ends: Bool[np.ndarray, " n"]
    under: Integer[np.ndarray, " n"]

    @classmethod
    def unknown(cls, frame: Frame) -> "Future":
        zeros = np.zeros(len(frame.cells.area))
        return cls(np.zeros_like(frame.cells.centre), zeros, zeros > 0, zeros.astype(int))

    @classmethod
    def of(cls, frame: Frame, following: Frame, rough: Rough) -> "Future":
        cells, (source, target, _) = frame.cells, rough.links
        step, growth, ends, _ = cls.unknown(frame)
        if len(source):
            step[source] = _centred(following.cells.centre[target] - cells.centre[source])
            growth[source] = _centred(np.log(following.cells.area[target] / cells.area[source]))
        ends[:] = True
        ends[source] = False
        return cls(step, growth, ends, following.label_at(cells.centre + rough.drift))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - np.median(values, 0)


class Changes(NamedTuple):
    """How far a cell is from what was expected of it. Each is 0 or more.

    Attributes:
        step: the distance that it moved, in diameters, less the drift.
        surprise: the distance from the expected place, in diameters.
        sideways: the same in units of its own extent that way, so a rod may slide lengthwise.
        area, length, brightness: the logarithm of the ratio, less the typical.
        shape: the change of elongation and direction.
    """

    step: np.ndarray
    surprise: np.ndarray
    sideways: np.ndarray
    area: np.ndarray
    length: np.ndarray
    shape: np.ndarray
    brightness: np.ndarray


USUAL = Changes(*np.array([0.2, 0.15, 0.5, 0.08, 0.05, 0.08, 0.05]))  # before anything is seen
_LEAST = Changes(*np.array([0.03, 0.03, 0.1, 0.015, 0.01, 0.015, 0.01]))  # pixels are that coarse


class Expectation(NamedTuple):
    """Where the earlier cells should be in the later frame, and how much they typically change.

    Attributes:
        shift: the whole field's step.
        flow: each cell's neighbours' step, less `shift`.
        centre: the expected place, from these and the cell's own last step.
        growth: the typical logarithms of the ratios of area, length and brightness.
        typical: the median of each change.
    """

    diameter: float
    shift: Float[np.ndarray, " d"]
    flow: Vectors
    centre: Vectors
    growth: Float[np.ndarray, " 3"]
    typical: Changes


def merged(first: Cells, second: Cells) -> Cells:
    """Two cells as one, row by row. Labels and margins are the first's."""
    area = first.area + second.area
    share, apart = second.area / area, second.centre - first.centre
    between = np.einsum("n,ni,nj->nij", share * (1 - share), apart, apart)
    within = first.covariance + share[:, None, None] * (second.covariance - first.covariance)
    return first._replace(
        centre=first.centre + share[:, None] * apart,
        area=area,
        covariance=within + between,
        brightness=first.brightness + share * (second.brightness - first.brightness),
    )


def _sizes(cells: Cells) -> Float[np.ndarray, "n 3"]:
    length = np.sqrt(np.einsum("nii->n", cells.covariance))
    return np.log(np.stack([cells.area, length, np.maximum(cells.brightness, 1e-30)], 1))


def changes(old: Cells, source: np.ndarray, new: Cells, expected: Expectation) -> Changes:
    """From each of the `source` rows of `old` to the same row of `new`."""
    error = new.centre - expected.centre.take(source, 0)
    precision = np.linalg.inv(old.covariance).take(source, 0)
    growth = _sizes(new) - _sizes(old).take(source, 0)
    area, length, brightness = np.abs(growth - expected.growth).T
    return Changes(
        step=norm(new.centre - old.centre.take(source, 0) - expected.shift) / expected.diameter,
        surprise=norm(error) / expected.diameter,
        sideways=np.sqrt(np.einsum("ni,nij,nj->n", error, precision, error)),
        area=area,
        length=length,
        shape=norm(shapes(new.covariance) - shapes(old.covariance).take(source, 0)),
        brightness=brightness,
    )


def steps_of(old: Cells, new: Cells, events: Events) -> Vectors:
    """Each event's step: to the cell's new centre, or to its daughters' common one."""
    second = np.where(events.divides, events.second, events.first)
    share = new.area[second] / (new.area[events.first] + new.area[second])
    centre = new.centre[events.first]
    return centre + share[:, None] * (new.centre[second] - centre) - old.centre[events.source]


def _blend(hints: Float[np.ndarray, "n d hints"], steps: Vectors, known: np.ndarray) -> Vectors:
    """The mixture of the hints that best predicts the known steps, by ridge regression."""
    size = norm(steps[known])
    typical = np.median(size) + 1e-3
    weights = 1 / (1 + (size / (3 * typical)) ** 2)
    gram = np.einsum("n,ndi,ndj->ij", weights, hints[known], hints[known])
    target = np.einsum("n,ndi,nd->i", weights, hints[known], steps[known])
    mixture = np.linalg.solve(gram + 3 * typical**2 * np.eye(len(gram)), target)
    return hints @ np.clip(mixture, [0, 0, -1], [1.2, 1.2, 0.5])


def expect(
    old: Cells, past: Past, after: Frame, events: Events, rough: Rough, usual: Changes
) -> Expectation:
    """Estimate the motion, and the typical changes, from a matching that is mostly right."""
    new, diameter = after.cells, after.diameter
    events = take(events, past.missed[events.source] == 0)
    links = take(events, ~events.divides)
    if not len(links.source):
        still = np.zeros_like(old.centre)
        return Expectation(
            diameter, rough.drift, still, old.centre + rough.drift, np.zeros(3), usual
        )

    # With few cells, the medians say little about the field and the movie.
    trust = len(links.source) / (len(links.source) + _MEMORY)
    steps, known = np.zeros_like(old.centre), np.zeros(len(old.area), bool)
    steps[events.source], known[events.source] = steps_of(old, new, events), True
    shift = rough.drift + trust * np.median(steps[known] - rough.drift, 0)
    around = flow(old.centre, steps - shift, known, max(diameter, rough.separation))
    own = _blend(np.stack([around, past.step, past.flow], 2), steps - shift, known)

    linked = take(new, links.first)
    ratios = _sizes(linked) - _sizes(old)[links.source]
    whole = ratios[:, 0] > min(np.quantile(ratios[:, 0], 0.8) - 0.4, -0.15)
    growth = np.median(ratios[whole], 0)
    growth[:2] = np.clip(growth[:2], *_GROWTH) * len(links.source) / (len(links.source) + 1)
    expected = Expectation(diameter, shift, around, old.centre + shift + own, growth, usual)
    medians = np.maximum(np.median(changes(old, links.source, linked, expected), 1), _LEAST)
    return expected._replace(typical=Changes(*medians**trust * np.array(usual) ** (1 - trust)))
