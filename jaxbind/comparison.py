"""Compare the learners on simulated ring-stained tissue, which no basis was trained on.

All learn the lateral interaction from the same examples; QCO learns the figure for each of them.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure

from jaxbind.learning.learners import Method
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.bases.base import Mask
from jaxbind.tasks.cells.bases.stages import Stage
from jaxbind.tasks.cells.model import KINDS, BasisName, CellModel, shipped, untaught
from jaxbind.tasks.cells.planes.plane import Plane, prepare
from jaxbind.tasks.cells.segmenting import segment_plane
from jaxbind.tasks.cells.teaching.closed_form import describe, lateral_stage

__all__ = ["LEARNERS", "Trial", "compare", "plot"]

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
_DIAMETER = 20.0
_FACTORS = 0.2, 1.0, 5.0  # each learner's tries: on the ridge if it solves, else its rate


class Trial(NamedTuple):
    """One learner on one number of images. Times are for one seed, compiling apart."""

    basis: str
    learner: str
    images: int
    ap50: list[float]  # held out, for each seed
    seconds: float  # with features, figure and QCO's sums, which every learner uses
    compile_seconds: float
    factor: float  # that tuning chose


def _images(seed: int, count: int, side: int) -> list[tuple[Plane, Mask]]:
    """So dim that the bases fail on some cells: in good light every learner finds all."""
    options: dict[str, Any] = {"stain": "ring", "density": 0.6, "photons": 7}
    made = (tissue(1000 * seed + i, (side, side), **options) for i in range(count))
    return [(prepare(image), mask) for image, mask in made]


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work(*arguments)), time.perf_counter() - start


def _compile(learner: str, steps: int, *arguments: Any) -> Callable[..., Array]:
    """The learner, for a stage, a factor and a key."""
    method, warm = LEARNERS[learner]

    def learn(stage: Stage, factor: Array, key: PRNGKeyArray) -> Array:
        if method in ("qco", "descent", "reweighted"):
            stage = dataclasses.replace(stage, ridge=stage.ridge * factor)
        return stage.learn(method, steps=steps, rate=0.03 * factor, cold=not warm, key=key)

    return eqx.filter_jit(learn).lower(*arguments).compile()  # pyright: ignore


def compare(
    basis: BasisName,
    learners: Sequence[str] = tuple(LEARNERS),
    counts: Sequence[int] = (1, 2, 4, 8, 32),
    *,
    seeds: int = 5,
    steps: int = 100,
    held_out: int = 8,
    tune: bool = True,
) -> Iterator[Trial]:
    """Tune each learner on images of its own, then yield a trial for each number of images.

    Training images are 88 px wide and hold about 15 cells. `held_out` images of 104 px are scored
    for each seed. Without `tune`, each learner keeps its defaults.
    """
    prior = shipped("nuclei") if basis == "neural" else untaught(KINDS[basis].basis())

    def pose(seed: int, count: int) -> tuple[CellModel, Stage]:
        described = describe(prior.cell_basis, _images(seed, count, 88), _DIAMETER)
        return lateral_stage(prior, described, "qco", 4 * max(counts))

    def ap50(model: CellModel, coefficients: Array, seed: int) -> float:
        model = dataclasses.replace(model, pair_coefficients=coefficients)
        images = _images(500 + seed, held_out, 104)
        return score_labels(
            (mask, segment_plane(image, model, _DIAMETER)) for image, mask in images
        ).ap()

    keys = jax.random.split(jax.random.key(0), seeds)
    (model, stage), ready = pose(seeds, 4 if tune else 1), {}
    for learner in learners:
        learn, compile_seconds = _timed(_compile, learner, steps, stage, np.float32(1), keys[0])
        factor = 1.0
        if tune:
            tries = {each: learn(stage, np.float32(each), keys[0]) for each in _FACTORS}
            factor = max(tries, key=lambda each: (ap50(model, tries[each], seeds), each == 1))
        ready[learner] = learn, compile_seconds, factor
    for count in counts:
        posed, shared = _timed(lambda n: [pose(seed, n) for seed in range(seeds)], count)
        for learner, (learn, compile_seconds, factor) in ready.items():
            scores, seconds = [], shared
            for seed, (model, stage) in enumerate(posed):
                found, own = _timed(learn, stage, np.float32(factor), keys[seed])
                scores.append(ap50(model, found, seed))
                seconds += own
            yield Trial(basis, learner, count, scores, seconds / seeds, compile_seconds, factor)


def plot(trials: Sequence[Trial]) -> Figure:
    """Held-out AP50 against images and against time, with the standard deviation over seeds."""
    bases = list(dict.fromkeys(trial.basis for trial in trials))
    figure = Figure((4.2 * len(bases) + 1.5, 6.4), layout="constrained")
    panels = figure.subplots(2, len(bases), squeeze=False, sharey="col")
    for basis, column in zip(bases, panels.T, strict=True):
        for axes, field, label in zip(
            column, ("images", "seconds"), ("training images", "seconds to learn"), strict=True
        ):
            for colour, learner in enumerate(LEARNERS):
                if own := [t for t in trials if (t.basis, t.learner) == (basis, learner)]:
                    x, y = [getattr(t, field) for t in own], np.array([t.ap50 for t in own])
                    axes.errorbar(
                        x,
                        y.mean(1),
                        y.std(1),
                        color=f"C{colour}",
                        marker=".",
                        elinewidth=0.5,
                        label=learner,
                    )
            axes.set(xscale="log", xlabel=label, ylabel="held-out AP50")
        column[0].set_title(basis)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure
