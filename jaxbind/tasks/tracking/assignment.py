"""Choose links and divisions so that no cell is used twice."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import optimize, sparse


class Events(NamedTuple):
    """Links and divisions: a cell of the earlier frame, and the one or two that it becomes.

    `second` is −1 for a link. A cell in no event ends, or begins.
    """

    source: Integer[np.ndarray, " events"]
    first: Integer[np.ndarray, " events"]
    second: Integer[np.ndarray, " events"]

    @property
    def divides(self) -> Bool[np.ndarray, " events"]:
        return self.second >= 0

    def predecessors(self, count: int) -> Integer[np.ndarray, " count"]:
        """For each of the later frame's cells its source, or −1."""
        found = np.full(count, -1)
        found[self.first] = self.source
        found[self.second[self.divides]] = self.source[self.divides]
        return found

    def incidence(self) -> sparse.csc_array:
        """Which cells, of both frames, each event uses: a column for each event."""
        events, later = np.arange(len(self.source)), self.source.max(initial=0) + 1
        rows = np.r_[self.source, later + self.first, later + self.second[self.divides]]
        columns = np.r_[events, events, events[self.divides]]
        shape = rows.max(initial=0) + 1, len(events)
        return sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape)


def _best_rival(cells: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """For each use of a cell, the greatest gain among that cell's other uses."""
    best, second = np.zeros((2, cells.max(initial=0) + 1))
    np.maximum.at(best, cells, gains)
    leads = gains == best[cells]
    alone = leads & (np.bincount(cells, leads)[cells] == 1)
    np.maximum.at(second, cells[~alone], gains[~alone])
    return np.where(alone, second[cells], best[cells])


def _reduce(uses: sparse.coo_array, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The events that every best choice has, and those that are still open.

    An event is certain if it gains more than all that it could displace. Taking it removes its
    rivals, which makes others certain. That leaves the solver a small part of the problem.
    """
    certain, undecided = np.zeros(len(gains), bool), gains > 0
    cell, event = uses.coords
    while True:
        cell, event = cell[undecided[event]], event[undecided[event]]
        displaced = np.bincount(event, _best_rival(cell, gains[event]), len(gains))
        winners = undecided & (gains > displaced)
        if not winners.any():
            return np.flatnonzero(certain), np.flatnonzero(undecided)
        certain |= winners
        taken = np.bincount(cell, winners[event]) > 0
        undecided[event[taken[cell]]] = False


def choose(events: Events, gains: Float[np.ndarray, " events"]) -> Integer[np.ndarray, " chosen"]:
    """The events of the greatest total gain that share no cell: an integer program, for HiGHS."""
    uses = events.incidence()
    certain, undecided = _reduce(uses.tocoo(), gains)
    if not len(undecided):
        return certain
    rest = uses[:, undecided]
    once = optimize.LinearConstraint(rest[np.unique(rest.indices)], ub=1)

    def solve(whole: bool) -> np.ndarray:
        return optimize.milp(
            -gains[undecided], constraints=once, integrality=whole, options={"presolve": whole}
        ).x

    # The linear relaxation is several times faster, and its answer is nearly always whole.
    shares = solve(whole=False)
    if np.abs(shares - np.rint(shares)).max() > 1e-6:
        shares = solve(whole=True)
    return np.sort(np.r_[certain, undecided[shares > 0.5]])
