"""From labels as people save them to one number for each cell."""

import os
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike
from skimage import measure

from jaxbind.errors import InputError, InputWarning
from jaxbind.io import regions
from jaxbind.io.decoders import Decoded
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import arrange, load

_FRAGMENT = 0.3  # of the median cell's area; a smaller piece is no cell of its own


def _numbers(decoded: Decoded) -> np.ndarray:
    """One value a pixel, with 0 for the background."""
    if decoded.lossy:
        raise InputError("JPEG blurs labels; save the mask as PNG or TIFF")
    values, axes = arrange(decoded, "YXCS")
    if axes[-1] == "X":
        return values
    values = values.reshape(*values.shape[: axes.index("X") + 1], -1)
    if decoded.alpha or values.shape[-1] == 4:
        opaque = values[..., -1:] > 0
        values = values[..., :-1] * opaque if values[..., :-1].any() else values[..., -1:]
    if (values == values[..., :1]).all():
        return values[..., 0]
    if axes[-1] == "C":
        raise InputError("the mask has channels that differ; save the one with the labels alone")
    numbers = np.zeros(values.shape[:-1], np.int64)
    for plane in np.moveaxis(values, -1, 0):
        levels, index = np.unique(plane, return_inverse=True)
        numbers = numbers * len(levels) + index
    black = ~values.any(-1)
    colours, areas = np.unique(numbers, return_counts=True)
    return np.where(black if black.any() else numbers == colours[areas.argmax()], 0, numbers + 1)


def _split(plane: np.ndarray, binary: bool) -> tuple[np.ndarray, int]:
    """Number the separate cells that share a number, and count how many that adds.

    A small detached piece stays with the largest piece of its number.
    """
    cells = np.maximum(plane, 0)
    pieces = np.asarray(measure.label(cells, connectivity=1 if binary else 2))
    areas = np.bincount(pieces.ravel())
    number = np.zeros(len(areas), np.int64)
    number[pieces] = cells
    order = np.lexsort((areas, number))
    largest = order[np.searchsorted(number[order], number, "right") - 1]
    typical = np.median(areas[np.unique(largest[1:])]) if len(areas) > 1 else 0
    # Where a number is plainly reused, as in a mask of few colours, smaller pieces are cells too.
    reused = np.bincount(largest)[largest] > 3
    own = binary | (areas >= np.where(reused, 0.05, _FRAGMENT) * typical)
    target = np.where(own, np.arange(len(areas)), largest)
    kept = np.unique(target)
    renumbered = np.searchsorted(kept, target)[pieces]
    return np.where(plane < 0, -1, renumbered).astype(np.int32), len(kept) - len(np.unique(number))


def _cells(values: np.ndarray, name: str, unlabelled: int | None) -> np.ndarray:
    def note(text: str) -> None:
        warnings.warn(f"{name}: {text}", InputWarning, stacklevel=4)

    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), -1, values)
        if not (np.abs(values) < 2**53).all() or (values != np.round(values)).any():
            raise InputError(
                "has fractional values, so it is no mask. Threshold a probability map first, "
                "and resize masks with nearest neighbours"
            )
    values = values.astype(np.int64)
    if unlabelled is not None:
        values[values == unlabelled] = -1
    levels = np.unique(values[values > 0])
    if len(levels) and not (values == 0).any() and (values >= 0).all():
        if len(levels) == 2:
            raise InputError(
                f"has the values {levels[0]} and {levels[1]} and no 0; set the background to 0"
            )
        note("no pixel is 0, so none is background")
    planes = [_split(plane, len(levels) == 1) for plane in values.reshape(-1, *values.shape[-2:])]
    cells = np.stack([plane for plane, _ in planes]).reshape(values.shape)
    added = sum(count for _, count in planes)
    if len(levels) == 1 and added:
        note("a binary mask, split into its connected parts; cells that touch count as one")
    elif added:
        note(f"separate cells share a number; {added} of them got their own")
    return cells


def read_mask(
    source: PathLike | ArrayLike,
    shape: tuple[int, ...] | None = None,
    *,
    unlabelled: int | None = None,
) -> Integer[np.ndarray, "*stack h w"]:
    """Read labels: cells are numbered from 1 in each plane, 0 is background, −1 unlabelled.

    Args:
        source: a numbered, binary, palette or colour mask, as a path or an array; or the path
            of an ImageJ `.roi` or `RoiSet.zip`.
        shape: the image's, which the mask must have. Regions need it.
        unlabelled: a value that marks unlabelled pixels, as negative values and NaN always do.

    Raises:
        InputError: if the source is no mask, or has another shape.
    """
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in regions.SUFFIXES:
        return regions.read_regions(Path(source), shape)
    decoded, name = load(source, "the mask")
    with about(name):
        if decoded.axes.endswith("SYX") and shape == decoded.pixels.shape:
            decoded = decoded._replace(axes=decoded.axes.replace("S", "Q"))
        values = _numbers(decoded)
        if shape is not None and values.shape != tuple(shape):
            sizes = (" x ".join(map(str, size)) for size in (values.shape, shape))
            raise InputError("the mask is {} pixels, but its image or truth is {}".format(*sizes))
        return _cells(values, name, unlabelled)
