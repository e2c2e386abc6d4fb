"""Segment photographs."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer
from numpy.typing import ArrayLike
from scipy import sparse

from jaxbind import io
from jaxbind._checks import check_shape
from jaxbind.dynamics import macrocolumn
from jaxbind.errors import InputError
from jaxbind.io import listing
from jaxbind.io.files import PathLike
from jaxbind.tasks import options, resampling, storage
from jaxbind.tasks.contours import linking, network, stages, superpixels

_MOST_PIXELS, _LONGEST = 170_000, 1200  # of the working image: about the size that was learned from
_MOST_ZOOM = 3


class Model(storage.Stored):
    """The macrocolumns' lateral weights, and each stage's coefficients of the CLM's interaction."""

    lateral: Float[Array, "7 7 8 8"]
    coefficients: Float[Array, "stages k"]
    task: ClassVar[str] = "contours"
    blank: ClassVar = staticmethod(
        lambda: Model(jnp.zeros((7, 7, 8, 8)), jnp.zeros((len(stages.INHIBITIONS), stages.TERMS)))
    )


class Hebbian(storage.Stored):
    """Lateral weights alone: the shipped ones of the published method."""

    lateral: Float[Array, "7 7 8 8"]
    task: ClassVar[str] = "macrocolumns"
    blank: ClassVar = staticmethod(lambda: Hebbian(jnp.zeros((7, 7, 8, 8))))


def coil_weights() -> Float[Array, "7 7 8 8"]:
    """The lateral weights that `watch` learned from COIL-100's turning objects."""
    return Hebbian.load().lateral


def resolve(model: Model | PathLike | None, method: str) -> Model:
    """The shipped model's own lateral weights only serve the cue that its coefficients know."""
    resolved = storage.resolve(Model, model)
    if model is None and method == "published":
        return Model(coil_weights(), resolved.coefficients)
    return resolved


class Segmentation(NamedTuple):
    """Regions from 1, the largest first; and thin contours with strengths from 0 to 1."""

    labels: Integer[np.ndarray, "h w"]
    edges: Float[np.ndarray, "h w"]


def _working(rgb: np.ndarray) -> np.ndarray:
    return resampling.resample(rgb, resampling.within(rgb.shape, _MOST_PIXELS, _LONGEST))


def _superpixels(rgb: np.ndarray, lateral: Array) -> tuple[np.ndarray, superpixels.Graph]:
    """A small picture is enlarged first, or its objects would pass for markings."""
    rgb = _working(rgb)
    h, w, _ = rgb.shape
    zoom = int(np.clip(min((_MOST_PIXELS / (h * w)) ** 0.5, _LONGEST / max(h, w)), 1, _MOST_ZOOM))
    return superpixels.describe(resampling.resample(rgb, (zoom * h, zoom * w)), lateral)


def _learned(rgb: np.ndarray, model: Model, detail: float) -> Segmentation:
    parts, graph = _superpixels(rgb, model.lateral)
    hierarchy, count = stages.climb(graph, model.coefficients, detail), len(graph.regions)
    labels = superpixels.straighten(hierarchy.regions[stages.SHOWN][parts])
    restore = resampling.nearest if len(parts) > len(rgb) else resampling.enlarge
    labels, parts = restore(labels, rgb.shape), restore(parts, rgb.shape)
    y, x, _, a, b = superpixels.borders(parts)
    strength = sparse.csr_array((hierarchy.strength, graph.ends), shape=(count, count))
    edges = np.zeros(parts.shape, np.float32)
    if len(y):
        np.maximum.at(edges, (y, x), strength[np.minimum(a, b), np.maximum(a, b)])
    return Segmentation(resampling.by_size(labels), edges)


