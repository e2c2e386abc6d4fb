"""`train` and `learn`, for arrays and files alike."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from jaxbind.errors import InputError, InputWarning
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import Channels
from jaxbind.io.labelled import Sources
from jaxbind.io.models import check_writable
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.affinity.angular import AngularBasis
from jaxbind.tasks.cells.affinity.filters import FilterBasis
from jaxbind.tasks.cells.checkpoint import as_model
from jaxbind.tasks.cells.encoders.custom import Encoder
from jaxbind.tasks.cells.inputs import read_labelled_for, with_channels_of
from jaxbind.tasks.cells.model import CellModel, Model, untrained
from jaxbind.tasks.cells.preprocess.scaling import check_diameter
from jaxbind.tasks.cells.preprocess.stacks import as_volumes, check_z_step
from jaxbind.tasks.cells.train import finetune, priors, volumes
from jaxbind.tasks.cells.train.dataset import Labelled
from jaxbind.tasks.cells.train.labelling import Labelling, labelling_of
from jaxbind.tasks.cells.train.result import Trained
from jaxbind.tasks.cells.train.trainer import Trainer
from jaxbind.tasks.options import check_seed

BasisName = Literal["angular", "filters", "neural"]

FIXED_BASES = {"angular": AngularBasis, "filters": FilterBasis}
_FIRST = 3  # volumes, and planes of each, on which the priors are compared


def _check_choices(basis: str, method: str, prior: CellModel | None, encoder: object) -> None:
    for name, value, kind in (("basis", basis, BasisName), ("method", method, Method)):
        if value not in get_args(kind):
            raise ValueError(f"{name} must be one of {', '.join(get_args(kind))}, not {value!r}")
    if prior is not None and not prior.basis == basis == "neural":
        raise InputError("prior needs the neural basis, for itself and for the new model")
    if encoder is not None and (prior is not None or basis != "neural"):
        raise InputError("an encoder takes the place of a prior and of a basis; give only one")


def _steps(refine: int | None, time_limit: float | None, basis: str, method: str) -> int:
    """Of fine-tuning."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"--time-limit must be a number of seconds above 0, not {time_limit}")
    if refine is None:
        return finetune.STEPS if (basis, method) == ("neural", "qco") else 0
    if not (refine >= 0 and float(refine).is_integer()):
        raise InputError(f"--refine must be a number of steps, or 0 for none, not {refine}")
    if refine and basis != "neural":
        raise InputError(f"--refine trains a network, and the basis {basis} has none")
    return int(refine)


def _check_labels(labelled: Sequence[Labelled], labelling: Labelling) -> None:
    if not any((each.mask > 0).any() for each in labelled):
        raise InputError("only background is labelled; label some cells too")
    if not labelling.sparse and not any((each.mask == 0).any() for each in labelled):
        raise InputError("the masks have no background; label some of it with 0, or pass --partial")


def labelled_planes(
    pictures: Sequence[Channels], masks: Sequence[np.ndarray], labelling: Labelling
) -> list[Labelled]:
    """In a stack, a plane with no cell has far more likely not been labelled than been found
    empty. A mask of one plane that is empty was meant so, as is background among sparse labels."""
    planes, left_out = [], 0
    for picture, mask in zip(pictures, masks, strict=True):
        least = 0 if labelling.sparse or mask.ndim == 2 else 1
        for index in np.ndindex(mask.shape[:-2]):
            if (mask[index] >= least).any():
                planes.append(Labelled(picture.pixels[index], mask[index]))
            else:
                left_out += 1
    _check_labels(planes, labelling)
    if left_out:
        text = f"{left_out} planes have no labelled cell, and are left out"
        warnings.warn(text, InputWarning, stacklevel=3)
    return planes


def _labelled_volumes(
    pictures: Sequence[Channels], masks: Sequence[np.ndarray], z_steps: Sequence[float]
) -> list[Labelled]:
    """The time points that have a labelled cell."""
    return [
        volumes.labelled_volume(picture.pixels[moment], mask[moment], z_step)
        for picture, mask, z_step in zip(pictures, masks, z_steps, strict=True)
        for moment in np.ndindex(mask.shape[:-3])
        if (mask[moment] > 0).any()
    ]


def _z_steps(
    pictures: Sequence[Channels], given: float | None, prior: CellModel | None
) -> list[float]:
    usual, steps = as_model(prior).volume_parts().z_step, []
    for number, picture in enumerate(pictures):
        with about(f"image {number}"):
            steps.append(as_volumes(picture, given, usual, f"image {number}")[1])
    return steps


