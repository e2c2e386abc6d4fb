"""A field's plate, well and site, as its name gives them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

_MOST_ROWS, _MOST_COLUMNS = 32, 48  # of a plate with 1,536 wells
_START, _END = r"(?<![A-Za-z0-9])", r"(?![A-Za-z0-9])"
_SITE = r"(?i:site|field|fld|pos|[sf])[-_ ]?(?P<site>\d{1,4})(?!\d)"
_ROW, _COLUMN = r"(?P<row>[A-P])", r"(?P<column>\d\d?)"
# A name is read by the first of these that it has; the surer ones come first.
_NAMINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?<![A-Za-z])r(?P<row>\d\d)c(?P<column>\d\d)(?!\d)",  # Opera, Operetta
        rf"(?<![a-z])(?i:well)[-_ ]?(?P<row>A?[A-Z]|[a-p]){_COLUMN}(?!\d)",
        rf"^(?P<row>A?[A-Z])/{_COLUMN}(?:/(?P<site>\d+))?$",  # OME-Zarr
        rf"{_START}{_ROW} - {_COLUMN}(?!\d)",  # IN Cell
        rf"{_START}(?P<row>[A-P]|[a-p](?=\d\d)){_COLUMN}(?=[-_ ]?(?:T\d{{4}})?{_SITE})",
        rf"^{_ROW}{_COLUMN}$",
        rf"{_START}{_ROW}-(?P<column>\d\d)-(?P<site>\d\d)$",  # BBBC014
        rf"{_START}{_ROW}{_COLUMN}_(?P<site>\d\d?)_\d+[dy]\d\d",  # Incucyte
        rf"{_START}(?P<row>[ABD-O])(?P<column>\d\d){_END}",
        rf"{_START}(?P<row>C)(?P<column>\d\d){_END}",  # or a channel, which is why it comes late
        rf"{_START}(?P<row>P)(?P<column>\d\d){_END}",  # or a plate
    )
]


class Place(NamedTuple):
    """Each is empty if the name does not give it. A well is written `B02`."""

    plate: str = ""
    well: str = ""
    site: str = ""


def _row_name(row: int) -> str:
    """A to Z, and then AA; from 1."""
    return "A" * (row > 26) + chr(ord("A") + (row - 1) % 26)


def position(well: str) -> tuple[int, int]:
    """A well's row and column, from 1."""
    return _row_number(well[:-2]), int(well[-2:])


def _row_number(row: str) -> int:
    return int(row) if row.isdigit() else 26 * (len(row) - 1) + ord(row[-1].upper()) - ord("A") + 1


def _wells(parts: Sequence[str]) -> Iterator[tuple[int, re.Match[str], str]]:
    """What may be a well, the likeliest first: its part of the path, its match and its name."""
    for naming in _NAMINGS:
        for index in reversed(range(len(parts))):
            for found in naming.finditer(parts[index]):
                row, column = _row_number(found["row"]), int(found["column"])
                if 1 <= row <= _MOST_ROWS and 1 <= column <= _MOST_COLUMNS:
                    yield index, found, f"{_row_name(row)}{column:02}"


def _read(path: str, scene: str) -> tuple[Place, str]:
    """The place, with the folders above the well as its plate; and the text just before it."""
    *folders, name = PurePosixPath(path).parts or [""]
    parts = [*folders, re.sub(r"(?i)(\.ome)?\.\w{2,5}$", "", name), *[scene] * bool(scene)]
    for index, found, well in _wells(parts):
        rest = "/".join([parts[index][found.end() :], *parts[index + 1 :]])
        marked = re.search(rf"(?<![A-Za-z]){_SITE}", rest)
        site = found.groupdict().get("site") or (marked["site"] if marked else "")
        before = parts[index][: found.start()].rstrip("-_ .")
        return Place("/".join(parts[:index]), well, site and str(int(site))), before
    return Place(), ""


def locate(path: str, scene: str = "") -> Place:
    """From a field's path within its batch, and its scene's name."""
    return _read(path, scene)[0]


def locate_all(names: Sequence[tuple[str, str]]) -> list[Place]:
    """`locate` for a batch. What stands before the well in a name is often a running number, so
    it names a plate only where the same well and site come after different texts."""
    found = [_read(path, scene) for path, scene in names]
    texts = defaultdict(set)
    for place, before in found:
        texts[place].add(before)
    shared = {place.plate for place, own in texts.items() if len(own) > 1}
    return [
        place._replace(plate=f"{place.plate}/{before}".strip("/"))
        if place.plate in shared
        else place
        for place, before in found
    ]
