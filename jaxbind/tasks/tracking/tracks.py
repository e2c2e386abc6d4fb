"""The result of tracking: every cell of a movie, with its track and its predecessor."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.tasks.options import counted
from jaxbind.tasks.tracking.detections import Frame, measure
from jaxbind.tasks.tracking.lineage import Lineage, PerCell, successor_counts
from jaxbind.tasks.tracking.movies import Movie

_LARGEST_TABLE = 2**24  # of numbers to look up directly; larger ones are searched for


def frames_of(labels: Movie, images: Movie | None) -> Iterator[Frame]:
    lights = images.frames() if images else [None] * labels.shape[0]
    for time, (frame, light) in enumerate(zip(labels.frames(), lights, strict=True)):
        yield measure(time, frame, labels.spacing, light)


class Detections(NamedTuple):
    """A row for each cell in each frame, in the order of time. `centre` is in array indices."""

    time: PerCell
    label: PerCell
    centre: Float[np.ndarray, "cells d"]
    area: PerCell

    @classmethod
    def of(cls, frame: Frame) -> "Detections":
        cells = frame.cells
        time = np.full(len(cells.area), frame.time)
        return cls(
            time, cells.label.astype(int), cells.centre / frame.spacing, cells.area.astype(int)
        )

    @classmethod
    def joined(cls, parts: Iterable["Detections"]) -> "Detections":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _renumbered(frame: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    if not len(old):
        return np.zeros(frame.shape, new.dtype)
    if old.max() < _LARGEST_TABLE:
        table = np.zeros(old.max() + 1, new.dtype)
        table[old] = new
        return table.take(frame, mode="clip")
    order = np.argsort(old)
    return np.where(frame > 0, new[order].take(np.searchsorted(old[order], frame), mode="clip"), 0)


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """A tracked movie. `labels`, `lineage`, `table` and `predecessor` are for its users.

    Attributes:
        lineage: a row for each track: its number, first frame, last frame, and parent or 0.
        predecessor: for each row of `table`, the row of the same cell or its mother before, or −1.
    """

    movie: Movie
    images: Movie | None
    cells: Detections
    predecessor: PerCell
    track: PerCell
    lineage: Lineage

    def __repr__(self) -> str:
        divisions = np.count_nonzero(successor_counts(self.predecessor) > 1)
        return f"{counted(len(self.lineage), 'track')}, {counted(int(divisions), 'division')}"

    def frames(self, numbers: PerCell) -> Iterator[np.ndarray]:
        """Each frame, with these numbers for its cells."""
        bounds = np.searchsorted(self.cells.time, np.arange(self.movie.shape[0] + 1))
        for frame, start, stop in zip(self.movie.frames(), bounds, bounds[1:], strict=False):
            yield _renumbered(frame, self.cells.label[start:stop], numbers[start:stop])

    @functools.cached_property
    def labels(self) -> Integer[np.ndarray, "frames *space"]:
        """The movie, with each cell numbered as its track."""
        frame = np.dtype((np.int32, self.movie.shape[1:]))
        return np.fromiter(self.frames(self.track.astype(np.int32)), frame, self.movie.shape[0])

    def _speeds(self, sides: np.ndarray, time: np.ndarray) -> Float[np.ndarray, " cells"]:
        """The distance over the time since the cell was last seen; NaN where a track begins."""
        cells, earlier = self.cells, self.predecessor
        same = (earlier >= 0) & (self.track[earlier] == self.track) & (time > time[earlier])
        distance = np.linalg.norm((cells.centre - cells.centre[earlier]) * sides, axis=1)
        return distance / np.where(same, time - time[earlier], np.nan)

    @functools.cached_property
    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each cell in each frame. `label` is its number before tracking."""
        cells, like = self.cells, self.movie.like
        axes = like.axes[1:].lower()
        parent = self.lineage[np.searchsorted(self.lineage[:, 0], self.track), 3]
        columns = {"track": self.track, "parent": parent, "time": cells.time, "label": cells.label}
        columns |= {f"centre_{axis}_px": cells.centre[:, i] for i, axis in enumerate(axes)}
        columns["area_px" if axes == "yx" else "volume_px"] = cells.area
        columns["speed_px_per_frame"] = self._speeds(self.movie.spacing, cells.time)
        if (seconds := self.movie.seconds) is not None:
            columns["time_s"] = seconds[cells.time]
        if like.pixel_size and (axes == "yx" or like.z_step):
            sides = np.array([like.z_step, *like.pixel_size][-len(axes) :])
            columns |= {
                f"centre_{axis}_um": cells.centre[:, i] * sides[i] for i, axis in enumerate(axes)
            }
            if "time_s" in columns:
                columns["speed_um_per_s"] = self._speeds(sides, columns["time_s"])
        return columns
