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

from jaxbind.comparison.material import TUNING, Given, Material, Simulated
from jaxbind.io.files import PathLike
from jaxbind.io.labelled import Sources
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.bases.stages import Stage, sample_size
from jaxbind.tasks.cells.model import KINDS, BasisName, CellModel, Model, as_model, untaught
from jaxbind.tasks.cells.planes.scaling import count_cells
from jaxbind.tasks.cells.teaching import closed_form, refinement
from jaxbind.tasks.cells.teaching.course import Sheet, Study, study
from jaxbind.tasks.cells.teaching.exams import examine
from jaxbind.tasks.cells.teaching.labelling import Whole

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
    seconds: float  # with the features, the figure and QCO's sums, if the learner uses them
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


@eqx.filter_jit
def _lateral(learner: str, steps: int, stage: Stage, factor: Array, key: PRNGKeyArray) -> Array:
    method, warm = LEARNERS[learner]
    if method in ("qco", "descent", "reweighted"):
        stage = dataclasses.replace(stage, ridge=stage.ridge * factor)
    return stage.learn(method, steps=steps, rate=0.03 * factor, cold=not warm, key=key)


def _studies(model: CellModel, sheets: Sequence[Sheet]) -> list[Study]:
    return [study(model.cell_basis, sheet) for sheet in sheets]


class _Task:
    """One draw of lessons. What several learners need is made once, and timed for each of them."""

    def __init__(self, material: Material, seed: int, lessons: list[Sheet], steps: int):
        self._material, self._seed, self._steps, self.lessons = material, seed, steps, lessons
        self._refined = functools.cache(lambda factor: _timed(self._refine, factor))

    @functools.cached_property
    def _posed(self) -> tuple[tuple[CellModel, Stage, list[Study]], float]:
        def pose() -> tuple[CellModel, Stage, list[Study]]:
            studies = _studies(self._material.prior, self.lessons)
            described, keep = [each.described for each in studies], sample_size("margin")
            return *closed_form.lateral_stage(self._material.prior, described, "qco", keep), studies

        return _timed(pose)

    @functools.cached_property
    def _unseen(self) -> list[Study]:
        return _studies(self._material.prior, self._material.unseen(self._seed))

    def _refine(self, factor: float) -> tuple[CellModel, list[Study]]:
        rate, seed = refinement.RATE * factor, self._seed + 1
        run = refinement.Refinement(self._material.prior, self._steps, rate=rate, seed=seed)
        run.run(self.lessons, 1.0, lambda _: None)
        return run.model, _studies(run.model, self.lessons)

    def compile(self, learner: str) -> float:
        """The seconds that it takes; later calls find the result in JAX's cache."""
        if learner in REFINERS:
            run = refinement.Refinement(self._material.prior, 1)
            return _timed(run.run, self.lessons, 1.0, lambda _: None)[1]
        arguments = learner, self._steps, self._posed[0][1], np.float32(1), jax.random.key(0)
        return _timed(lambda: _lateral.lower(*arguments).compile())[1]  # pyright: ignore

    def learn(self, learner: str, factor: float) -> tuple[CellModel, list[Study], float]:
        """The model, the lessons as it sees them, and the seconds that it took."""
        if learner in REFINERS:
            (model, studies), shared = self._refined(factor)
            if learner == "refined":
                return model, studies, shared
            model, own = _timed(closed_form.solve, model, [each.described for each in studies])
            return model, studies, shared + own
        (model, stage, studies), shared = self._posed
        key = jax.random.key(self._seed + 1)
        pair, own = _timed(_lateral, learner, self._steps, stage, np.float32(factor), key)
        return dataclasses.replace(model, pair_coefficients=pair), studies, shared + own

    def result(self, learner: str, factor: float) -> tuple[float, float]:
        """Held-out AP50, once the judge of groups has seen the lessons too; and the seconds."""
        model, studies, seconds = self.learn(learner, factor)
        model = examine(model, studies, Whole()).with_judge_taught("all").model
        refined = learner in REFINERS
        unseen = _studies(model, self._material.unseen(self._seed)) if refined else self._unseen
        return examine(model, unseen, Whole()).marks("all").ap(), seconds


def _prior(basis: BasisName, learners: Sequence[str], prior: Model | PathLike | None) -> CellModel:
    if unknown := [name for name in learners if name not in (*LEARNERS, *REFINERS)]:
        raise ValueError(f"learners must be among {[*LEARNERS, *REFINERS]}, not {unknown}")
    if basis == "neural":
        return as_model(prior)
    if prior is not None or set(learners) & set(REFINERS):
        raise ValueError(f"the basis {basis} has no network, and so no prior and no refinement")
    return untaught(KINDS[basis].basis())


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

    The `LEARNERS` learn the lateral interaction, and QCO the figure for each of them. Scores are
    pooled AP50 at working scale, and for one seed all learners see the same images.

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
        material = Given(start, (images, masks), test, channel)
    elif images is None and masks is None and test is None:
        material = Simulated(start, held_out)
    else:
        raise ValueError("give both images and masks, or neither and no test")
    factors, compiling = {}, {}
    trying = _Task(material, TUNING, material.tuning(), steps)
    for learner in learners:
        compiling[learner] = trying.compile(learner)
        tries = {each: trying.result(learner, each)[0] for each in _FACTORS} if tune else {1.0: 0}
        factors[learner] = max(tries, key=lambda each: (tries[each], each == 1))
    for count in counts:
        results, cells = {learner: [] for learner in learners}, []
        for seed in range(seeds):
            task = _Task(material, seed, material.lessons(seed, count), steps)
            cells.append(sum(count_cells(sheet.mask) for sheet in task.lessons))
            for learner in learners:
                results[learner].append(task.result(learner, factors[learner]))
        for learner, found in results.items():
            scores, seconds = zip(*found, strict=True)
            times = float(np.mean(seconds)), compiling[learner]
            trial = Trial(basis, learner, count, list(scores), *times, factors[learner])
            trial.cells = float(np.mean(cells))
            yield trial
