"""Brush strokes, as ilastik and Labkit save them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Integer
from skimage import measure

from jaxbind.errors import InputError
from jaxbind.io import texts
from jaxbind.io.files import check_size, reading

SUFFIX = ".labeling"
_BACKGROUND, _CELL, _BOUNDARY = 1, 2, 3
_STRETCHED = [127, 255], [128, 255], [85, 170, 255]  # the classes, renormalised on export
_NAMES = {_BACKGROUND: r"back ?ground|\bbg\b", _BOUNDARY: r"boundar|border|edge"}


def _named_class(name: str) -> int:
    return next((k for k, words in _NAMES.items() if re.search(words, name, re.I)), _CELL)


def _classes(names: Sequence[str]) -> dict[str, int]:
    """By their names if one is the background, and otherwise by their order."""
    classes = {name: _named_class(name) for name in names}
    if _BACKGROUND in classes.values():
        return classes
    return {name: number for number, name in enumerate(names, 1)}


def read_labeling(path: Path, strokes: bool) -> Integer[np.ndarray, "*stack h w"]:
    """Labkit's JSON, which lists each label's pixels with x first."""
    with reading(path, "a Labkit labeling"):
        labeling = texts.read_json(path)
        low, high = (np.array(labeling["interval"][end], int) for end in ("min", "max"))
        shape = (high - low + 1)[::-1].tolist()
        check_size(shape[-2:], 8 * math.prod(shape))
        names = list(labeling["labels"])
        if not strokes and _BACKGROUND in map(_named_class, names):
            raise InputError("holds brush strokes on cells and background; pass --strokes")
        values = np.zeros(shape, np.int32)
        for name, number in _classes(names).items():
            points = np.array(labeling["labels"][name], int).reshape(-1, len(shape)) - low
            if ((points < 0) | (points > high - low)).any():
                raise InputError(f"label {name!r} has pixels outside the image")
            values[tuple(points.T[::-1])] = number
        return values


def by_listed_names(values: np.ndarray, path: Path) -> np.ndarray:
    """Labkit numbers a TIFF's labels as they were first used, and names them in a file beside it.

    A pixel with labels of two classes is left unpainted.
    """
    listing = path.with_name(f"{path.name}.labels")
    if not listing.exists():
        return values
    with reading(listing, "Labkit's list of labels"):
        sets = texts.read_json(listing)["labelSets"]
        classes = _classes(sorted({name for names in sets for name in names}))
        meant = [{classes[name] for name in names} for names in sets]
        return np.array([min(each) if len(each) == 1 else 0 for each in meant])[values.astype(int)]


def as_labels(values: Integer[np.ndarray, "*stack h w"]) -> Integer[np.ndarray, "*stack h w"]:
    """−1 where nothing is painted, 0 on background and boundaries, and a number for each stroke."""
    levels = np.unique(values[values > 0]).tolist()
    if levels in _STRETCHED:
        values = np.searchsorted([0, *levels], values)
    elif levels and levels[-1] > _BOUNDARY:
        listed = ", ".join(map(str, levels[:5])) + ", ..." * (len(levels) > 5)
        raise InputError(
            f"has the values {listed}, but strokes are 1 on background, 2 on cells and 3 on "
            "boundaries. If these are whole cells, use --partial in place of --strokes"
        )
    labels = np.zeros(values.shape, np.int32)
    for index in np.ndindex(values.shape[:-2]):
        labels[index] = measure.label(values[index] == _CELL, connectivity=2)
    labels[values <= 0] = -1
    return labels