def _published(rgb: np.ndarray, model: Model, detail: float, lightness: bool) -> Segmentation:
    working = jnp.asarray(_working(rgb))
    contours = network.complete(working, model.lateral, jax.random.key(0))
    found, threshold = np.asarray(contours.found), 1 - (1 - linking.THRESHOLD) / detail**0.25
    labels = linking.connect(linking.similarity(working, lightness), found, threshold)
    edges = found * np.asarray(contours.edges.responses).max(0)
    labels, edges = (resampling.nearest(each, rgb.shape) for each in (labels, edges))
    return Segmentation(resampling.by_size(labels), edges)


def segment(
    image: PathLike | ArrayLike,
    model: Model | PathLike | None = None,
    *,
    method: Literal["learned", "published"] = "learned",
    detail: float = 1.0,
    lightness: bool = True,
) -> Segmentation:
    """Part a photograph into regions, and find its contours.

    Args:
        image: a file or an array, grey or in colour; see `jaxbind.io.read_picture`.
        model: from `learn`, or its file; by default the shipped one, with `coil_weights` for
            the published method.
        method: `learned` is ours, and `published` that of Lessmann and Würtz.
        detail: above 1 gives more regions, and below 1 fewer.
        lightness: whether the published colour similarity counts L.
    """
    options.check(method, detail)
    rgb, weights = io.read_picture(image), resolve(model, method)
    if method == "published":
        return _published(rgb, weights, detail, lightness)
    return _learned(rgb, weights, detail)


def _frames(sequence: PathLike | Sequence[PathLike | ArrayLike]) -> Iterator[np.ndarray]:
    def naturally(path: Path) -> list[str]:
        return [part.zfill(20) for part in re.split(r"(\d+)", path.name)]

    if isinstance(sequence, str | os.PathLike):
        sequence = sorted(listing.find_images([sequence]), key=naturally)
    if len(sequence) < 2:
        raise InputError("a sequence needs at least two frames; give a list of sequences")
    shape = None
    for number, frame in enumerate(map(io.read_picture, sequence)):
        if frame.shape != (shape := shape or frame.shape):
            raise InputError(f"frame {number} is {frame.shape[:2]}, and the first {shape[:2]}")
        yield _working(frame)


def watch(
    sequences: PathLike | Sequence[PathLike | Sequence[PathLike | ArrayLike]],
    constants: macrocolumn.Constants | None = None,
) -> Float[Array, "7 7 8 8"]:
    """Hebbian lateral weights from what moves in a folder of frames, or in a list of sequences.

    A sequence is a folder, in which 2.png comes before 10.png, or a list of files or arrays.
    By default the network watches with κ = 1 and η = 0.02; more noise gives more inhibition.
    """
    several = [sequences] if isinstance(sequences, str | os.PathLike) else sequences
    weights = network.hebbian_weights(map(_frames, several), constants or network.WATCHING)
    if not weights.any():
        raise InputError("no edge moves between the frames; there is nothing to learn from")
    return weights


def learn(
    images: Sequence[PathLike | ArrayLike],
    masks: Sequence[ArrayLike],
    *,
    lateral: Float[Array, "7 7 8 8"] | None = None,
    prior: Model | PathLike | None = None,
) -> Model:
    """Learn the interactions between superpixels by QCO.

    Args:
        images: files or arrays.
        masks: an integer for each pixel's region, negative if unlabelled; or for several people's
            opinions, a stack of such.
        lateral: the macrocolumns' weights, as from `watch`; by default the prior's or shipped ones.
        prior: a model to stay near, such as `Model.load()`. Give one if the pictures are few.
    """
    start = None if prior is None else storage.resolve(Model, prior)
    weights = jnp.asarray((start or Model.load()).lateral if lateral is None else lateral, float)
    check_shape(weights, (7, 7, 8, 8), "lateral")
    samples = []
    for rgb, people in options.labelled(images, masks, stacks=True):
        parts, graph = _superpixels(rgb, weights)
        small = [
            resampling.nearest(mask, parts.shape) for mask in people.reshape(-1, *rgb.shape[:2])
        ]
        samples.append(stages.sample_of(parts, graph, small))
    return Model(weights, stages.train(samples, start and start.coefficients))
