"""`learn`, for arrays and files alike."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

import equinox as eqx
import numpy as np

from jaxbind.errors import InputError, InputWarning
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import Channels, as_channels
from jaxbind.io.labelled import Sources, read_labelled, read_labelled_channels
from jaxbind.io.models import check_replaceable
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.model import (
    KINDS,
    BasisName,
    CellModel,
    Model,
    as_model,
    mirrored,
    untaught,
)
from jaxbind.tasks.cells.planes.scaling import check_diameter
from jaxbind.tasks.cells.teaching import priors, refinement
from jaxbind.tasks.cells.teaching.course import Lesson
from jaxbind.tasks.cells.teaching.labelling import Labelling, Whole, labelling_of
from jaxbind.tasks.cells.teaching.teacher import Teacher
from jaxbind.tasks.cells.volumes.course import stacks_of
from jaxbind.tasks.cells.volumes.segmenting import depth_of
from jaxbind.tasks.cells.volumes.stacks import as_volumes, check_z_step
from jaxbind.tasks.cells.volumes.teacher import VolumeTeacher, with_z_step

_SECONDS = 54.0  # that `learn` takes by default, which leaves the command time to start and end
_FIRST = 3  # volumes, and planes of each, on which the priors are compared


def _check_choices(basis: str, method: str, refine: int | None, start: CellModel | None) -> None:
    for name, value, kind in (("basis", basis, BasisName), ("method", method, Method)):
        if value not in get_args(kind):
            raise ValueError(f"{name} must be one of {', '.join(get_args(kind))}, not {value!r}")
    if start is not None and not start.basis == basis == "neural":
        raise InputError("prior needs the neural basis, for itself and for the new model")
    if refine is not None and (refine < 0 or refine != int(refine)):
        raise InputError(f"--refine must be a number of steps, or 0 for none, not {refine}")
    if refine and basis != "neural":
        raise InputError(f"--refine trains a network, and the basis {basis} has none")


def _read(
    images: Sources, masks: Sources, prior: CellModel | None, channel: int | None, **options: Any
) -> tuple[list[Channels], list[np.ndarray]]:
    """All channels that differ, unless one is chosen or the prior reads only one."""
    if channel is None and (prior is None or prior.cell_basis.most_channels > 1):
        return read_labelled_channels(images, masks, channels=prior and prior.channels, **options)
    pictures, labels = read_labelled(images, masks, channel=channel, **options)
    return [as_channels(picture) for picture in pictures], labels


def _lessons(
    pictures: Sequence[Channels], masks: Sequence[np.ndarray], labelling: Labelling
) -> list[Lesson]:
    planes = [
        Lesson(picture.pixels[index], mask[index])
        for picture, mask in zip(pictures, masks, strict=True)
        for index in np.ndindex(mask.shape[:-2])
    ]
    # In a stack, a plane with no cell has far more likely not been labelled than been found empty.
    # Among sparse labels, though, any background was painted on purpose.
    least = 0 if labelling.guessed else 1
    drawn = [plane for plane in planes if (plane.mask >= least).any()]
    if not any((mask > 0).any() for _, mask in drawn):
        raise InputError("only background is labelled; label some cells too")
    if len(drawn) < len(planes):
        text = f"{len(planes) - len(drawn)} planes have no labelled cell, and are left out"
        warnings.warn(text, InputWarning, stacklevel=3)
    if not labelling.guessed and not any((mask == 0).any() for _, mask in drawn):
        raise InputError("the masks have no background; label some of it with 0, or pass --partial")
    return drawn


def read_lessons(
    images: Sources, masks: Sources, prior: CellModel, channel: int | None
) -> list[Lesson]:
    """Fully labelled planes, with the channels that the prior reads."""
    return _lessons(*_read(images, masks, prior, channel), Whole())


def _z_steps(
    pictures: Sequence[Channels], given: float | None, prior: CellModel | None
) -> list[float]:
    usual, steps = float(depth_of(as_model(prior)).z_step), []
    for number, picture in enumerate(pictures):
        with about(f"image {number}"):
            steps.append(as_volumes(picture, given, usual, f"image {number}")[1])
    return steps


def remembering(model: CellModel, picture: Channels) -> CellModel:
    taken = picture.channels or (None,)
    channel, channels = (taken[0], None) if len(taken) == 1 else (None, taken)
    return dataclasses.replace(model, channel=channel, channels=channels)


def learn(
    images: Sources,
    masks: Sources,
    *,
    basis: BasisName = "neural",
    method: Method = "qco",
    refine: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    unlabelled: int | None = None,
    volume: bool = False,
    z_step: float | None = None,
    prior: Model | PathLike | None = None,
    out: PathLike | None = None,
    progress: bool = False,
    report: Callable[[str], None] = lambda _: None,
) -> Model:
    """Learn to segment images like these.

    It solves QCO, refines the network, and solves again. Labels that it holds back decide which
    of these models is kept; that one then learns from them too.

    Args:
        images: a folder, a file or an array, or a list of files or arrays.
        masks: their labels, given alike: cells from 1, background 0, unlabelled negative.
        basis: `neural` adapts a trained network. `filters` is a fixed filter bank that knows
            nothing but your labels. `angular` is the paper's, for study.
        method: the learner of the coefficients; see `jaxbind.learning.fit`.
        refine: the gradient steps on the network; 0 is the closed form alone. By default, with
            `neural` and `qco`, as many of 400 as fit in a minute: give a number for a result
            that does not depend on the machine's speed.
        partial: only some cells are drawn, so all else is unknown and not background.
        strokes: the masks are brush strokes; see `jaxbind.io.read_mask`.
        diameter: of a typical cell in pixels. By default the masks' median, which the model
            leaves for an image whose cells prove much larger or smaller.
        channel: the one to learn from. By default all that differ, up to three; `filters`,
            `angular` and the nuclei model read only one. The model remembers them.
        stack: see `jaxbind.io.read_image`.
        unlabelled: see `jaxbind.io.read_mask`.
        volume: the images are volumes, through which each cell has one number. Planes may be
            left unlabelled. `partial` labels and `strokes` teach only what a plane shows.
        z_step: see `jaxbind.segment`. The model remembers it.
        prior: the `neural` model to start from: `"nuclei"`, `"cells"`, a model or its file.
            By default the shipped one that fits the labels better.
        out: a file to save the model in. On Ctrl-C it gets the best one so far.
        progress: show a bar if it takes long.
        report: is given the scores on the held-back labels, a line at a time.

    Raises:
        InputError: if an image or a mask cannot be used.
    """
    began, start = time.perf_counter(), None if prior is None else as_model(prior)
    _check_choices(basis, method, refine, start)
    check_diameter(diameter)
    check_z_step(volume, z_step)
    if volume and (basis, method) != ("neural", "qco"):
        raise InputError("--3d learns only with the neural basis and QCO")
    if out is not None:
        check_replaceable(Path(out))
    if basis != "neural":
        start = untaught(KINDS[basis].basis())
    reading = {"stack": stack, "unlabelled": unlabelled, "partial": partial, "strokes": strokes}
    pictures, labels = _read(images, masks, start, channel, volume=volume, **reading)
    labelling = labelling_of(labels, partial, strokes)
    steps = _z_steps(pictures, z_step, start) if volume else []
    stacks = [] if labelling.guessed else stacks_of(pictures, labels, steps)
    if stacks:
        lessons = [lesson for each in stacks[:_FIRST] for lesson in each.lessons(_FIRST)]
    else:
        lessons = _lessons(pictures, labels, labelling)

    if start is None:
        first = priors.best_shipped(lessons, labelling, diameter)
    else:
        first = priors.tried("the prior", start, lessons, labelling, diameter)
    if stacks:
        reader = None if diameter or first.prior.first_look else first.prior
        teacher = VolumeTeacher(first.name, first.exam.model, reader, stacks, report)
    else:
        teacher = Teacher(first, labelling, method, report)

    def kept() -> CellModel:
        model = remembering(mirrored(teacher.best), pictures[0])
        if steps:
            return with_z_step(model, float(np.median(steps)))
        # Only whole masks tell what size the cells that it finds should have.
        measured = diameter is None and model.sizer is None and not labelling.guessed
        follows = measured and basis == "neural"
        unchanged = first.prior.thrifty and bool(eqx.tree_equal(teacher.best, first.exam.model))
        return dataclasses.replace(model, follows=follows, unchanged=unchanged)

    teacher.solve()
    began = time.perf_counter() if stacks else began  # looking at volumes is slow, and comes on top
    try:
        if refine:
            teacher.refine(int(refine), np.inf, progress)
        elif refine is None and (basis, method) == ("neural", "qco"):
            teacher.refine(refinement.STEPS, began + _SECONDS, progress)
        else:
            teacher.finish()
    except KeyboardInterrupt:
        if out is not None:
            kept().save(out)
            report(f"saved the best model so far in {out}")
        raise
    model = kept()
    if out is not None:
        model.save(out)
    return model
