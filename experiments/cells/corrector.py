"""A simulated person, who corrects what an `Annotator` shows by looking at the true mask."""

import contextlib

import numpy as np
from scipy import ndimage

from jaxbind import Annotator, InputError

_GOOD = 0.7  # IoU from which an outline is left as it is
_EMPTY = 0.2  # of a place, if no more of it is on cells


def _iou(one: np.ndarray, other: np.ndarray) -> float:
    return np.count_nonzero(one & other) / np.count_nonzero(one | other)


def _mostly_in(labels: np.ndarray, region: np.ndarray) -> np.ndarray:
    areas = np.bincount(labels.ravel())
    return np.flatnonzero(2 * np.bincount(labels[region], minlength=len(areas))[1:] > areas[1:]) + 1


def _undone(annotator: Annotator, truth: np.ndarray) -> np.ndarray:
    """The true cells that are not labelled yet."""
    return truth * ~np.isin(truth, _mostly_in(truth, annotator.mask > 0))


def _border(truth: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """The line halfway between two true cells."""
    one, other = (np.asarray(ndimage.distance_transform_edt(truth != each)) for each in pair)
    return ndimage.binary_dilation(one < other) & (one >= other)


def anywhere(
    annotator: Annotator, truth: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """One of the unlabelled cells that are shown, or of the true ones that are missed."""
    shown, undone = annotator.cells * (annotator.mask < 0), _undone(annotator, truth)
    missed = undone * ~np.isin(undone, _mostly_in(undone, shown > 0))
    places = [(labels, n) for labels in (shown, missed) for n in np.unique(labels[labels > 0])]
    if not places:
        return None
    labels, number = places[rng.integers(len(places))]
    return labels == number


def correct(annotator: Annotator, truth: np.ndarray, place: np.ndarray) -> str:
    """Make one correction there, by the simplest gesture that gives a good outline."""
    shown, undone = annotator.cells * (annotator.mask < 0), _undone(annotator, truth)
    if np.mean(undone[place] > 0) < _EMPTY and not len(_mostly_in(undone, place)):
        annotator.mark_background(place & (annotator.mask < 0))
        return "delete"
    cell = undone == np.bincount(undone[place])[1:].argmax() + 1
    if shown[cell].any():
        found = shown == np.bincount(shown[cell])[1:].argmax() + 1
        pieces, pair = np.isin(shown, _mostly_in(shown, cell)), _mostly_in(undone, found)
        with contextlib.suppress(InputError):
            if _iou(found, cell) >= _GOOD:
                annotator.accept(found)
                return "accept"
            if _iou(pieces, cell) >= _GOOD:
                annotator.join(pieces)
                return "join"
            if len(pair) == 2 and _iou(found, np.isin(undone, pair)) >= _GOOD:
                annotator.cut(_border(undone, pair) & found)
                return "cut"
    try:
        annotator.draw(cell)
    except InputError:  # a speck in the mask, too small to draw
        annotator.mark_background(place & (annotator.mask < 0))
        return "delete"
    return "draw"