def train(
    images: Sources,
    masks: Sources,
    *,
    basis: BasisName = "neural",
    method: Method = "qco",
    refine: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    diameter: float | None = None,
    channel: Choice | None = None,
    stack: bool = False,
    axes: str | None = None,
    group_channels: bool | str = False,
    unlabelled: int | None = None,
    volume: bool = False,
    z_step: float | None = None,
    prior: Model | PathLike | None = None,
    encoder: Encoder | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    out: PathLike | None = None,
    progress: bool = False,
    report: Callable[[str], None] = lambda _: None,
) -> Trained:
    """Learn to segment images like these, and return the model with its validation scores.

    It solves QCO, fine-tunes the network, and solves again. Labels that it holds back decide which
    of these models is kept; that one then learns from them too. The same call gives the same model.

    Args:
        images: a folder, a file or an array, or a list of files or arrays.
        masks: their labels, given alike: cells from 1, background 0, unlabelled negative.
        basis: `neural` adapts a trained network. `filters` is a fixed filter bank that knows
            nothing but your labels. `angular` is the paper's, for study.
        method: the learner of the coefficients; see `jaxbind.learning.fit`.
        refine: the steps of fine-tuning; by default 400, with `neural` and `qco`. 0 skips it,
            which takes seconds and is less accurate.
        partial: only some cells are drawn, so all else is unknown and not background.
        strokes: the masks are brush strokes; see `jaxbind.io.read_mask`.
        diameter: of a typical cell in pixels. By default the masks' median, which the model
            leaves for an image whose cells prove much larger or smaller.
        channel: those to learn from, by number or name. By default all that differ, up to three;
            `filters`, `angular` and the nuclei model read only one. The model remembers them.
        stack: see `jaxbind.io.read_image`, also for `axes`.
        group_channels: see `jaxbind.segment_files`. A mask is named after its field, or after
            one of the field's files.
        unlabelled: see `jaxbind.io.read_mask`.
        volume: the images are volumes, through which each cell has one number. Planes may be
            left unlabelled. `partial` labels and `strokes` teach only what a plane shows.
        z_step: see `jaxbind.segment`. The model remembers it.
        prior: the `neural` model to start from: `"nuclei"`, `"cells"`, a model or its file.
            By default the shipped one that fits the labels better.
        encoder: your own network, in place of a prior; see `jaxbind.Encoder`. A linear head is
            fitted to its features, and fine-tuning trains both.
        seed: of the training crops, and of which parts of large images are solved on.
        time_limit: in seconds. Fine-tuning takes fewer steps to end by then, so the model depends
            on the machine's speed. Reading, compiling and the solves cannot be cut short.
        out: a file to save the model in. On Ctrl-C it gets the best one so far.
        progress: show a bar if it takes long.
        report: is given the validation scores as text, a line at a time.

    Raises:
        InputError: if an image or a mask cannot be used.
    """
    began, given = time.perf_counter(), None if prior is None else as_model(prior)
    _check_choices(basis, method, given, encoder)
    steps = _steps(refine, time_limit, basis, method)
    check_diameter(diameter)
    check_seed(seed)
    check_z_step(volume, z_step)
    if volume and (basis, method) != ("neural", "qco"):
        raise InputError("--3d learns only with the neural basis and QCO")
    if out is not None:
        check_writable(Path(out))
    if basis in FIXED_BASES:
        given = untrained(FIXED_BASES[basis]())

    reading = {"stack": stack, "unlabelled": unlabelled, "partial": partial, "strokes": strokes}
    reading |= {"axes": axes, "group_channels": group_channels}
    pictures, labels = read_labelled_for(given, images, masks, channel, volume=volume, **reading)
    labelling = labelling_of(labels, partial, strokes)
    z_steps = _z_steps(pictures, z_step, given) if volume else []
    stacks = _labelled_volumes(pictures, labels, z_steps) if volume and not labelling.sparse else []
    if stacks:
        _check_labels(stacks, labelling)
        planes = [x for each in stacks[:_FIRST] for x in volumes.fuller_planes(each, _FIRST)]
    else:
        planes = labelled_planes(pictures, labels, labelling)
    task = priors.Task(planes, labelling, diameter, seed)

    if encoder is not None:
        start = priors.start_from(
            "encoder with a linear head", priors.around(encoder, len(planes[0].pixels)), task
        )
    elif given is not None:
        start = priors.start_from("starting model", given, task)
    else:
        start = priors.best_shipped(task)
    if stacks:
        start = priors.in_volumes(start, stacks, task)
    trainer = Trainer(start, task, method, report)

    def best() -> CellModel:
        model = with_channels_of(trainer.best, pictures[0])
        if volume:
            parts = dataclasses.replace(model.volume_parts(), z_step=float(np.median(z_steps)))
            return dataclasses.replace(model, in_volumes=parts)
        # Only whole masks tell what size the cells that it finds should have.
        measured = diameter is None and model.size_model is None and not labelling.sparse
        return dataclasses.replace(
            model,
            adapts_diameter=measured and basis == "neural",
            skips_empty=start.prior.skips_empty
            and trainer.unchanged,  # a new fit may see dark cells
        )

    trainer.solve()
    try:
        if steps:
            trainer.finetune(steps, began + (time_limit or np.inf), progress)
        else:
            trainer.finish()
    except KeyboardInterrupt:
        if out is not None:
            best().save(out)
            report(f"Saved the best model so far in {out}.")
        raise
    model = best()
    if out is not None:
        model.save(out)
    return trainer.result(model)


@functools.wraps(train, assigned=())  # for its signature
def learn(images: Sources, masks: Sources, **options: Any) -> Model:
    """Learn to segment images like these. It takes the arguments of `train`."""
    return train(images, masks, **options).model
