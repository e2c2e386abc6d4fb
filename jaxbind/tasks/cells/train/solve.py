"""The QCO fit: sum each problem's statistics over the labelled patches, and solve it once.

Training, volumes, the annotator, the batched functions and episodes all solve here.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbind import _threads, learning
from jaxbind.learning import Example, Training, qco
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.affinity.base import CellBasis, Coefficients
from jaxbind.tasks.cells.affinity.problems import Encoded, Objective, Patch, Problem

KEPT_PATCHES = 128  # for the learners that iterate
_CHUNK = 16  # patches in one call of QCO
_AT_ONCE = 8  # such calls, after the first, which may compile
_RATE_THROUGH_DYNAMICS = 0.01
_PER_UNLABELLED = 5  # times more ridge on the foreground, if nearly nothing is labelled


class Statistics(NamedTuple):
    """QCO's sums over all patches, and for the learners that iterate a fair sample of them."""

    moments: qco.Moments
    sample: Example | None = None
    share: ArrayLike = 1.0  # of the patches that the sample holds

    @classmethod
    def of(cls, objective: Objective, examples: Example) -> "Statistics":
        """Of a stack of examples that is on the device."""
        return cls(qco.moments(examples, objective.conditions), examples)


def statistics(problem: Problem, encoded: Sequence[Encoded], keep: int = 0) -> Statistics | None:
    """Pass once over the tiles' patches, and `keep` some; None if no patch has a label.

    Memory does not grow with the number of patches.
    """

    def stacked(some: list[Patch], size: int) -> Example:
        some = some + [(some[0][0], np.full_like(some[0][1], -1))] * (size - len(some))
        return problem.examples(*(np.stack(part) for part in zip(*some, strict=True)))

    def sums(chunk: list[Patch]) -> qco.Moments:
        moments = qco.moments(stacked(chunk, _CHUNK), problem.objective.conditions)
        return jax.block_until_ready(moments)

    rng, stream = np.random.default_rng(0), iter(problem.patches(encoded))
    kept: list[Patch] = []
    moments, seen = None, 0
    while some := list(itertools.islice(stream, _CHUNK * (_AT_ONCE if seen else 1))):
        chunks = (some[start : start + _CHUNK] for start in range(0, len(some), _CHUNK))
        for more in _threads.each(sums, chunks):
            moments = more if moments is None else moments + more
        for patch in some:
            seen += 1
            if len(kept) < keep:
                kept.append(patch)
            elif (place := rng.integers(seen)) < keep:
                kept[place] = patch
    if moments is None:
        return None
    return Statistics(moments, stacked(kept, keep) if keep else None, jnp.array(len(kept) / seen))


def total(parts: Iterable[Statistics | None]) -> Statistics | None:
    """The statistics of several sets of tiles together, for QCO."""
    moments = [part.moments for part in parts if part is not None]
    return Statistics(sum(moments[1:], moments[0])) if moments else None


def anchor(unlabelled: Statistics, prior: Float[Array, " k"], weight: float) -> Statistics:
    """Conditions that ask for the prior's own answers where these were summed.

    They add |Z (c − prior)|² to the cost, and weigh as much as `weight` conditions in all.
    """
    a = unlabelled.moments.a * (weight / unlabelled.moments.weight)
    return Statistics(qco.Moments(a, -jnp.matmul(a, prior, precision="highest"), jnp.array(weight)))


def stiffer(objective: Objective, factor: ArrayLike) -> Objective:
    return dataclasses.replace(objective, ridge=objective.ridge * factor)


def solve(
    objective: Objective,
    found: Statistics | None,
    prior: Float[Array, " k"],
    method: Method = "qco",
    *,
    training: Training | None = None,
    cold: bool = False,
    key: PRNGKeyArray | None = None,
) -> Float[Array, " k"]:
    """The coefficients; with no statistics, the prior. Can be jitted and differentiated.

    The learners that iterate start from QCO's answer, unless `cold`.
    """
    if found is None:
        return prior
    moments, sample, share = found
    ridge = objective.ridge + objective.ridge_per_condition * moments.weight
    closed = qco.solve(moments, ridge=ridge, prior=prior)
    if method == "qco":
        return closed * objective.damping
    assert sample is not None
    dynamic = method in ("unrolled", "implicit")
    start = closed * objective.damping if dynamic else closed
    if cold or method == "descent":
        start = prior if objective.cold_start is None else objective.cold_start
    if training is None:
        rate = _RATE_THROUGH_DYNAMICS if dynamic else objective.training.rate
        training = dataclasses.replace(objective.training, rate=jnp.asarray(rate))
    learned = learning.fit(
        sample,
        objective.conditions,
        method,
        ridge=ridge * share,
        prior=prior,
        start=start,
        training=training,
        key=key,
        moments=moments * share,
    )
    return learned if dynamic else learned * objective.damping


def _solve_each(
    problems: Sequence[Problem], prior: Array, encoded: Sequence[Encoded], method: Method, seed: int
) -> Array:
    if not problems:
        return prior
    keep, key, runs = 0 if method == "qco" else KEPT_PATCHES, jax.random.key(seed), []
    for problem, run in zip(problems, prior.reshape(len(problems), -1), strict=True):
        runs.append(
            solve(problem.objective, statistics(problem, encoded, keep), run, method, key=key)
        )
    return jnp.stack(runs).reshape(prior.shape)


def fit_foreground(
    basis: CellBasis,
    coefficients: Coefficients,
    encoded: Sequence[Encoded],
    method: Method = "qco",
    seed: int = 0,
) -> Coefficients:
    """New pixel coefficients, and the prior for the pairs."""
    prior = basis.prior(coefficients, encoded)
    # The more is left unlabelled, the more the prior must speak for it.
    factor = 1 + _PER_UNLABELLED * float(np.mean([np.mean(tile.mask < 0) for tile in encoded]))
    problems = [x._replace(objective=stiffer(x.objective, factor)) for x in basis.pixel_problems()]
    return prior._replace(pixel=_solve_each(problems, prior.pixel, encoded, method, seed))


def fit(
    basis: CellBasis,
    coefficients: Coefficients,
    encoded: Sequence[Encoded],
    method: Method = "qco",
    seed: int = 0,
) -> Coefficients:
    """New coefficients, pulled toward these: first for the foreground, and then for the pairs."""
    pixel, pair = fit_foreground(basis, coefficients, encoded, method, seed)
    return Coefficients(pixel, _solve_each(basis.pair_problems(pixel), pair, encoded, method, seed))
