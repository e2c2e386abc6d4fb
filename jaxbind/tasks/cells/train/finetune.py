"""Train a network further on the user's own images, with the loss of its pretraining."""

import functools
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.instances.classifier import Logistic
from jaxbind.tasks.cells.model import Segmenter
from jaxbind.tasks.cells.train.dataset import Dataset, Sample
from jaxbind.tasks.cells.train.evaluation import Evaluation, Split, evaluate, region
from jaxbind.tasks.cells.train.network import augmentation, targets
from jaxbind.tasks.cells.train.network.crops import Source, pick
from jaxbind.tasks.cells.train.network.loop import Descent, begin, schedule
from jaxbind.tasks.cells.train.volumes import sections
from jaxbind.tasks.resampling import nearest

STEPS = 400  # by default
RATE = 1.5e-3
_RELABEL_AT = 0.35  # of the steps, sparse labels get new pseudo-labels
# The model is compared with others; if it wins, it goes on with all labels. That is sooner if whole
# images were held back, since it has more to learn from those than from strips.
_VALIDATE_AT = {False: 0.75, True: 0.45}
_SURE = 2.5  # log-odds from which an object counts as labelled
_BATCH = 4
_WARM = 0.03  # of the steps
_SPREAD = 0.25  # of the logarithm of a crop's scale: other images' cells differ in size
_FINEST = 2.0  # times the working scale: outlines finer than that teach nothing more


def _source(basis: NeuralBasis, plane: Sample) -> Source:
    finer = min(plane.diameter / basis.diameter, _FINEST)
    pixels = basis.resized(plane.image, plane.diameter, finer)
    mask = nearest(plane.mask, pixels.shape[1:])
    return Source(pixels, mask, basis.diameter * finer, plane.pseudo_labels)


def _draw(
    basis: NeuralBasis, sources: Sequence[Source], rng: np.random.Generator, step: int
) -> targets.Targets:
    augment = functools.partial(augmentation.vary, basis.normalisation)
    drawn = targets.draw_targets(rng, pick(rng, sources), augment, _SPREAD)
    return drawn._replace(image=basis.network_input(np.asarray(drawn.image)))


class Run:
    """So many gradient steps from a prior, in stages. With a `deadline`, in the seconds of
    `time.perf_counter`, it moves through its schedule faster where it must."""

    def __init__(
        self,
        prior: Segmenter,
        steps: int,
        *,
        seed: int = 0,
        rate: float = RATE,
        deadline: float = np.inf,
        on_step: Callable[[float], object] = lambda _: None,
    ):
        """`on_step` is given the share of the run that is done."""
        self._prior, self._state, self._steps = prior, begin(prior.planes.network), steps
        self._seed, self._rate, self._on_step = seed, rate, on_step
        self._stride = 1 / steps  # the share of the schedule that the last step took
        self.deadline, self.done, self.progress = deadline, 0, 0.0

    @property
    def segmenter(self) -> Segmenter:
        """With the network as it now is."""
        # Bound to no device, like the prior's, so that what was compiled for that one serves.
        return self._prior.with_network(jax.device_put(jax.device_get(self._state.network)))

    def _share(self, took: float) -> float:
        """Of the schedule, for a step that took so many seconds. The first may have compiled."""
        if self.done == 0:
            return 1 / self._steps
        left = max(self.deadline - time.perf_counter() + took, 1e-9)
        hurried = (1 - self.progress) * took / left
        return min(max(1 / self._steps, hurried), 1 - self.progress)

    def train(self, samples: Sequence[Sample], until: float = 1.0) -> None:
        """Learn from these samples until that share of the run is done."""
        basis, planes = self._prior.planes, []
        for sample in samples:
            planes += [sample] if sample.mask.ndim == 2 else sections(self._prior.basis, sample)
        draw = functools.partial(_draw, basis, [_source(basis, plane) for plane in planes])
        descent = Descent(targets.network_loss, draw, _BATCH, seed=self._seed)
        while self.progress < until - 1e-9:
            start = time.perf_counter()
            rate = self._rate * max(schedule(self.progress + self._stride / 2, _WARM), 0.0)
            self._state, _ = descent.step(self._state, self.done, rate)
            self._stride = self._share(time.perf_counter() - start)
            self.done, self.progress = self.done + 1, self.progress + self._stride
            self._on_step(self.progress)


def _pseudo_labelled(guide: Evaluation) -> list[Sample]:
    """The samples at their own resolution, with what the guide adds to their sparse labels."""
    classifier, labelling, samples = guide.segmenter.classifier, guide.labelling, []
    assert isinstance(classifier, Logistic)
    for (sample, mask, _, objects, _), cells in zip(guide.predictions, guide.cells, strict=True):
        sure = classifier.log_odds(objects.features) > _SURE
        completed = labelling.extend(mask, labelling.complete(mask, cells), objects.labels, sure)
        restored = labelling.restore(sample.mask, nearest(completed, sample.mask.shape))
        added = labelling.added(sample.mask, restored)
        samples.append(sample._replace(mask=restored, pseudo_labels=added))
    return samples


def _training_samples(data: Dataset, guide: Evaluation, split: Split) -> list[Sample]:
    samples = _pseudo_labelled(guide) if guide.labelling.sparse else data.samples + data.others
    return [
        sample._replace(mask=np.where(region(sample.held_back(), split), sample.mask, -1))
        for sample in samples
        if region(sample.held_back(), split).any()
    ]


def finetune(
    run: Run, data: Dataset, guide: Evaluation, validate: Callable[[Segmenter], Evaluation | None]
) -> None:
    """Take the run through its stages.

    Args:
        run: one that has not begun.
        data: the samples to learn from.
        guide: the best model so far on the samples. It gives sparse labels their first
            pseudo-labels, and the network that is trained gives the later ones.
        validate: is given the model before its last stage. It returns the guide for that stage,
            or None to stop the run, as the model is not worth finishing.
    """
    if guide.labelling.sparse:
        run.train(_training_samples(data, guide, "training"), _RELABEL_AT)
        segmenter = run.segmenter._replace(classifier=guide.segmenter.classifier)
        guide = evaluate(segmenter, data.samples, guide.labelling)
    run.train(_training_samples(data, guide, "training"), _VALIDATE_AT[data.across_images])
    if (winner := validate(run.segmenter)) is not None:
        run.train(_training_samples(data, winner, "all"))
