"""The mean, median and total of a channel in all cells at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

PerCell = Float[np.ndarray, " cells"]


class Intensity(NamedTuple):
    """Of the pixels that are numbers. A cell without any has NaN, and a total of 0."""

    mean: PerCell
    median: PerCell
    total: PerCell


class Regions(NamedTuple):
    """One region for each of the `cells`; `owner` is the cell, from 0, of each pixel `inside`."""

    inside: Bool[np.ndarray, "*d h w"]
    owner: Integer[np.ndarray, " pixels"]
    cells: int

    @classmethod
    def of(cls, labels: Integer[np.ndarray, "*d h w"], cells: int) -> "Regions":
        inside = labels > 0
        return cls(inside, labels[inside] - 1, cells)

    @property
    def areas(self) -> Integer[np.ndarray, " cells"]:
        return np.bincount(self.owner, minlength=self.cells)

    def _values(self, channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels that are numbers, and their owners."""
        values = channel[self.inside]
        finite = np.isfinite(values)
        return (values, self.owner) if finite.all() else (values[finite], self.owner[finite])

    def _sums(self, values: np.ndarray, owner: np.ndarray) -> tuple[PerCell, PerCell, np.ndarray]:
        counts = np.bincount(owner, minlength=self.cells)
        total = np.bincount(owner, values.astype(float), self.cells).astype(float)
        return total / np.where(counts > 0, counts, np.nan), total, counts

    def mean(self, channel: np.ndarray) -> PerCell:
        return self._sums(*self._values(channel))[0]

    def intensity(self, channel: np.ndarray) -> Intensity:
        values, owner = self._values(channel)
        mean, total, counts = self._sums(values, owner)
        return Intensity(mean, _medians(values, owner, counts), total)


def _medians(values: np.ndarray, owner: np.ndarray, counts: np.ndarray) -> PerCell:
    """By one sort of keys that hold a pixel's cell in their upper half, and its rank below."""
    if values.dtype in (np.uint8, np.uint16):
        levels, ranks = np.arange(2**16), values
    else:
        order = np.argsort(values)
        levels, ranks, owner = values[order], np.arange(len(values)), owner[order]
    keys = owner.astype(np.int64) << 32 | ranks
    keys.sort()
    some = counts > 0
    starts, sizes = (np.cumsum(counts) - counts)[some], counts[some]
    middles = keys[np.stack([starts + (sizes - 1) // 2, starts + sizes // 2])] & (2**32 - 1)
    medians = np.full(len(counts), np.nan)
    medians[some] = levels[middles].mean(0, dtype=float)
    return medians
