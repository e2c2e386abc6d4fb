"""Segment line drawings."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Integer
from numpy.typing import ArrayLike
from scipy import ndimage

from jaxbind import io
from jaxbind.dynamics import oscillator
from jaxbind.errors import InputError, InputWarning
from jaxbind.io.files import PathLike
from jaxbind.tasks import resampling, storage
from jaxbind.tasks.drawings import ink, readout
from jaxbind.tasks.drawings.model import Model, encode, paint, teach

_STEPS = 300
_ROOMS = 5.4, 5.8, 6.2, 6.6, 7.0, 7.5, 8.0
_MOST_PIXELS = 2048**2
_NO_DRAWING = (
    "does not look like a line drawing. This model parts overlapping outlines on a plain ground; "
    "for photographs use jaxbind contours, and for cells jaxbind segment"
)


class Oscillation(NamedTuple):
    """Each pixel's object from 1, with 0 off the lines; and each object's mean activity."""

    labels: Integer[np.ndarray, "h w"]
    activity: Float[np.ndarray, "steps objects"]


def _look(
    figure: ink.Figure, room: float, model: Model, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """At one scale: the object of each line pixel from 0, and the objects' activity."""
    working = figure.redrawn(room)
    scene = encode(working, model)
    inputs, key = (scene.chosen > 0).astype(np.float32), jax.random.key(seed)
    signals = oscillator.run(scene.network, inputs, key, constants=model.constants, steps=_STEPS)
    activity = np.asarray(signals.activity).reshape(_STEPS, -1)
    owner = readout.objects(scene, activity)
    sizes = np.divide(working.shape, figure.lines.shape)[:, None]
    places = (np.array(np.nonzero(figure.lines)) + 0.5) * sizes - 0.5
    votes, courses = [], []
    for number in range(max(owner.max(), 0) + 1):
        drawn = paint(scene, np.reshape(owner == number, inputs.shape), model, working.shape)
        drawn = drawn + 0.01 * ndimage.gaussian_filter(drawn, 3)  # for ink that no neuron draws
        votes.append(ndimage.map_coordinates(drawn, places, order=1, mode="nearest"))
        courses.append(activity @ (owner == number) / max(np.sum(owner == number), 1))
    return np.argmax(votes, 0), np.stack(courses, 1)


def _part(figure: ink.Figure, model: Model, seed: int, vote: bool) -> Oscillation:
    """Where a crossing falls among the areas is luck, so several scales vote."""
    rooms = (
        _ROOMS if vote and figure.room > 2 * figure.width else _ROOMS[:1]
    )  # a mere stroke needs no vote
    looks = [_look(figure, room, model, seed) for room in rooms]
    best, votes = readout.consensus([owners for owners, _ in looks])
    used, winners = np.unique(votes, return_inverse=True)
    labels = np.zeros(figure.lines.shape, np.int32)
    labels[figure.lines] = winners + 1
    return Oscillation(labels, looks[best][1][:, used])


def oscillate(rgb: np.ndarray, model: Model, seed: int, name: object) -> Oscillation:
    """`segment` for a picture that has been read. A note calls it `name`."""
    found = ink.find_ink(resampling.resample(rgb, resampling.within(rgb.shape, _MOST_PIXELS, 8192)))
    if not (drawing := ink.is_drawing(found)):
        warnings.warn(f"{name}: {_NO_DRAWING}", InputWarning, stacklevel=3)
    labels, courses = np.zeros(found.shape, np.int32), np.zeros((_STEPS, 0), np.float32)
    for figure in ink.figures(found):
        part = _part(figure, model, seed, vote=drawing)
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

    `constants` of the dynamics are the shipped model's by default.
    """
    rng = np.random.default_rng(seed)
    inks = [
        figure.redrawn(rng.uniform(4.5, 11))  # in a scene an object is larger than its room
        for image in images
        for figure in ink.figures(ink.find_ink(io.read_picture(image)))
    ]
    if len(inks) < 10:
        raise InputError(f"the images hold {len(inks)} figures; learning needs at least 10")
    return teach(inks, constants or Model.load().constants, seed)
