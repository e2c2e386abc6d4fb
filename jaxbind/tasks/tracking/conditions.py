"""Consistency conditions on the weights: the true lineage must outscore each of its rivals.

A rival is a matching that the tracker finds when the scores are shaken. It differs from the truth
in separate groups of cells, and each group is a condition Z c + κ < 0, with Z the sum of the
rival's terms less the sum of the truth's.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxbind import learning
from jaxbind.interactions import Basis, SelfCoupling
from jaxbind.learning.learners import Method
from jaxbind.tasks.tracking.assignment import Events, choose
from jaxbind.tasks.tracking.terms import Candidates, Pair, Terms, Weights

_NOISE = 0.4, 1.2  # of the scores, in margins, for each rival that nearly wins
_FAVOURED, _DROPPED = 0.02, 0.1  # the shares of false and of true events, in the rival by chance
_NEAR = 1.5  # margins


def _true_sources(pair: Pair, predecessors: np.ndarray) -> Integer[np.ndarray, " new"]:
    """For each later cell, the row of `pair.old` that truly precedes it, or −1."""
    order = np.argsort(pair.past.cell)
    row = order[np.searchsorted(pair.past.cell[order], predecessors).clip(max=len(order) - 1)]
    return np.where(pair.past.cell[row] == predecessors, row, -1)


def _is_true(
    events: Events, sources: np.ndarray, counts: np.ndarray
) -> Bool[np.ndarray, " events"]:
    source, first, second = events
    right = (sources[first] == source) & (~events.divides | (sources[second] == source))
    return right & (counts[source] == 1 + events.divides)


def _table(terms: Terms, rows: np.ndarray) -> Float[np.ndarray, "rows terms"]:
    columns = [term[rows] if np.ndim(term) else np.full(len(rows), term) for term in terms.values()]  # pyright: ignore
    return np.stack(columns, 1, dtype=np.float32)


def _terms_of(offered: Candidates, chosen: np.ndarray) -> Float[np.ndarray, "chosen terms"]:
    """The terms of some events, whose product with the weights is `Candidates.gains`."""
    source, first, second = (column[chosen] for column in offered.events)
    divides, links = second >= 0, np.count_nonzero(~offered.events.divides)
    link = np.zeros((len(chosen), len(offered.link)), np.float32)
    division = np.zeros((len(chosen), len(offered.division)), np.float32)
    link[~divides] = _table(offered.link, chosen[~divides])
    division[divides] = _table(offered.division, chosen[divides] - links)
    start = _table(offered.start, first) + divides[:, None] * _table(offered.start, second)
    return np.hstack([link, division, -_table(offered.end, source), -start])


def _rivals(
    events: Events, gains: np.ndarray, true: np.ndarray, rng: np.random.Generator
) -> Iterator[Integer[np.ndarray, " chosen"]]:
    """Matchings that nearly win; and one drawn by chance, without which the weights would be
    free to do anything for events that are far from plausible."""
    for noise in _NOISE:
        yield choose(events, gains + np.where(true, -0.5, 0.5) + rng.normal(0, noise, len(gains)))
    favoured = np.where(true, 1, 4 * (rng.random(len(gains)) < _FAVOURED))
    yield choose(events, favoured * (rng.random(len(gains)) - _DROPPED))


def rival_rows(
    pair: Pair,
    offered: Candidates,
    predecessors: Integer[np.ndarray, " new"],
    weights: Weights,
    rng: np.random.Generator,
) -> Float[np.ndarray, "conditions terms"]:
    """The vectors Z for a pair of frames, given the later cells' true `predecessors`."""
    events, sources = offered.events, _true_sources(pair, predecessors)
    counts = np.bincount(sources[sources >= 0], minlength=len(pair.old.area))
    true = _is_true(events, sources, counts)

    # Where the truth is no candidate, the weights are not to blame.
    beyond = counts > 0
    beyond[events.source[true]] = False
    unreachable = np.append((sources >= 0) & beyond[sources], False)
    excused = beyond[events.source] | unreachable[events.first] | unreachable[events.second]

    uses, rows = events.incidence(), []
    for rival in _rivals(events, offered.gains(weights), true, rng):
        sign = np.bincount(rival, minlength=len(true)) - true
        differing = np.flatnonzero(sign)
        count, part = connected_components(uses[:, differing].T @ uses[:, differing], False)
        sums = sparse.csr_array((sign[differing], (part, np.arange(len(part)))), (count, len(part)))
        margins = np.sqrt(np.bincount(part, minlength=count))  # a larger error needs a larger one
        z = sums @ _terms_of(offered, differing) / margins[:, None]
        rows.append(z[np.bincount(part, excused[differing], count) == 0])
    return np.concatenate(rows, dtype=np.float32)


class _Rivals(Basis):
    """Each rival is a feature, whose only interaction is with itself: its lead over the truth."""

    z: Float[Array, "terms rivals"]

    @property
    def count(self) -> int:
        return len(self.z)

    def interaction(self, coefficients: Float[Array, " k"]) -> SelfCoupling:
        return SelfCoupling((coefficients @ self.z)[:, None])


class _Outscored(learning.Conditions):
    def __call__(self, example: learning.Example) -> learning.Rows:
        assert isinstance(example.basis, _Rivals)
        return learning.Rows(example.basis.z[None], example.weights[None])


def solve(
    z: Float[np.ndarray, "conditions terms"],
    prior: Float[np.ndarray, " terms"],
    ridge: float,
    method: Method,
) -> Float[np.ndarray, " terms"]:
    """The weights that best meet the conditions, and stay near the `prior`."""
    if method == "qco":  # its cost also counts against a condition that holds by too much
        z = z[z @ prior > -_NEAR]
    size = max(2 ** len(z).bit_length(), 4096)  # few sizes, so few compilations
    rivals = _Rivals(jnp.asarray(np.pad(z, ((0, size - len(z)), (0, 0))).T))
    example = learning.Example(
        rivals, np.zeros(size, int), weights=1.0 * (np.arange(size) < len(z))
    )
    training = learning.Training(steps=300, batch=1)
    return np.asarray(
        learning.fit(example, _Outscored(), method, ridge=ridge, prior=prior, training=training)
    )
