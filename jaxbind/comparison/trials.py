"""Tune each learner, and then time and score it."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbind.comparison.data import TUNING, Data, Given, Simulated
from jaxbind.io.files import PathLike
from jaxbind.io.labelled import Sources
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.affinity.base import Coefficients
from jaxbind.tasks.cells.affinity.problems import Objective
from jaxbind.tasks.cells.checkpoint import as_model
from jaxbind.tasks.cells.learn import FIXED_BASES, BasisName
from jaxbind.tasks.cells.model import CellModel, Model, Segmenter, untrained
from jaxbind.tasks.cells.preprocess.scaling import count_cells
from jaxbind.tasks.cells.train import finetune, solve
from jaxbind.tasks.cells.train.dataset import Cached, Sample, cache
from jaxbind.tasks.cells.train.evaluation import evaluate
from jaxbind.tasks.cells.train.labelling import Whole

# Each learner's method, and whether it starts from QCO's answer.
LEARNERS: dict[str, tuple[Method, bool]] = {
    "qco": ("qco", False),
    "descent": ("descent", False),
    "margin": ("margin", False),
    "unrolled": ("unrolled", False),
    "implicit": ("implicit", False),
    "qco+margin": ("margin", True),
    "qco+unrolled": ("unrolled", True),
    "reweighted": ("reweighted", False),
}
REFINERS = "refined", "refined+qco"  # these train the network itself
_FACTORS = 0.2, 1.0, 5.0  # each learner's tries: on the ridge if it solves, else its rate


class _Fields(NamedTuple):
    basis: str
    learner: str
    images: int
    ap50: list[float]  # held out, for each seed
    seconds: float  # with the features, the foreground and QCO's sums, if the learner uses them
    compile_seconds: float
    factor: float  # that tuning chose


class Trial(_Fields):
    """One learner on one number of images. Times are for one seed, compiling apart.

    Beside the tuple's fields it has `cells`, the mean number that were labelled, if that is known.
    """

    cells: float | None = None


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work(*arguments)), time.perf_counter() - start


class _Lateral(NamedTuple):
    """The problem of the pair coefficients."""

    objective: Objective
    statistics: solve.Statistics | None
    prior: Array


@eqx.filter_jit
def _learn(learner: str, steps: int, problem: _Lateral, factor: Array, key: PRNGKeyArray) -> Array:
    (method, warm), (objective, statistics, prior) = LEARNERS[learner], problem
    if method in ("qco", "descent", "reweighted"):
        objective = solve.stiffer(objective, factor)
    training = dataclasses.replace(objective.training, steps=steps, rate=0.03 * factor)
    return solve.solve(
        objective, statistics, prior, method, training=training, cold=not warm, key=key
    )


def _cached(segmenter: Segmenter, samples: Sequence[Sample]) -> list[Cached]:
    return [cache(segmenter.basis, sample) for sample in samples]


class _Task:
    """One draw of training images. What several learners need is made once, and timed for each."""

    def __init__(self, data: Data, seed: int, training: list[Sample], steps: int):
        self._data, self._seed, self._steps, self.training = data, seed, steps, training
        self._prior = data.prior.segmenter()
        self._refined = functools.cache(lambda factor: _timed(self._refine, factor))

    @functools.cached_property
    def _posed(self) -> tuple[tuple[Array, _Lateral, list[Cached]], float]:
        def pose() -> tuple[Array, _Lateral, list[Cached]]:
            basis, cached = self._prior.basis, _cached(self._prior, self.training)
            encoded = [each.encoded for each in cached]
            pixel, pair = solve.fit_foreground(basis, self._prior.coefficients, encoded)
            (problem,) = basis.pair_problems(pixel)
            statistics = solve.statistics(problem, encoded, solve.KEPT_PATCHES)
            return pixel, _Lateral(problem.objective, statistics, pair), cached

        return _timed(pose)

    @functools.cached_property
    def _unseen(self) -> list[Cached]:
        return _cached(self._prior, self._data.unseen(self._seed))

    def _refine(self, factor: float) -> tuple[Segmenter, list[Cached]]:
        rate, seed = finetune.RATE * factor, self._seed + 1
        run = finetune.Run(self._prior, self._steps, rate=rate, seed=seed)
        run.train(self.training)
        return run.segmenter, _cached(run.segmenter, self.training)

    def compile(self, learner: str) -> float:
        """The seconds that it takes; later calls find the result in JAX's cache."""
        if learner in REFINERS:
            return _timed(finetune.Run(self._prior, 1).train, self.training)[1]
        arguments = learner, self._steps, self._posed[0][1], np.float32(1), jax.random.key(0)
        return _timed(lambda: _learn.lower(*arguments).compile())[1]  # pyright: ignore

    def learn(self, learner: str, factor: float) -> tuple[Segmenter, list[Cached], float]:
        """The model, the training images as it sees them, and the seconds that it took."""
        if learner in REFINERS:
            (model, cached), shared = self._refined(factor)
            if learner == "refined":
                return model, cached, shared
            encoded = [each.encoded for each in cached]
            fitted, own = _timed(solve.fit, model.basis, model.coefficients, encoded)
            return model._replace(coefficients=fitted), cached, shared + own
        (pixel, problem, cached), shared = self._posed
        key = jax.random.key(self._seed + 1)
        pair, own = _timed(_learn, learner, self._steps, problem, np.float32(factor), key)
        return self._prior._replace(coefficients=Coefficients(pixel, pair)), cached, shared + own

    def result(self, learner: str, factor: float) -> tuple[float, float]:
        """Held-out AP50, once the object classifier has been fitted too; and the seconds."""
        model, cached, seconds = self.learn(learner, factor)
        model = evaluate(model, cached, Whole()).with_classifier_fitted("all").segmenter
        unseen = self._data.unseen(self._seed) if learner in REFINERS else self._unseen
        return evaluate(model, unseen, Whole()).metrics("all").ap(), seconds


