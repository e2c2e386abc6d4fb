"""How a model's cells compare with the labels, cell by cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer


class Match(NamedTuple):
    """Labelled cells and objects, each by its number."""

    overlap: Float[np.ndarray, " cells"]  # each cell's IoU with the object that matches it, or 0
    right: Integer[np.ndarray, " objects"]  # 1 if one is a cell, 0 if not, −1 if unknown


class Metrics(NamedTuple):
    overlaps: Float[np.ndarray, " cells"]  # each labelled cell's IoU with its match, or 0
    false_positives: int

    def ap(self, iou: float = 0.5) -> float:
        hits, found = np.sum(self.overlaps >= iou), np.sum(self.overlaps > 0) + self.false_positives
        return float(hits / max(len(self.overlaps) + found - hits, 1))

    @property
    def recall(self) -> float:
        return float(np.count_nonzero(self.overlaps) / max(len(self.overlaps), 1))

    @property
    def quality(self) -> float:
        """AP50 times the matches' mean IoU, so that closer outlines count too."""
        return float(self.overlaps.sum() / max(len(self.overlaps) + self.false_positives, 1))

    def counted(self) -> "Metrics":
        """With every match as good as any other."""
        return self._replace(overlaps=1.0 * (self.overlaps > 0))

    def lead(self, other: "Metrics") -> float:
        """Over other metrics on the same cells: the gain in quality, in standard errors."""
        gains, fewer = self.overlaps - other.overlaps, other.false_positives - self.false_positives
        price = (self.quality + other.quality) / 2  # of a false positive
        variance = np.sum(gains**2) + abs(fewer) * price**2
        return float((gains.sum() + fewer * price) / max(np.sqrt(variance), 1e-6))


def pooled(parts: Sequence[Metrics]) -> Metrics:
    overlaps = np.concatenate([each.overlaps for each in parts])
    return Metrics(overlaps, sum(each.false_positives for each in parts))
