"""Segment line drawings."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer
from numpy.typing import ArrayLike

from jaxbind import io
from jaxbind.dynamics import oscillator
from jaxbind.errors import InputError, InputWarning
from jaxbind.io.files import PathLike
from jaxbind.tasks import resampling, storage
from jaxbind.tasks.drawings import closure, ink, readout
from jaxbind.tasks.drawings.model import Model, fit

_MOST_PIXELS = 2048**2
_OUTLINES = 100  # figures from which their bending is learned
_NO_DRAWING = (
    "does not look like a line drawing. This model parts overlapping outlines on a plain ground; "
    "for photographs use jaxbind contours, and for cells jaxbind segment"
)


class Oscillation(NamedTuple):
    """Each pixel's object from 1, with 0 off the lines; and each object's mean activity."""

    labels: Integer[np.ndarray, "h w"]
    activity: Float[np.ndarray, "steps objects"]


def _part(figure: ink.Figure, model: Model, seed: int, drawing: bool) -> Oscillation:
    """The outlines that close the oscillators' groups; or, where none draw the figure, a vote.

    Where a crossing falls among the areas is luck, so the oscillators look at several scales.
    """
    outlined = drawing and figure.room > 2 * figure.width  # more than a mere stroke
    rooms = ink.ROOMS if outlined else ink.ROOMS[:1]
    looks = [readout.look(figure, room, model, seed) for room in rooms]
    opinions = [look.owners for look in looks]
    closed = None
    if outlined and model.bending is not None:
        closed = closure.close(figure, opinions, float(model.bending))
    if closed is None:
        best, owners = readout.consensus(opinions)
        activity = looks[best].activity
    else:
        owners, activity = closed, readout.courses(closed, looks)
    used, winners = np.unique(owners, return_inverse=True)
    labels = np.zeros(figure.lines.shape, np.int32)
    labels[figure.lines] = winners + 1
    return Oscillation(labels, activity[:, used])


def oscillate(rgb: np.ndarray, model: Model, seed: int, name: object) -> Oscillation:
    """`segment` for a picture that has been read. A note calls it `name`."""
    found = ink.find_ink(resampling.resample(rgb, resampling.within(rgb.shape, _MOST_PIXELS, 8192)))
    if not (drawing := ink.is_drawing(found)):
        warnings.warn(f"{name}: {_NO_DRAWING}", InputWarning, stacklevel=3)
    labels, courses = np.zeros(found.shape, np.int32), np.zeros((readout.STEPS, 0), np.float32)
    for figure in ink.figures(found):
        part = _part(figure, model, seed, drawing)
        labels[figure.box][figure.lines] = part.labels[figure.lines] + courses.shape[1]
        courses = np.hstack([courses, part.activity])
    return Oscillation(resampling.nearest(labels, rgb.shape), courses)


def segment(
    image: PathLike | ArrayLike, model: Model | PathLike | None = None, *, seed: int = 0
) -> Oscillation:
    """Part the outlines in a line drawing, dark on light or light on dark.

    Args:
        image: a file or an array; see `jaxbind.io.read_picture`.
        model: from `learn`, or its file; by default the shipped one.
        seed: of the neurons' noise.
    """
    return oscillate(io.read_picture(image), storage.resolve(Model, model), seed, "the image")


def learn(
    images: Sequence[PathLike | ArrayLike],
    *,
    constants: oscillator.Constants | None = None,
    seed: int = 0,
) -> Model:
    """Learn features and weights from drawings in which no two objects touch. Give hundreds.

    `constants` of the dynamics are the shipped model's by default. If the objects are smooth
    closed outlines, the model also learns how much they bend. `descend` improves its weights.
    """
    rng = np.random.default_rng(seed)
    inks, examples = [], []
    for image in images:
        for figure in ink.figures(ink.find_ink(io.read_picture(image))):
            room = rng.uniform(4.5, 11)  # in a scene an object is larger than its room
            inks.append(figure.redrawn(room))
            if len(examples) < _OUTLINES:
                examples.append(figure.faithful())
    if len(inks) < 10:
        raise InputError(f"the images hold {len(inks)} figures; learning needs at least 10")
    model = fit(inks, constants or Model.load().constants, seed)
    bending = closure.typical_bending(examples)
    return dataclasses.replace(model, bending=None if bending is None else jnp.asarray(bending))
