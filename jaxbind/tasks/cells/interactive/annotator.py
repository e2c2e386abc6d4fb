"""The loop of corrections, for a notebook or a window."""

import dataclasses
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Integer, Real
from numpy.typing import ArrayLike

from jaxbind.errors import InputError, InputWarning
from jaxbind.io import choices
from jaxbind.io.choices import Choice, Learned
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import Channels, learned_from, take
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.checkpoint import as_model
from jaxbind.tasks.cells.diameter.estimate import typical_diameter
from jaxbind.tasks.cells.inputs import check_channel_count, with_channels_of
from jaxbind.tasks.cells.interactive import edits, store
from jaxbind.tasks.cells.interactive.learner import IncrementalLearner, Point
from jaxbind.tasks.cells.interactive.store import Images, LabelledPlane, StoredImage
from jaxbind.tasks.cells.interactive.uncertainty import UncertainObject
from jaxbind.tasks.cells.model import CellModel, Model, Segmenter
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER, check_diameter, median_diameter
from jaxbind.tasks.cells.train import dataset, finetune, priors
from jaxbind.tasks.cells.train.evaluation import Evaluation, evaluate
from jaxbind.tasks.cells.train.labelling import Partial

_FEWEST_SIZES = 3  # labelled cells that can overrule the estimated size
_SIZE_SLACK = 1.2  # times too large or too small, at which a size still serves
_SIZE_SPREAD = 0.5  # of the logarithm of a corrected cell's diameter; those are the odd ones
_ANSWERED = 0.25  # of an uncertain object's pixels, if they are labelled


class _View(NamedTuple):
    """All that is shown. It is replaced whole, so that any thread sees one state."""

    image: int
    plane: int
    whole: Channels
    labels: LabelledPlane
    found: Mask | None  # until the first update
    doubts: list[UncertainObject]
    diameter: float = WORKING_DIAMETER


def _count(masks: Iterable[Mask]) -> int:
    return sum(max(int(mask.max()), 0) for mask in masks)


def _agreed(diameter: float, masks: Sequence[Mask]) -> float:
    """The diameter, unless the labelled cells contradict it by two standard errors."""
    count = _count(masks)
    if count < _FEWEST_SIZES:
        return diameter
    drawn = median_diameter(list(masks))
    allowed = np.log(_SIZE_SLACK) + 2 * _SIZE_SPREAD / np.sqrt(count)
    return max(drawn, 3.0) if abs(np.log(drawn / diameter)) > allowed else diameter


