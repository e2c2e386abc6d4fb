"""The three ways in which people label: every cell, some cells, or brush strokes."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Integer

from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.tiling import Cells
from jaxbind.tasks.cells.train import pseudo_labels
from jaxbind.tasks.cells.train.metrics import Match, Metrics

_LEAST_STROKE = 3  # px of a background stroke that speak against an object


def _shared(mask: Mask, labels: Mask) -> Integer[np.ndarray, "rows objects"]:
    """The pixels that each object shares with the unlabelled, the background and each cell."""
    shape = max(mask.max(), 0) + 2, labels.max() + 1
    pairs = np.ravel_multi_index((mask.ravel() + 1, labels.ravel()), shape)
    return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)


def _by_overlap(shared: np.ndarray, areas: np.ndarray) -> Match:
    """Match at an IoU of 0.5, with these as the objects' areas."""
    cells = shared[1:]
    overlaps = cells / np.maximum(cells.sum(1)[:, None] + areas - cells, 1)
    overlaps[0] = overlaps[:, 0] = 0
    mostly_labelled = 2 * shared[0] < shared.sum(0)
    overlaps *= (overlaps >= 0.5) & mostly_labelled
    right = np.where(overlaps.any(0), 1, np.where(mostly_labelled, 0, -1))
    right[0] = -1
    return Match(overlaps.max(1), right)


class Labelling(abc.ABC):
    """What a mask says of cells and background, and what it leaves open."""

    unit: ClassVar[str] = "cells"
    sparse: ClassVar[bool] = True  # whether a model must help to `complete` the masks

    @abc.abstractmethod
    def match(self, mask: Mask, labels: Mask) -> Match: ...

    def complete(self, mask: Mask, found: Cells) -> Mask:
        """A mask with whole cells and background, given the cells that a model `found`."""
        return mask

    def extend(
        self, mask: Mask, completed: Mask, objects: Mask, sure: Bool[np.ndarray, " objects"]
    ) -> Mask:
        """What a network learns from beyond that, given the objects that a model is `sure` of."""
        return completed

    def restore(self, mask: Mask, completed: Mask) -> Mask:
        """A mask at full size, given its pseudo_labels enlarged to that size."""
        return mask

    def added(self, mask: Mask, restored: Mask) -> tuple[int, ...]:
        """The cells of a restored mask of which nothing was drawn."""
        return ()

    def summary(self, metrics: Metrics) -> str:
        return f"AP50 {metrics.ap(0.5):.3f}  AP75 {metrics.ap(0.75):.3f}"


class Whole(Labelling):
    """Every cell is drawn, but in parts that are marked as unlabelled."""

    sparse = False

    def match(self, mask: Mask, labels: Mask) -> Match:
        shared = _shared(mask, labels)
        return _by_overlap(shared, shared[1:].sum(0))


class Partial(Labelling):
    """Some cells are drawn, and nothing is said of the rest."""

    def match(self, mask: Mask, labels: Mask) -> Match:
        shared = _shared(mask, labels)
        return _by_overlap(shared, shared.sum(0))

    def complete(self, mask: Mask, found: Cells) -> Mask:
        return pseudo_labels.around_cells(mask, found)

    def extend(
        self, mask: Mask, completed: Mask, objects: Mask, sure: Bool[np.ndarray, " objects"]
    ) -> Mask:
        return pseudo_labels.with_sure_cells(mask, completed, objects, sure)

    def restore(self, mask: Mask, completed: Mask) -> Mask:
        """The drawn cells keep their own, finer outlines."""
        drawn = np.isin(completed, np.unique(mask[mask > 0]))
        return np.where(mask >= 0, mask, np.where(drawn, 0, completed))

    def added(self, mask: Mask, restored: Mask) -> tuple[int, ...]:
        return tuple(np.unique(restored[(restored > 0) & (mask < 0)]).tolist())


class Strokes(Labelling):
    """Strokes lie within cells, or on the background. They show no outline."""

    unit = "strokes"

    def match(self, mask: Mask, labels: Mask) -> Match:
        """A stroke on a cell is found if half of it is covered. A cell that covers more of the
        background's strokes than of the others is a false positive."""
        shared = _shared(mask, labels)
        on_background, strokes = shared[1], shared[1:].copy()
        strokes[0] = 0
        on_cells = strokes.sum(0)
        wrong = on_background >= np.maximum(on_cells, _LEAST_STROKE)
        right = np.where(wrong, 0, np.where(on_cells > 0, 1, -1))
        right[0] = -1
        lengths, covering = strokes.sum(1), strokes * (right == 1)
        covered = (2 * covering.sum(1) >= lengths) & (lengths > 0)
        return Match(1.0 * covered, right)

    def complete(self, mask: Mask, found: Cells) -> Mask:
        return pseudo_labels.from_strokes(mask, found, self.match(mask, found.labels).right)

    def restore(self, mask: Mask, completed: Mask) -> Mask:
        return completed

    def summary(self, metrics: Metrics) -> str:
        return (
            f"{metrics.recall:.0%} in a cell; {metrics.false_positives} cells on background strokes"
        )


def _drawn_singly(masks: Sequence[np.ndarray]) -> bool:
    """Whether most of the cells' outlines border on what is unlabelled."""
    outline = open_outline = 0
    for mask in masks:
        for one, other in (mask[..., 1:], mask[..., :-1]), (mask[..., 1:, :], mask[..., :-1, :]):
            border = (one != other) & ((one > 0) | (other > 0))
            outline += np.count_nonzero(border)
            open_outline += np.count_nonzero(border & ((one < 0) | (other < 0)))
    return bool(2 * open_outline > outline)


def labelling_of(masks: Sequence[np.ndarray], partial: bool, strokes: bool) -> Labelling:
    """Single cells amid unlabelled pixels are partial labels, whether or not that is said."""
    if strokes:
        return Strokes()
    return Partial() if partial or _drawn_singly(masks) else Whole()
