"""The candidate links and divisions between two frames, and the terms that score them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbind.tasks.tracking.assignment import Events
from jaxbind.tasks.tracking.context import Expectation, Future, Past, changes, merged
from jaxbind.tasks.tracking.detections import Cells, Frame, join, take
from jaxbind.tasks.tracking.motion import nearest_alike, norm, shapes

_ROD = 0.5  # the length of `shapes` for a cell two and a half times as long as wide
_NEAREST = 10  # later cells that are looked at for each earlier one
_LINKS, _DIVISIONS = 5, 4  # of the most plausible are kept

Terms = dict[str, np.ndarray | float]
Weights = Mapping[str, float]


class Rates(NamedTuple):
    """The shares of cells that lately divided, and that began or ended away from the edge."""

    division: float = 0.03
    start: float = 0.02
    end: float = 0.02


class Pair(NamedTuple):
    """Two frames to be linked. `old` has the earlier one's cells, and then those lately lost."""

    old: Cells
    past: Past
    after: Frame
    future: Future
    separation: float
    rates: Rates


class Candidates(NamedTuple):
    """The events to choose from, links before divisions; and the terms of all that can happen."""

    events: Events
    link: Terms
    division: Terms
    end: Terms
    start: Terms

    @property
    def names(self) -> list[str]:
        return [name for terms in self[1:] for name in terms]

    def gains(self, weights: Weights) -> Float[np.ndarray, " events"]:
        """Each event's score, less the scores of its cells' ending and beginning instead."""
        link, division, end, start = (
            np.asarray(sum(weights.get(name, 0.0) * term for name, term in terms.items()))
            for terms in self[1:]
        )
        source, first, second = self.events
        return np.r_[link, division] - end[source] - start[first] - np.append(start, 0)[second]


