"""`learn` and `segment`, for arrays and files alike."""

import dataclasses
import warnings
from typing import get_args

import numpy as np
from jaxtyping import Integer
from tqdm import tqdm

from jaxbind.errors import InputError, InputWarning
from jaxbind.io import read_image, read_labelled
from jaxbind.io.files import PathLike
from jaxbind.io.images import Source
from jaxbind.io.labelled import Sources
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.grouping.binding import SMALLEST
from jaxbind.tasks.cells.grouping.judging import BySize, FixedRules
from jaxbind.tasks.cells.model import KINDS, BasisName, Model, as_model, untaught
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER, median_diameter
from jaxbind.tasks.cells.segmenting import segment_plane
from jaxbind.tasks.cells.teaching import closed_form

_DIAMETERS = 3, 2000


def check_diameter(diameter: float | None) -> None:
    if diameter is not None and not _DIAMETERS[0] <= diameter <= _DIAMETERS[1]:
        raise InputError(
            f"cells of {diameter:.4g} px across cannot be segmented; "
            f"--diameter must be from {_DIAMETERS[0]} to {_DIAMETERS[1]} pixels"
        )


def _cells_are_dark(planes: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    """Whether most images' cells are darker than their background."""
    votes = 0
    for image, mask in planes:
        cells, ground = (image[part & np.isfinite(image)] for part in (mask > 0, mask == 0))
        if cells.size and ground.size:
            votes += np.sign(
                np.median(ground[:: 1 + ground.size // 50_000]) - cells.mean(dtype=float)
            )
    return bool(votes > 0)


def _smallest_cell(masks: list[np.ndarray], diameter: float) -> float:
    """Someone who labelled many cells and no small one takes small things for debris."""
    areas = np.concatenate([np.unique(mask[mask > 0], return_counts=True)[1] for mask in masks])
    least = 0.9 * areas.min() * (WORKING_DIAMETER / diameter) ** 2 if len(areas) >= 20 else 0
    return float(np.clip(least, SMALLEST, 2 * SMALLEST))


def learn(
    images: Sources,
    masks: Sources,
    *,
    basis: BasisName = "neural",
    method: Method = "qco",
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    unlabelled: int | None = None,
    prior: Model | PathLike | None = None,
    progress: bool = False,
) -> Model:
    """Learn to segment images like these.

    Args:
        images: a folder, a file or an array, or a list of files or arrays.
        masks: their labels, given alike: cells from 1, background 0, unlabelled negative.
        basis: `neural` adapts the shipped nuclei model. `filters` is a fixed filter bank that
            knows nothing but your labels. `angular` is the paper's, for study.
        method: the learner; see `jaxbind.learning.fit`.
        diameter: of a typical cell in pixels; by default the masks' median.
        channel: see `jaxbind.io.read_image`. The model remembers it.
        stack: see `jaxbind.io.read_image`.
        unlabelled: see `jaxbind.io.read_mask`.
        prior: a `neural` model to adapt in place of the shipped one.
        progress: show a bar if it takes long.

    Raises:
        InputError: if an image or a mask cannot be used.
    """
    for name, value, kind in (("basis", basis, BasisName), ("method", method, Method)):
        if value not in get_args(kind):
            raise ValueError(f"{name} must be one of {', '.join(get_args(kind))}, not {value!r}")
    start = as_model(prior) if basis == "neural" or prior is not None else None
    if start is not None and not start.basis == basis == "neural":
        raise ValueError("prior needs the neural basis, for itself and for the new model")
    pictures, labels = read_labelled(
        images, masks, channel=channel, stack=stack, unlabelled=unlabelled
    )
    planes = [
        (picture.pixels[index], mask[index])
        for picture, mask in zip(pictures, labels, strict=True)
        for index in np.ndindex(mask.shape[:-2])
    ]
    # In a stack, a plane with no cell has far more likely not been labelled than been found empty.
    drawn = [(image, mask) for image, mask in planes if (mask > 0).any()]
    if len(drawn) < len(planes):
        text = f"{len(planes) - len(drawn)} planes have no labelled cell, and are left out"
        warnings.warn(text, InputWarning, stacklevel=2)
    if not any((mask == 0).any() for _, mask in drawn):
        raise InputError("the masks have no background; label some of it with 0")
    diameter = median_diameter([mask for _, mask in drawn]) if diameter is None else float(diameter)
    check_diameter(diameter)
    inverted = _cells_are_dark(drawn)
    start = start or untaught(KINDS[basis].basis())
    labelled = [(start.cell_basis.prepare(image, inverted), mask) for image, mask in drawn]
    if all(plane.blank for plane, _ in labelled):
        raise InputError("the images are blank or only noise; check them, and --channel")
    described = closed_form.describe(start.cell_basis, labelled, diameter)
    model = closed_form.solve(start, described, method)
    if isinstance(start.judge, FixedRules):
        judge = start.judge.for_cells(((each.mask, each.features) for each in described), diameter)
    else:
        judge = BySize(_smallest_cell([mask for _, mask in drawn], diameter))
    settings = {"diameter": diameter, "channel": pictures[0].channel, "inverted": inverted}
    return dataclasses.replace(model, **settings, judge=judge, sizer=None)


def segment(
    image: Source,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    progress: bool = False,
) -> Integer[np.ndarray, "*stack h w"]:
    """Number the cells from 1, at the image's own size. A stack is segmented plane by plane.

    Args:
        image: a file or an array.
        model: a model or its file; by default the shipped nuclei model.
        diameter: of a typical cell in pixels. By default a learned model uses that of its masks,
            and the shipped one estimates it.
        channel: see `jaxbind.io.read_image`; by default the model's.
        stack: see `jaxbind.io.read_image`.
        progress: show a bar if it takes long.

    Raises:
        InputError: if the image or the model cannot be used.
    """
    check_diameter(diameter)
    model = as_model(model)
    pixels = read_image(image, channel, default_channel=model.channel, stack=stack).pixels
    labels = np.zeros(pixels.shape, np.int32)
    planes = list(np.ndindex(pixels.shape[:-2]))
    for index in tqdm(
        planes,
        "planes",
        leave=False,
        delay=2,
        disable=None if progress and len(planes) > 1 else True,
    ):
        plane = model.cell_basis.prepare(pixels[index], model.inverted)
        labels[index] = segment_plane(plane, model, diameter, progress=progress)
    return labels