def _prior(basis: BasisName, learners: Sequence[str], prior: Model | PathLike | None) -> CellModel:
    if unknown := [name for name in learners if name not in (*LEARNERS, *REFINERS)]:
        raise ValueError(f"learners must be among {[*LEARNERS, *REFINERS]}, not {unknown}")
    if basis == "neural":
        return as_model(prior)
    if prior is not None or set(learners) & set(REFINERS):
        raise ValueError(f"the basis {basis} has no network, and so no prior and no refinement")
    return untrained(FIXED_BASES[basis]())


def compare(
    basis: BasisName,
    learners: Sequence[str] = tuple(LEARNERS),
    counts: Sequence[int] = (1, 2, 4, 8, 32),
    *,
    seeds: int = 5,
    steps: int = 100,
    held_out: int = 8,
    tune: bool = True,
    images: Sources | None = None,
    masks: Sources | None = None,
    test: tuple[Sources, Sources] | None = None,
    channel: int | None = None,
    prior: Model | PathLike | None = None,
) -> Iterator[Trial]:
    """Tune each learner on images of its own, then yield a trial for each number of images.

    The `LEARNERS` learn the lateral interaction, and QCO the foreground for each of them. Scores
    are pooled AP50, and for one seed all learners see the same images.

    Args:
        basis: see `jaxbind.learn`, also for `channel`.
        learners: among `LEARNERS` and `REFINERS`.
        counts: of training images. Each is about five cells wide.
        seeds: each draws its own training images.
        steps: of the learners that iterate.
        held_out: simulated images that are scored for each seed.
        tune: give each learner three tries at one setting; without, each keeps its defaults.
        images: your own, as `jaxbind.learn` takes them with their `masks`. Training images are
            cut from them, and a count beyond their number takes all. By default all images are
            simulated ring-stained tissue, which no shipped network of nuclei has seen.
        test: your images and masks to score on; by default every second of `images`.
        prior: of the neural basis; by default the nuclei model.
    """
    start = _prior(basis, learners, prior)
    if images is not None and masks is not None:
        data = Given(start, (images, masks), test, channel)
    elif images is None and masks is None and test is None:
        data = Simulated(start, held_out)
    else:
        raise ValueError("give both images and masks, or neither and no test")
    factors, compiling = {}, {}
    trying = _Task(data, TUNING, data.tuning(), steps)
    for learner in learners:
        compiling[learner] = trying.compile(learner)
        tries = {each: trying.result(learner, each)[0] for each in _FACTORS} if tune else {1.0: 0}
        factors[learner] = max(tries, key=lambda each: (tries[each], each == 1))
    for count in counts:
        results, cells = {learner: [] for learner in learners}, []
        for seed in range(seeds):
            task = _Task(data, seed, data.training(seed, count), steps)
            cells.append(sum(count_cells(sample.mask) for sample in task.training))
            for learner in learners:
                results[learner].append(task.result(learner, factors[learner]))
        for learner, found in results.items():
            scores, seconds = zip(*found, strict=True)
            times = float(np.mean(seconds)), compiling[learner]
            trial = Trial(basis, learner, count, list(scores), *times, factors[learner])
            trial.cells = float(np.mean(cells))
            yield trial
