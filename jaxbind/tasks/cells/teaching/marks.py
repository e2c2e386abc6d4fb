"""How a model's cells compare with the labels, cell by cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer


class Match(NamedTuple):
    """Labelled cells and groups, each by its number; 0 stands for none."""

    partner: Integer[np.ndarray, " cells"]  # the group that matches a cell
    overlap: Float[np.ndarray, " cells"]  # their IoU, or 0
    right: Integer[np.ndarray, " groups"]  # 1 if a group is a cell, 0 if not, −1 if unknown


class Marks(NamedTuple):
    overlaps: Float[np.ndarray, " cells"]  # each labelled cell's IoU with its match, or 0
    invented: int  # cells that match none

    def ap(self, iou: float = 0.5) -> float:
        hits, found = np.sum(self.overlaps >= iou), np.sum(self.overlaps > 0) + self.invented
        return float(hits / max(len(self.overlaps) + found - hits, 1))

    @property
    def recall(self) -> float:
        return float(np.count_nonzero(self.overlaps) / max(len(self.overlaps), 1))

    @property
    def quality(self) -> float:
        """AP50 times the matches' mean IoU, so that closer outlines count too."""
        return float(self.overlaps.sum() / max(len(self.overlaps) + self.invented, 1))

    def counted(self) -> "Marks":
        """With every match as good as any other."""
        return self._replace(overlaps=1.0 * (self.overlaps > 0))

    def lead(self, other: "Marks") -> float:
        """Over other marks on the same cells: the gain in quality, in standard errors."""
        gains, fewer = self.overlaps - other.overlaps, other.invented - self.invented
        price = (self.quality + other.quality) / 2  # of an invented cell
        variance = np.sum(gains**2) + abs(fewer) * price**2
        return float((gains.sum() + fewer * price) / max(np.sqrt(variance), 1e-6))


def marks_of(
    match: Match,
    kept: Bool[np.ndarray, " groups"],
    cells: Bool[np.ndarray, " cells"],
    groups: Bool[np.ndarray, " groups"],
) -> Marks:
    """Of the groups that are `kept`, counting only these `cells` and `groups`."""
    overlaps = match.overlap * kept[match.partner]
    return Marks(overlaps[cells], int(np.sum(kept & groups & (match.right == 0))))


def pooled(marks: Sequence[Marks]) -> Marks:
    overlaps = np.concatenate([each.overlaps for each in marks])
    return Marks(overlaps, sum(each.invented for each in marks))
