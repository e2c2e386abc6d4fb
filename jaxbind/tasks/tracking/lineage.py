"""A lineage in two forms: each cell's predecessor, and a table of tracks.

The table has a row for each track: its number, first frame, last frame, and parent or 0.
"""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike, reading, writing

PerCell = Integer[np.ndarray, " cells"]
Lineage = Integer[np.ndarray, "tracks 4"]

_COLUMNS = "a track's number, first frame, last frame, and parent or 0"


def successor_counts(predecessor: PerCell) -> PerCell:
    return np.bincount(predecessor[predecessor >= 0], minlength=len(predecessor))


def number_tracks(
    time: PerCell, predecessor: PerCell, gaps: bool = True
) -> tuple[PerCell, Lineage]:
    """Each cell's track, and the table. Daughters begin new tracks; without `gaps`, so does a
    cell that was missing, with its earlier track as the parent."""
    continues = (predecessor >= 0) & (successor_counts(predecessor)[predecessor] == 1)
    if not gaps:
        continues &= time == time[predecessor] + 1
    first = np.where(continues, predecessor, np.arange(len(time)))
    while (first != first[first]).any():
        first = first[first]
    starts = np.flatnonzero(~continues)
    track = np.cumsum(~continues)[first]
    last = np.zeros(len(starts), int)
    np.maximum.at(last, track - 1, time)
    parent = np.where(predecessor[starts] >= 0, track[predecessor[starts]], 0)
    return track, np.stack([track[starts], time[starts], last, parent], 1)


def _check_agreement(
    lineage: Lineage, numbers: np.ndarray, first: np.ndarray, last: np.ndarray
) -> None:
    """`numbers` are those in the labels, sorted, and `lineage` is sorted too."""
    listed = lineage[:, 0]
    if len(twice := listed[1:][listed[1:] == listed[:-1]]):
        raise InputError(f"lists track {twice[0]} twice")
    if len(unlisted := np.setdiff1d(numbers, listed)):
        raise InputError(f"has no row for track {unlisted[0]}, which is in the labels")
    if len(absent := np.setdiff1d(listed, numbers)):
        raise InputError(f"lists track {absent[0]}, which is not in the labels")
    ends = dict(zip(numbers.tolist(), last.tolist(), strict=True))
    for (number, begin, end, parent), *seen in zip(lineage.tolist(), first, last, strict=True):
        if [begin, end] != seen:
            raise InputError(
                f"gives track {number} the frames {begin} to {end}, but the labels show it from "
                f"{seen[0]} to {seen[1]}; frames count from 0"
            )
        if parent and parent not in ends:
            raise InputError(f"gives track {number} the parent {parent}, which is no track")
        if parent and ends[parent] >= begin:
            raise InputError(
                f"track {number} begins in frame {begin}, but its parent {parent} lasts until "
                f"frame {ends[parent]}; after a division both daughters need new numbers"
            )


def predecessors(time: PerCell, track: PerCell, lineage: Lineage) -> PerCell:
    """Each cell's predecessor, or −1. Raises if the table disagrees with the cells."""
    order = np.lexsort((time, track))
    numbers, begins, counts = np.unique(track[order], return_index=True, return_counts=True)
    first, last = order[begins], order[begins + counts - 1]
    _check_agreement(lineage, numbers, time[first], time[last])
    found = np.full(len(time), -1)
    found[order[1:]] = order[:-1]
    found[first] = np.where(lineage[:, 3] > 0, last[np.searchsorted(numbers, lineage[:, 3])], -1)
    return found


def as_lineage(table: ArrayLike) -> Lineage:
    """The rows, sorted by number."""
    rows = np.asarray(table)
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 4 or rows.dtype.kind not in "iu"):
        raise InputError(f"needs rows of four whole numbers: {_COLUMNS}")
    rows = rows.reshape(-1, 4).astype(int)
    return rows[np.argsort(rows[:, 0])]


def _is_whole(word: str) -> bool:
    """Also `2.0`, and `2.000e+00` as NumPy saves it."""
    return bool(re.fullmatch(r"[0-9]+(\.[0-9]*)?([eE]\+?0?[0-9])?", word)) and float(word) % 1 == 0


def read_lineage(path: Path) -> Lineage:
    """Columns may be parted by spaces, tabs, commas or semicolons, under a line of titles."""
    with reading(path, "a lineage table"):
        data, rows = path.read_bytes(), []
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
        for count, line in enumerate(text.splitlines(), 1):
            words = re.findall(r'[^\s,;"]+', line.partition("#")[0])
            if len(words) == 4 and all(map(_is_whole, words)):
                rows.append([int(float(word)) for word in words])
            elif words and (rows or any(word[0].isdigit() for word in words)):
                raise InputError(f"line {count} is not four whole numbers: {_COLUMNS}")
        return as_lineage(rows)


def write_lineage(path: PathLike, lineage: Lineage) -> None:
    with writing(path) as partial:
        np.savetxt(partial, lineage, "%d")
