"""Solve first, then fine-tune and solve again; the validation cells decide which model is kept."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.affinity.problems import Encoded
from jaxbind.tasks.cells.model import CellModel, Segmenter
from jaxbind.tasks.cells.tiling import Cells
from jaxbind.tasks.cells.train import checks, finetune, heads, solve
from jaxbind.tasks.cells.train.dataset import Cached, cache
from jaxbind.tasks.cells.train.evaluation import Evaluation, Split, evaluate, region
from jaxbind.tasks.cells.train.metrics import Metrics
from jaxbind.tasks.cells.train.priors import Start, Task
from jaxbind.tasks.cells.train.result import Trained, ValidationScore

# The lead, in standard errors, that a model needs. Few cells are held back, so chance must not
# unseat a prior that is known to be good, nor save one that is known to be poor.
_OVER_TRUSTED = 1.5
_OVER_POOR = -2.5
_SOLVED_OVER_TUNED = 1.0
_RESERVE = 2.3  # solves; what is left to do beside the steps takes about so long
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def _no_cells(shape: tuple[int, ...]) -> Cells:
    return Cells(np.zeros(shape, np.int32), np.zeros(shape, np.float32), np.zeros(1))


class _Candidate(NamedTuple):
    evaluation: Evaluation
    solved: bool
    tuned: bool

    @property
    def name(self) -> str:
        return "+".join(["fine-tuned"] * self.tuned + ["fit"] * self.solved) or "prior"


class Trainer:
    """For samples of any dimension and any labelling. `best` is at all times the model to keep,
    should the work be stopped."""

    def __init__(self, start: Start, task: Task, method: Method, report: Callable[[str], None]):
        self._start, self._task, self._report = start, task, report
        self._method: Method = method
        self._prior = start.model.segmenter(start.data.samples[0].mask.ndim)
        self._needed = _OVER_TRUSTED if start.trusted else _OVER_POOR
        self._scores: dict[str, ValidationScore] = {}
        self._solving, self._steps = 0.0, 0  # s that the first solve took; of the kept model
        self._leader: _Candidate
        self.best: CellModel = start.model

    def _title(self, candidate: _Candidate) -> str:
        fit = "quick fit (QCO)" if self._method == "qco" else f"fit by {self._method}"
        if candidate.tuned:
            return "fine-tuned model" + f" with a {fit}" * candidate.solved
        return fit if candidate.solved else self._start.name

    @property
    def _provenance(self) -> str:
        if self._start.data.across_images:
            return "in images that were held back from training"
        if self._start.data.validates:
            return "that were held back from training"
        return "that it learned from, as they are too few to hold any back"

    def _metrics(self, candidate: _Candidate) -> Metrics:
        return candidate.evaluation.metrics("validation" if self._start.data.validates else "all")

    def _enter(self, candidate: _Candidate, needed: float) -> None:
        """It takes the lead if it is the first, or ahead by so many standard errors."""
        metrics, first = self._metrics(candidate), not self._scores
        if first:
            count = f"{len(metrics.overlaps)} {self._task.labelling.unit}"
            self._report(f"Scores on {count} {self._provenance} (1 is perfect):")
        self._report(f"{self._title(candidate):>42}: {self._task.labelling.summary(metrics)}")
        self._scores[candidate.name] = ValidationScore(
            metrics.ap(0.5), metrics.ap(0.75), metrics.recall, metrics.false_positives
        )
        if first or self._lead(candidate) >= needed:
            self._leader = candidate
            self.best = self._start.model.with_segmenter(candidate.evaluation.segmenter)

    def _lead(self, candidate: _Candidate) -> float:
        own, rival = self._metrics(candidate), self._metrics(self._leader)
        if self._start.trusted and candidate.tuned and not self._leader.tuned:
            # Fine-tuning forgets what these images do not show. Closer outlines are not worth that.
            own, rival = own.counted(), rival.counted()
        return own.lead(rival)

    def _fitted(
        self, prior: Segmenter, cached: Sequence[Cached], guide: Evaluation | None, split: Split
    ) -> tuple[Segmenter, Sequence[Cached]]:
        """With the samples as it encodes them. The `guide` completes sparse labels."""
        labelling, masks = self._task.labelling, []
        for index, (_, tile, validation) in enumerate(cached):
            found = guide.cells[index] if guide and labelling.sparse else _no_cells(tile.mask.shape)
            masks.append(
                np.where(region(validation, split), labelling.complete(tile.mask, found), -1)
            )

        def labelled(cached: Sequence[Cached]) -> list[Encoded]:
            return [x.encoded._replace(mask=mask) for x, mask in zip(cached, masks, strict=True)]

        # A network that was fine-tuned on these labels has nothing left for its heads to gain.
        if prior is self._prior and isinstance(prior.basis, NeuralBasis):
            prior = prior._replace(basis=heads.refitted(prior.basis, labelled(cached)))
            cached = self._cached(prior)
        basis, coefficients, _ = prior
        fitted = solve.fit(basis, coefficients, labelled(cached), self._method, self._task.seed)
        return prior._replace(coefficients=fitted), cached

    def _solved(
        self, prior: Segmenter, cached: Sequence[Cached], guide: Evaluation | None
    ) -> Evaluation:
        fitted, cached = self._fitted(prior, cached, guide, "training")
        return evaluate(fitted, cached, self._task.labelling).with_classifier_fitted("training")

    def _cached(self, segmenter: Segmenter) -> list[Cached]:
        return [cache(segmenter.basis, sample) for sample in self._start.data.samples]

    def solve(self) -> None:
        """Compare the prior with its new coefficients."""
        cached, first = self._start.cached, self._start.evaluation
        if first is not None:
            self._enter(_Candidate(first, solved=False, tuned=False), np.inf)
        began = time.perf_counter()
        solved = self._solved(self._prior, cached, first)
        self._solving = time.perf_counter() - began
        if self._task.labelling.sparse:
            solved = self._solved(self._prior, cached, solved)
        elif first is not None:
            checks.check_all_drawn(first)
        self._enter(_Candidate(solved, solved=True, tuned=False), self._needed)

    def _validate(self, tuned: Segmenter) -> Evaluation | None:
        """Compare a fine-tuned model, as it is and solved again. Return the leader if it is one."""
        cached = self._cached(tuned)
        plain = evaluate(tuned, cached, self._task.labelling)
        self._enter(_Candidate(plain.with_classifier_fitted("training"), False, True), self._needed)
        needed = _SOLVED_OVER_TUNED if self._leader.tuned else self._needed
        self._enter(_Candidate(self._solved(tuned, cached, plain), True, True), needed)
        return self._leader.evaluation if self._leader.tuned else None

    def finetune(self, steps: int, deadline: float, progress: bool) -> None:
        """Train the network, and finish the winner. On Ctrl-C, what it has learned is compared."""
        reserve, quiet = _RESERVE * self._solving, not progress or None
        bar = tqdm(desc="fine-tuning", total=1.0, bar_format=_BAR, leave=False, disable=quiet)
        run = finetune.Run(
            self._prior,
            steps,
            seed=self._task.seed,
            deadline=deadline - reserve,
            on_step=lambda share: bar.update(min(share, 1) - bar.n),
        )

        def validate(tuned: Segmenter) -> Evaluation | None:
            run.deadline += 0.6 * reserve  # the part of it that validating takes
            return self._validate(tuned)

        try:
            with bar:
                finetune.finetune(run, self._start.data, self._leader.evaluation, validate)
        except KeyboardInterrupt:
            if run.done and "fine-tuned" not in self._scores:
                self._validate(run.segmenter)
            checks.check_finds_cells(self._leader.evaluation.metrics("all"))
            raise
        if not self._leader.tuned:
            return self.finish()
        tuned, self._steps = run.segmenter, run.done
        self._keep(tuned, self._cached(tuned) if self._leader.solved else [])

    def finish(self) -> None:
        """Keep the winner, which has not been fine-tuned."""
        self._keep(self._prior, self._start.cached)

    def _keep(self, segmenter: Segmenter, cached: Sequence[Cached]) -> None:
        """Give the winner the validation labels. They change its objects little, so its
        classifier learns from those that it has."""
        leader, evaluation = self._leader, self._leader.evaluation
        if leader.solved:
            segmenter, _ = self._fitted(segmenter, cached, evaluation, "all")
        if leader.solved or leader.tuned:
            evaluation = evaluation.with_classifier_fitted("all")
        segmenter = segmenter._replace(classifier=evaluation.segmenter.classifier)
        self.best = self._start.model.with_segmenter(segmenter)
        self._report(self._verdict())
        checks.check_finds_cells(evaluation.metrics("all"))

    def _verdict(self) -> str:
        text = f"Kept the {self._title(self._leader)}"
        if self._steps:
            text += f", after {self._steps} steps"
        if self._scores[self._leader.name].ap50 < max(x.ap50 for x in self._scores.values()):
            text += ", as no other was clearly better"
        if not self._start.data.across_images:
            return f"{text}. New images usually score lower than these figures, often by far."
        figure = self._task.labelling.summary(self._metrics(self._leader))
        since = "" if self.unchanged else ", or a little more, as it has since learned from all"
        return f"{text}. On new images like these, expect about {figure}{since}."

    @property
    def unchanged(self) -> bool:
        return self._leader.name == "prior"

    def result(self, model: CellModel) -> Trained:
        return Trained(
            model,
            dict(self._scores),
            self._leader.name,
            cells=len(self._metrics(self._leader).overlaps),
            held_back=self._start.data.validates,
            across_images=self._start.data.across_images,
            steps=self._steps,
        )