def _lowest(costs: Float[np.ndarray, "options n"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell, `count` times, with the options that cost it least."""
    options = np.argsort(costs.T, 1)[:, :count]
    return np.repeat(np.arange(len(options)), options.shape[1]), options.ravel()


def _propose(old: Cells, new: Cells, expected: Expectation) -> tuple[Events, Events]:
    """The links, and the divisions, that best keep each cell's place and area."""
    # Rods lie close side by side and move far lengthwise, so they need more candidates.
    more = 2 if np.median(norm(shapes(old.covariance))) > _ROD else 1
    near, offsets = nearest_alike(old, expected.centre, new, more * _NEAREST)
    near, offset = near.T, np.ascontiguousarray(offsets.T / expected.diameter, np.float32)
    ratio = (new.area[near] / (old.area * np.exp(expected.growth[0]))).astype(np.float32)
    reach = float(max(2 * expected.typical.surprise, 0.25))
    tolerance = float(max(3 * expected.typical.area, 0.15))

    def cost(offset: np.ndarray, ratio: np.ndarray, slack: float) -> np.ndarray:
        far = 1 + (offset**2).sum(0) / (slack * reach) ** 2
        return far**2 * (1 + (np.log(ratio) / (slack * tolerance)) ** 2)

    reshaped = norm(shapes(new.covariance)[near] - shapes(old.covariance))
    unlike = (1 + 10 * reshaped**2).astype(np.float32)
    source, rank = _lowest(cost(offset, ratio, 1) * unlike, more * _LINKS)
    links = Events(source, near[rank, source], np.full(len(source), -1))

    one, other = np.triu_indices(len(near), 1)
    both, moment = ratio[one] + ratio[other], offset * ratio
    costs = cost((moment[:, one] + moment[:, other]) / both, both, 2)
    costs *= (1 + ((offset[:, one] - offset[:, other]) ** 2).sum(0)) ** 2
    if more > 1:
        costs *= unlike[one] * unlike[other]
    costs *= 1 + 4 * ((ratio[one] - ratio[other]) / both) ** 2
    source, rank = _lowest(costs, more**2 * _DIVISIONS)
    return links, Events(source, near[one[rank], source], near[other[rank], source])


def _soft(ratio: np.ndarray) -> np.ndarray:
    """Minus the logarithm of a heavy-tailed density: one odd value cannot outvote all the rest."""
    return np.log(1 + np.square(ratio, dtype=np.float32)) / 2


def _sizes(cells: Cells) -> Float[np.ndarray, " n"]:
    return np.clip(np.log(cells.area / np.median(cells.area)), -2, 2)


def _at_edge(cells: Cells, diameter: float) -> Terms:
    return {
        "touches_edge": cells.margin < 1,
        "near_edge": np.exp(-cells.margin / (0.7 * diameter)),
        "toward_edge": np.exp(-cells.margin / (2 * diameter)),
    }


def _movie_terms(pair: Pair, expected: Expectation) -> Terms:
    """The same for all events of a kind: they set how readily cells link and divide here."""
    present = max(np.count_nonzero(pair.past.missed == 0), 1)
    increase = np.log((len(pair.after.cells.area) + 3) / (present + 3))
    typical = expected.typical
    return {
        "constant": 1.0,
        "typical_surprise": np.log(typical.surprise / 0.15),
        "typical_area": np.log(typical.area / 0.08),
        "typical_shape": np.log(typical.shape / 0.08),
        "typical_growth": 5 * expected.growth[0],
        "separation": np.log(pair.separation / expected.diameter),
        "increase": 3 * np.clip(increase, 0, 0.7),
        "division_rate": np.log(pair.rates.division / Rates().division) / 2,
        "start_rate": np.log(pair.rates.start / Rates().start) / 2,
        "end_rate": np.log(pair.rates.end / Rates().end) / 2,
        "has_images": float(pair.after.cells.brightness.any()),
    }


def _change_terms(pair: Pair, source: np.ndarray, new: Cells, expected: Expectation) -> Terms:
    """How a cell differs from what it becomes: one cell, or two daughters taken as one."""
    change = changes(pair.old, source, new, expected)
    terms = _movie_terms(pair, expected)
    for name, value, typical in zip(change._fields, change, expected.typical, strict=True):
        terms[name] = _soft(value / (2 * typical))
        terms[f"{name}_far"] = _soft(value / (6 * typical))
    cut = np.minimum(pair.old.margin[source], new.margin) < 1
    missed = pair.past.missed[source]
    return terms | {
        "distance": np.minimum(change.surprise, 10),
        "area_change": np.minimum(change.area, 2),
        "shape_change": 2 * change.shape,
        "area_at_edge": cut * terms["area"],
        "shape_at_edge": cut * terms["shape"],
        "gap": missed > 0,
        "long_gap": missed > 1,
        "surprise_after_gap": (missed > 0) * terms["surprise"],
        "area_after_gap": (missed > 0) * terms["area"],
    }


def _covered(under: np.ndarray, source: np.ndarray, new: Cells) -> np.ndarray:
    """The share of each source's points that have the new cell's label under them."""
    hits = under.take(source, 0) == new.label[:, None]
    return hits.astype(np.float32) @ np.full(under.shape[1], 1 / under.shape[1], np.float32)


def _overlap_terms(covered: np.ndarray, ratio: np.ndarray, name: str) -> Terms:
    """From the share of the old cell that the new one covers, and the ratio of their areas."""
    shared = np.minimum(covered, ratio)
    return {
        f"{name}_union": 2 * shared / (1 + ratio - shared),
        f"{name}_old": covered,
        f"{name}_new": shared / ratio,
    }


def _link_terms(pair: Pair, links: Events, expected: Expectation, under: dict) -> Terms:
    source, target, _ = links
    new = take(pair.after.cells, target)
    terms = _change_terms(pair, source, new, expected)
    ratio = new.area / pair.old.area[source]
    for name, labels in under.items():
        terms |= _overlap_terms(_covered(labels, source, new), ratio, name)
    growth = np.clip(np.log(ratio) - expected.growth[0], -1, 1)
    step = new.centre - pair.old.centre[source] - expected.shift
    turn = norm(pair.future.step[target] - step) / (expected.diameter * expected.typical.step)
    return terms | {
        "growth": growth,
        "growth_by_size": growth * _sizes(pair.old)[source],
        "growth_by_last": growth * np.clip(pair.past.growth[source], -1, 1),
        "growth_by_next": growth * np.clip(pair.future.growth[target], -1, 1),
        "next_step": _soft(turn / 2) * pair.future.step[target].any(1),
        "newborn_surprise": (pair.past.age[source] == 0) * terms["surprise"],
        "newborn_area": (pair.past.age[source] == 0) * terms["area"],
    }


def _division_terms(pair: Pair, divisions: Events, expected: Expectation, under: dict) -> Terms:
    (source, first, second), (old, past, after, future, *_) = divisions, pair
    cells = after.cells
    one, other = take(cells, first), take(cells, second)
    both = merged(one, other)
    terms = _change_terms(pair, source, both, expected)

    area = old.area[source]
    covered = [_covered(under["overlap"], source, each) for each in (one, other)]
    terms |= _overlap_terms(covered[0] + covered[1], both.area / area, "overlap")
    inside = [
        np.minimum(share * area / each.area, 1)
        for share, each in zip(covered, (one, other), strict=True)
    ]

    apart = other.centre - one.centre
    distance = norm(apart) + 1e-6
    axis = apart / distance[:, None]

    def radius(covariance: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(np.einsum("ni,nij,nj->n", axis, covariance, axis) + 1e-6)

    def lengthwise(covariance: np.ndarray) -> np.ndarray:
        return np.einsum("ni,nij,nj->n", axis, shapes(covariance).reshape(covariance.shape), axis)

    space = (distance - radius(one.covariance) - radius(other.covariance)) / expected.diameter
    imbalance = np.abs(np.log(one.area / other.area))
    midpoint = norm((one.centre + other.centre) / 2 - expected.centre[source]) / expected.diameter
    closest = np.minimum(*(norm(each.centre - expected.centre[source]) for each in (one, other)))
    size, sizes = _sizes(old)[source], _sizes(cells)
    growth = np.clip(np.log(both.area / area) - expected.growth[0], -1, 1)
    parting = np.einsum("ni,ni->n", future.step[second] - future.step[first], axis)
    light = np.log(np.maximum([one.brightness, other.brightness, old.brightness[source]], 1e-30))
    usual_light = np.log(max(np.median(old.brightness), 1e-30))
    equal_sizes = float(np.median(np.abs(sizes)) < 0.03)  # as when discs stand for points
    return terms | {
        "smaller_overlap": np.minimum(*inside),
        "midpoint": _soft(midpoint / 0.25),
        "closest_daughter": _soft(closest / (2 * expected.diameter * expected.typical.surprise)),
        "daughters_distance": np.minimum(distance / expected.diameter, 10),
        "daughters_space": np.clip(space, 0, 10),
        "daughters_touch": np.exp(-4 * np.maximum(space, 0)),
        "imbalance": np.minimum(imbalance, 2),
        "slight_imbalance": np.minimum(imbalance, 0.3) * 3,
        "along_mother": 2 * lengthwise(old.covariance[source]),
        "along_daughters": lengthwise(one.covariance) + lengthwise(other.covariance),
        "unlike_shapes": 2 * norm(shapes(one.covariance) - shapes(other.covariance)),
        "unlike_brightness": _soft((light[0] - light[1]) / (2 * expected.typical.brightness)),
        "mother_brightness": np.clip(light[2] - usual_light, -1, 1),
        "mother_elongation": 2 * norm(shapes(old.covariance))[source],
        "mother_size": size,
        "mother_small": np.minimum(size, 0),
        "mother_growth": np.clip(past.growth[source], -1, 1),
        "mother_doubled": past.growth[source] > 0.45,
        "mother_young": np.exp(-past.age[source] / 2),
        "mother_new": past.new[source],
        "larger_daughter": np.maximum(sizes[first], sizes[second]),
        "growth": growth,
        "equal_sizes": equal_sizes,
        "equal_sizes_midpoint": equal_sizes * _soft(midpoint / 0.25),
        "equal_sizes_distance": equal_sizes * np.minimum(distance / expected.diameter, 10),
        "daughters_separation": np.minimum(distance / pair.separation, 3),
        "daughters_part": np.tanh(parting / (2 * expected.diameter * expected.typical.step)),
        "daughters_grow": np.clip(future.growth[first] + future.growth[second], -1, 1),
        "daughter_ends": future.ends[first] | future.ends[second],
        "daughters_rejoin": (future.under[first] == future.under[second])
        & (future.under[first] > 0),
    }


def _end_terms(pair: Pair, expected: Expectation, under: dict) -> Terms:
    old, past, after = pair[:3]
    extent = (np.array(after.labels.shape) - 1) * after.spacing
    room = np.minimum(expected.centre, extent - expected.centre).min(1) / expected.diameter
    size = _sizes(old)
    return _at_edge(old, expected.diameter) | {
        "leaves": 1 / (1 + np.exp(np.clip(4 * room, -20, 20))),
        "size": size,
        "small": np.minimum(size + 0.5, 0),
        "growth": np.clip(past.growth, -1, 1),
        "uncovered": (under["overlap"] == 0).mean(1),
        "new": past.new,
        "newborn": past.age == 0,
    }


def _start_terms(pair: Pair, expected: Expectation) -> Terms:
    new, size = pair.after.cells, _sizes(pair.after.cells)
    extent = (np.array(pair.after.labels.shape) - 1) * pair.after.spacing
    origin = new.centre - expected.shift
    room = np.minimum(origin, extent - origin).min(1) / expected.diameter
    return _at_edge(new, expected.diameter) | {
        "enters": 1 / (1 + np.exp(np.clip(4 * room, -20, 20))),
        "size": size,
        "small": np.minimum(size + 0.5, 0),
        "growth": np.clip(pair.future.growth, -1, 1),
        "ends": pair.future.ends,
    }


def candidates(pair: Pair, expected: Expectation) -> Candidates:
    old, after = pair.old, pair.after
    links, divisions = _propose(old, after.cells, expected)
    places = {"overlap": expected.centre, "still_overlap": old.centre + expected.shift}
    under = {
        name: after.label_at(pair.past.points + centre.astype(np.float32)[:, None])
        for name, centre in places.items()
    }
    kinds = {
        "link": _link_terms(pair, links, expected, under),
        "division": _division_terms(pair, divisions, expected, under),
        "end": _end_terms(pair, expected, under),
        "start": _start_terms(pair, expected),
    }
    named = (
        {f"{kind}.{name}": term for name, term in terms.items()} for kind, terms in kinds.items()
    )
    return Candidates(join(links, divisions), *named)
