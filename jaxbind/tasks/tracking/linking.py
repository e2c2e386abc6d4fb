"""Go through a movie frame by frame, and give each cell its predecessor.

Only three frames are held at a time, so time grows in step with the movie's length.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxbind.tasks.tracking.assignment import Events, choose
from jaxbind.tasks.tracking.context import (
    USUAL,
    Changes,
    Expectation,
    Future,
    Past,
    expect,
    steps_of,
)
from jaxbind.tasks.tracking.detections import Cells, Frame, join, take
from jaxbind.tasks.tracking.motion import Rough, match_roughly
from jaxbind.tasks.tracking.terms import Candidates, Pair, Rates, Weights, candidates

GAP = 2  # frames in which a cell may be missing
_TURNS = 4  # at most, for a pair of frames
_RATE_MEMORY = 100  # cells' worth of weight, at least, that the earlier frames have in the rates


class Step(NamedTuple):
    """A frame, linked.

    Attributes:
        predecessors: of its cells, as indices among all the movie's cells, or −1.
        pair, candidates: what they were chosen from, if any cell went before.
    """

    frame: Frame
    predecessors: Integer[np.ndarray, " cells"]
    pair: Pair | None = None
    candidates: Candidates | None = None


def _with_neighbours(frames: Iterable[Frame]) -> Iterator[tuple[Frame, Rough | None, Future]]:
    """Each frame that has cells, its rough matching with the one before, and its future."""
    current, rough = None, None
    for following in frames:
        if not len(following.cells.area):
            continue
        if current is not None:
            onward = match_roughly(current, following)
            yield current, rough, Future.of(current, following, onward)
            rough = onward
        current = following
    if current is not None:
        yield current, rough, Future.unknown(current)


def _blank_past(frame: Frame, first_index: int) -> Past:
    count, still = len(frame.cells.area), np.zeros_like(frame.cells.centre)
    return Past(
        cell=first_index + np.arange(count),
        time=np.full(count, frame.time),
        missed=np.zeros(count, int),
        step=still,
        flow=still.copy(),
        growth=np.zeros(count),
        age=np.full(count, np.inf),
        new=np.zeros(count, bool),
        points=frame.points,
    )


def _match(
    pair: Pair, rough: Rough, usual: Changes, weights: Weights
) -> tuple[Events, Expectation, Candidates]:
    """Estimate the motion from the matching, and the matching from the motion, in turns.

    One turn serves if it changes little. In a large frame turns are dear, and more may change.
    """
    events, count = rough.links, len(pair.after.cells.area)
    for turn in itertools.count(1):
        expected = expect(pair.old, pair.past, pair.after, events, rough, usual)
        offered, earlier = candidates(pair, expected), events.predecessors(count)
        events = take(offered.events, choose(offered.events, offered.gains(weights)))
        changed = np.mean(events.predecessors(count) != earlier)
        if turn == _TURNS or changed <= min(count / 10_000, 0.1):
            break
    return events, expected, offered  # pyright: ignore[reportPossiblyUnboundVariable]


def _carry_on(pair: Pair, events: Events, expected: Expectation, past: Past) -> tuple[Cells, Past]:
    """The later frame's cells with their `past` filled in; then the lost ones, moved along."""
    old, new = pair.old, pair.after.cells
    source = events.predecessors(len(new.area))
    found = source >= 0
    steps = np.zeros_like(old.centre)
    steps[events.source] = steps_of(old, new, events) - expected.shift
    steps = np.where(pair.past.missed[:, None] > 0, pair.past.step, steps)
    past.step[found], past.flow[found] = steps[source[found]], expected.flow[source[found]]
    past.new[:] = ~found
    past.age[found] = 0
    links = take(events, ~events.divides)
    past.age[links.first] = pair.past.age[links.source] + 1
    past.growth[links.first] = (
        np.log(new.area[links.first] / old.area[links.source]) - expected.growth[0]
    )

    lost = np.setdiff1d(np.arange(len(old.area)), events.source)
    moved = old._replace(centre=expected.centre, area=old.area * np.exp(expected.growth[0]))
    waiting = pair.past._replace(missed=pair.past.missed + 1)
    return join(new, take(moved, lost)), join(past, take(waiting, lost))


def _updated_rates(pair: Pair, events: Events, diameter: float) -> Rates:
    new = pair.after.cells
    present = pair.past.missed == 0
    sources = np.where(present[events.source], events.source, -1)
    starts = (events._replace(source=sources).predecessors(len(new.area)) < 0) & (
        new.margin > diameter
    )
    ends = present & (pair.old.margin > diameter)
    ends[events.source] = False
    counts = np.array([events.divides.sum(), starts.sum(), ends.sum()])
    memory = max(_RATE_MEMORY, 2 * len(new.area))
    rates = (counts + memory * np.array(pair.rates)) / (len(new.area) + memory)
    return Rates(*np.maximum(rates, 0.002))


def link(frames: Iterable[Frame], weights: Weights, gap: int = GAP) -> Iterator[Step]:
    """A step for each frame that has cells. A cell may be missing from `gap` frames in a row."""
    seen, usual, rates = 0, USUAL, Rates()
    open_ends: tuple[Cells, Past] | None = None
    for frame, rough, future in _with_neighbours(frames):
        past, count = _blank_past(frame, seen), len(frame.cells.area)
        seen += count
        if open_ends is None or rough is None or frame.time - open_ends[1].time.max() > gap + 1:
            open_ends = frame.cells, past
            yield Step(frame, np.full(count, -1))
            continue
        recent = frame.time - open_ends[1].time <= gap + 1
        old, old_past = take(open_ends[0], recent), take(open_ends[1], recent)
        pair = Pair(old, old_past, frame, future, rough.separation, rates)
        events, expected, offered = _match(pair, rough, usual, weights)
        open_ends = _carry_on(pair, events, expected, past)
        usual, rates = expected.typical, _updated_rates(pair, events, expected.diameter)
        yield Step(frame, np.append(old_past.cell, -1)[events.predecessors(count)], pair, offered)
