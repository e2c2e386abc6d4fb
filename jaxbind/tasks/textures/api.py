"""Texture segmentation: `segment` and `learn`."""

from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike

from jaxbind import io
from jaxbind.io.files import PathLike
from jaxbind.learning.learners import Method
from jaxbind.tasks import options, resampling, storage
from jaxbind.tasks.textures import slides, training
from jaxbind.tasks.textures.model import Model, find_regions


def segment(
    image: PathLike | ArrayLike,
    model: Model | PathLike | None = None,
    *,
    method: Literal["learned", "published"] = "learned",
    detail: float = 1.0,
) -> Integer[np.ndarray, "h w"]:
    """Number up to 12 textures from 1, the largest first. Like parts that do not touch share one.

    Args:
        image: a file or an array, grey or in colour; see `jaxbind.io.read_picture`.
        model: from `learn`, or its file; by default the shipped one.
        method: `learned` is ours, and `published` the slides' with our constants.
        detail: above 1 gives more regions, and below 1 fewer.
    """
    options.check(method, detail)
    rgb = io.read_picture(image)
    if method == "published":
        grey = resampling.resample(rgb, resampling.within(rgb.shape, 1024**2, 3072)).mean(2)
        constants = slides.Constants(inhibition=np.float32(1.3 * detail**0.5))
        labels = np.asarray(slides.published(grey, jax.random.key(0), constants).labels) + 1
    else:
        labels = find_regions(rgb, storage.resolve(Model, model), float(detail))
    return resampling.by_size(resampling.enlarge(labels, rgb.shape))


def learn(
    images: Sequence[PathLike | ArrayLike],
    masks: Sequence[ArrayLike],
    *,
    method: Method = "qco",
    prior: Model | PathLike | None = None,
) -> Model:
    """Learn the interactions from pictures and their regions.

    Args:
        images: files or arrays.
        masks: an integer for each pixel's texture; negative leaves it out.
        method: the learner; see `jaxbind.learning.fit`.
        prior: a model to stay near, such as `Model.load()`. Give one if the pictures are few.
    """
    samples = [training.sample_of(rgb, mask) for rgb, mask in options.labelled(images, masks)]
    return training.train(samples, method, None if prior is None else storage.resolve(Model, prior))