class Annotator:
    """Train a model by correcting its cells. `jaxbind annotate` is a window on this.

    Corrections act on the cells as they were last shown. Their `stroke` is a point (y, x), a line
    through a list of points, or a boolean image. What no correction touches stays unlabelled.

    Args:
        images: a folder, a file or an array, or a list of such.
        labels: the folder for the labels; those that it holds are taken up. By default
            `annotations` beside the images, while those of arrays are not saved.
        model: see `start_from`, also for `channels` and `diameter`.
        stack: see `jaxbind.io.read_image`, also for `axes`.
        group_channels: see `jaxbind.segment_files`.
        auto: `save` after each correction, and `update` before anything is read. Without it, call
            them yourself: other threads may do that, and `refine`, while corrections go on.

    Attributes:
        names: of the images.
        folder: of the labels.

    Raises:
        InputError: if no image can be used. A correction that finds nothing to act on raises it
            too, and changes nothing.
    """

    def __init__(
        self,
        images: Images,
        labels: PathLike | None = None,
        *,
        model: Model | PathLike = "cells",
        channels: Choice | None = None,
        diameter: float | None = None,
        stack: bool = False,
        axes: str | None = None,
        group_channels: bool | str = False,
        auto: bool = True,
    ):
        self._entries, self.folder = store.entries(images, labels, group_channels)
        self.names = [entry.name for entry in self._entries]
        self._stack, self._axes, self._grouping = stack, axes, group_channels
        self._auto, self._working = auto, threading.RLock()
        self._unsaved: set[StoredImage] = set()
        start = as_model(model)
        own = start.learned_channels if start.channels else None
        index, picture = self._read_labelled(own if channels is None else channels)
        self._distinct = learned_from(picture)
        self._open(index, 0, picture)
        self.start_from(start, channels=channels, diameter=diameter)

    def _read_labelled(self, channels: Choice | Learned | None) -> tuple[int, Channels]:
        """Read the images that have labels, and return the first that can be read at all."""
        first, errors = None, []
        for index, entry in enumerate(self._entries):
            if first is None or (entry.path and entry.path.exists()):
                try:
                    asked = learned_from(first[1]) if first else channels
                    picture = entry.read(asked, self._stack, self._axes)
                    first = first or (index, picture)
                except InputError as error:
                    errors.append(error)
        if first is None:
            raise errors[0]
        for error in errors:
            warnings.warn(f"left out {error}", InputWarning, stacklevel=3)
        return first

    def start_from(
        self,
        model: Model | PathLike = "cells",
        *,
        channels: Choice | None = None,
        diameter: float | None = None,
    ) -> None:
        """Learn from the same labels anew, without any earlier refinement.

        Args:
            model: `"cells"`, `"nuclei"`, or a `neural` model or its file.
            channels: those to read, by name or by number from 0. By default the model's, or all
                that differ.
            diameter: of a typical cell in pixels. By default the model knows or estimates it,
                until the labelled cells contradict that.
        """
        start = as_model(model)
        if start.basis != "neural":
            raise InputError(f"annotating needs the neural basis, and the model has {start.basis}")
        check_diameter(diameter)
        check_channel_count(start, channels)
        with self._working, about(self.names[self.index]):
            taken = take(self._view.whole, self._usual(start) if channels is None else channels)
            self._chosen = learned_from(taken) or Learned((0,))
            self._start, self._given = start, diameter
            self._normalised: dict[LabelledPlane, Normalised] = {}
            self._estimates: dict[LabelledPlane, float] = {}
            self._learner: IncrementalLearner | None = None

    def _usual(self, start: CellModel) -> Choice | Learned:
        """The model's own channels, or as many of those that differ as it can read."""
        whole = self._view.whole
        if (own := start.learned_channels) and (start.channels or whole.channels):
            return own
        distinct = take(whole, self._distinct or 0).channels or (0,)
        return distinct[: start.cell_basis.most_channels]

    def _open(self, index: int, plane: int, picture: Channels) -> None:
        whole, entry = picture.whole or picture, self._entries[index]
        if not 0 <= plane < (count := math.prod(whole.shape[:-2])):
            raise InputError(f"{entry.name}: has planes 0 to {count - 1}, not {plane}")
        for each in self._entries:
            each.planes = {place: x for place, x in each.planes.items() if x.touched}
        shown = entry.planes.setdefault(plane, LabelledPlane(whole, plane))
        self._view = _View(index, plane, whole, shown, None, [])

    def go_to(self, index: int, plane: int = 0) -> None:
        """Show another image, or another plane of a stack. The labels of all add up."""
        if not 0 <= index < len(self.names):
            raise InputError(f"there are images 0 to {len(self.names) - 1}, not {index}")
        with self._working:
            picture = self._view.whole
            if index != self.index:
                asked = self._chosen if self._distinct else None
                picture = self._entries[index].read(asked, self._stack, self._axes)
            self._open(index, plane, picture)

    @property
    def index(self) -> int:
        """Of the image that is shown."""
        return self._view.image

    @property
    def plane(self) -> int:
        """The one that is shown, counted through the image's whole stack."""
        return self._view.plane

    @property
    def planes(self) -> int:
        return math.prod(self._view.whole.shape[:-2])

    @property
    def image(self) -> Real[np.ndarray, "channels h w"]:
        """All channels of the plane that is shown."""
        return self._view.labels.pixels

    @property
    def channel_names(self) -> list[str]:
        return [name or f"channel {place}" for place, name in enumerate(self._view.labels.names)]

    @property
    def channels(self) -> tuple[int, ...]:
        """Those that the model reads, in the image that is shown."""
        return self._channels_in(self._view.labels) or ()

    def _channels_in(self, labels: LabelledPlane) -> tuple[int, ...] | None:
        try:
            return choices.positions(self._chosen, labels.names)
        except InputError:
            return None

    @property
    def mask(self) -> Integer[np.ndarray, "h w"]:
        """The plane's labels: cells from 1, background 0, unlabelled −1."""
        return self._view.labels.mask

    @property
    def labelled(self) -> int:
        """How many cells are, in all images."""
        return _count(self._masks().values())

    @property
    def diameter(self) -> float | None:
        """Of the typical cell, as the last update took it."""
        return None if (learner := self._learner) is None else learner.diameter

    def _current(self) -> _View:
        if self._auto:
            self.update()
        return self._view

    def _shown(self, view: _View) -> Mask:
        if view.found is None:
            return np.maximum(view.labels.mask, 0)
        return edits.shown(view.labels.mask, view.found, view.diameter)

    @property
    def cells(self) -> Integer[np.ndarray, "h w"]:
        """The labelled cells, and the model's wherever nothing is labelled."""
        return self._shown(self._current())

    def doubts(self, count: int = 5) -> list[UncertainObject]:
        """The unlabelled objects whose consistency conditions hold by the least margin."""
        view = self._current()
        labelled = view.labels.mask >= 0
        still = (each for each in view.doubts if labelled[each.box][each.inside].mean() < _ANSWERED)
        return list(itertools.islice(still, count))

    @property
    def model(self) -> Model:
        """As it has learned from the labels so far. Like one from `learn`, it takes more time over
        an image than `cells` does: it re-estimates the cells' size, and averages over flips."""
        with self._working:
            whole = self._current().whole
            model = with_channels_of(self._updated_learner().model(), take(whole, self._chosen))
            measured = self._given is None and self.labelled >= _FEWEST_SIZES
            return dataclasses.replace(model, adapts_diameter=measured)

    def _changed(self, view: _View, changed: bool) -> bool:
        if changed:
            self._unsaved.add(self._entries[view.image])
            if self._auto:
                self.save()
        return changed

    def _label(self, mask: Mask) -> None:
        self._changed(self._view, self._view.labels.change(edits.renumbered(mask)))

    def _seen(self, stroke: ArrayLike) -> tuple[Mask, Mask, edits.Region]:
        view = self._current() if self._view.found is None else self._view
        return view.labels.mask, self._shown(view), self._region(stroke)

    def _region(self, stroke: ArrayLike, closed: bool = False) -> edits.Region:
        return edits.as_region(stroke, self.mask.shape, closed)

    def accept(self, stroke: ArrayLike) -> None:
        """Label the cells that it touches, as they are."""
        self._label(edits.accept(*self._seen(stroke)))

    def delete(self, stroke: ArrayLike) -> None:
        """Label the cells that it touches as background."""
        self._label(edits.delete(*self._seen(stroke)))

    def join(self, stroke: ArrayLike) -> None:
        """Label the cells that it touches as one."""
        self._label(edits.join(*self._seen(stroke), self._view.diameter))

    def cut(self, stroke: ArrayLike) -> None:
        """Label the pieces of each cell that it crosses as cells."""
        self._label(edits.cut(*self._seen(stroke), self._view.diameter))

    def draw(self, outline: ArrayLike, onto: ArrayLike | None = None) -> None:
        """Label a cell: all within an outline of points, or a boolean image with its holes.
        If the point `onto` is in a labelled cell, that one grows instead."""
        start = None if onto is None else self._region(onto)
        self._label(edits.add(self.mask, self._region(outline, closed=True), start))

    def mark_background(self, stroke: ArrayLike) -> None:
        """Label its pixels as background."""
        self._label(np.where(self._region(stroke), 0, self.mask))

    def erase(self, stroke: ArrayLike) -> None:
        """Make its pixels unlabelled again."""
        self._label(np.where(self._region(stroke), -1, self.mask))

    def undo(self) -> bool:
        """Take back the last correction on this plane. Returns whether there was one."""
        return self._changed(self._view, self._view.labels.undo())

    def redo(self) -> bool:
        return self._changed(self._view, self._view.labels.redo())

    def save(self) -> None:
        """Write the labels that have changed. What cannot be written is tried again next time."""
        for entry in self._unsaved.copy():
            self._unsaved.discard(entry)
            try:
                entry.save()
            except BaseException:
                self._unsaved.add(entry)
                raise

    def _masks(self) -> dict[LabelledPlane, Mask]:
        """Of the labelled planes that have the channels, and of the one shown."""
        planes = [labels for entry in self._entries for labels in entry.planes.copy().values()]
        usable = (labels for labels in planes if self._channels_in(labels))
        return {
            labels: labels.mask
            for labels in usable
            if labels.labelled or labels is self._view.labels
        }

    def _estimate(self, labels: LabelledPlane) -> float:
        if labels not in self._estimates:
            plane = self._normalised[labels]
            self._estimates[labels] = typical_diameter(self._start, plane.part(plane.live))
        return self._estimates[labels]

    def _size(self, masks: Mapping[LabelledPlane, Mask]) -> float:
        """Until a cell is labelled, each image has its own."""
        if self._given:
            return self._given
        drawn = [labels for labels, mask in masks.items() if mask.max() > 0]
        if not drawn:
            return self._estimate(self._view.labels)
        return _agreed(self.diameter or self._estimate(drawn[0]), list(masks.values()))

    def _normalise(self, labels: LabelledPlane) -> Normalised:
        channels = choices.positions(self._chosen, labels.names)
        return self._start.normalise(labels.pixels[list(channels)])

    def _updated_learner(self) -> IncrementalLearner:
        masks, ready = self._masks(), self._normalised
        self._normalised = {
            labels: ready.get(labels) or self._normalise(labels) for labels in masks
        }
        self._estimates = {
            labels: size for labels, size in self._estimates.items() if labels in masks
        }
        size = self._size(masks)
        if self._learner is None or self._learner.diameter != size:
            self._learner = IncrementalLearner(priors.trainable(self._start, size))
        self._learner.learn(self._normalised, masks)
        return self._learner

    def update(self, near: Point | None = None) -> bool:
        """Solve QCO for all labels, and segment the plane anew from the features that were kept.

        A large plane goes tile by tile. Given a point, only the nearest tile that is out of date
        is done. Returns whether all are up to date.
        """
        with self._working:
            view, learner = self._view, self._updated_learner()
            stale = learner.stale(view.labels, near)
            for part in stale if near is None else stale[:1]:
                learner.segment(part)
            if stale or view.found is None:
                found, doubts = learner.results(view.labels, self._normalised[view.labels])
                self._view = view._replace(found=found, doubts=doubts, diameter=learner.diameter)
            return near is None or len(stale) <= 1

    def refine(
        self, steps: int | None = None, progress: Callable[[float], object] = lambda _: None
    ) -> None:
        """Fine-tune the network on the labels so far. QCO then goes on from there.

        Unlike `learn`, this holds no labels back to choose a model by. An accepted outline is the
        old model's own, so the old model would always win on it.

        Args:
            steps: by default 400.
            progress: is given the share that is done, after each step. If it raises, as on
                Ctrl-C, the model stays as it was.
        """
        if steps is not None and (steps < 1 or steps != int(steps)):
            raise InputError(f"steps must be a whole number from 1, not {steps}")
        with self._working:
            learner, start = self._updated_learner(), self._start
            guide = learner.model().segmenter()
            wholes = [
                dataset.Sample(image, plane.mask, learner.diameter)
                for plane, image in self._normalised.items()
            ]
        samples = [part for whole in wholes for part in dataset.cut(guide.basis, whole)]
        if not any(sample.mask.max() > 0 for sample in samples):
            raise InputError("no cell is labelled yet; accept or draw some first")

        def evaluated(segmenter: Segmenter) -> Evaluation:
            progress(run.progress)
            return evaluate(segmenter._replace(classifier=guide.classifier), samples, Partial())

        run = finetune.Run(
            learner.prior.segmenter(), int(steps or finetune.STEPS), on_step=progress
        )
        finetune.finetune(run, dataset.Dataset(samples, []), evaluated(guide), evaluated)
        model = learner.prior.with_segmenter(run.segmenter)
        with self._working:
            if self._start is start:  # or else another was chosen meanwhile
                self._start = dataclasses.replace(model, diameter=self.diameter)
                self._learner = None
