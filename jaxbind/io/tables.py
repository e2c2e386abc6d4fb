"""Tables as CSV files: of an image's cells, and joined for a batch."""

import contextlib
import csv
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Integer

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike, writing
from jaxbind.io.images import Channels, Image, as_channels

Columns = dict[str, np.ndarray]

_TEXTS = "image", "scene", "plate", "well", "site", "labels", "error", "flags"
_ROWS_AT_ONCE = 2**14
_CHANNEL = r"c\d+(_\w+)?"
# The columns of a table of cells. Those added since 0.2 come last, for programs that count them.
_FIRST = (
    rf"image|time|depth|axis\d+|label|(area|volume|centre_[zyx]|perimeter|m(aj|in)or_axis)_"
    rf"(px|um[23]?)|mean_intensity|solidity|touches_edge|(mean|total)_{_CHANNEL}"
)
_LATER = (
    rf"score|time_s|nuclei|(nucleus|cytoplasm)_((area|volume)_px|(mean|median|total)_{_CHANNEL})"
    rf"|(background|median|nc_ratio|nc_core_ratio)_{_CHANNEL}"
)
_COUNTS = (
    r"cells|fields|failed|flagged|cells_per_field|excluded|focus|saturation|diameter_px"
    r"|cells_without_nucleus|cells_with_several_nuclei"
)
_OURS = re.compile("|".join([*_TEXTS, rf"(median_)?({_FIRST}|{_LATER})", _COUNTS]))
_OPENINGS = re.compile(
    r"image,.*label,(area|volume)_px,.*centre_y_px,centre_x_px,mean_intensity"
    r"|image,scene,cells,labels,error|image,scene,well,site,.*,cells$|well,plate,fields,failed"
)
_OUTER_COLUMNS = {"image": -3, "time": -2, "depth": -1, "scene": 1, "well": 2, "site": 3}


def _runs(text: str) -> bool:
    return text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))


def _as_text(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return "'" + text if _runs(text) else text


def _from_text(text: str) -> str:
    return text[1:] if text.startswith("'") and _runs(text[1:]) else text


@contextlib.contextmanager
def _table(path: PathLike, titles: Sequence[str], texts: Iterable[str]) -> Iterator[Any]:
    """A byte-order mark makes Excel read accents rightly; plain `texts` need none."""
    encoding = "utf-8" if all(text.isascii() for text in (*titles, *texts)) else "utf-8-sig"
    with (
        writing(path) as partial,
        partial.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow(titles)
        yield table


@contextlib.contextmanager
def _reader(path: Path) -> Iterator[tuple[list[str], Iterator[list[str]]]]:
    """A table's titles, and its rows."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.reader(file)
        yield next(rows, []), (row for row in rows if any(map(str.strip, row)))


def _titles(path: Path) -> list[str]:
    with _reader(path) as (titles, _):
        return titles


def is_ours(path: Path) -> bool:
    """Whether a table has the columns that jaxbind writes, and none that someone added."""
    with contextlib.suppress(csv.Error):
        titles = _titles(path)
        return bool(_OPENINGS.match(",".join(titles))) and all(map(_OURS.fullmatch, titles))
    return False


def in_order(titles: Iterable[str]) -> list[str]:
    """The columns of a table of cells, in the order in which they are written."""
    return sorted(titles, key=lambda t: _OUTER_COLUMNS.get(t, 4 * bool(re.fullmatch(_LATER, t))))


def _formatted(title: str, values: np.ndarray) -> list[Any]:
    if values.dtype.kind != "f":
        return values.tolist()
    digits = 15 if re.match(r"((nucleus|cytoplasm)_)?total_|time_s", title) else 7
    return list(map(f"%.{digits}g".__mod__, values.tolist()))


def _rows(texts: Mapping[str, str], columns: Columns, titles: Sequence[str]) -> Iterator[tuple]:
    count = len(next(iter(columns.values())))
    cells = {title: [_as_text(text)] * count for title, text in texts.items()}
    cells |= {title: _formatted(title, values) for title, values in columns.items()}
    return zip(*(cells[title] for title in titles), strict=True)


def write_columns(
    path: PathLike, texts: Mapping[str, str], columns: Columns, titles: Sequence[str] = ()
) -> None:
    """Write numbers beside `texts` that every row shares; in the order of `titles`, if given."""
    titles = titles or list({**texts, **columns})
    with _table(path, titles, texts.values()) as table:
        table.writerows(_rows(texts, columns, titles))


@contextlib.contextmanager
def cells_writer(
    path: PathLike, image: str, scene: str, well: str, site: str
) -> Iterator[Callable[[Columns], None]]:
    """A function that adds rows to one image's table of cells, always with the same columns. The
    table has the column `scene` only if the image is one."""
    texts = {"image": image, **({"scene": scene} if scene else {}), "well": well, "site": site}
    with contextlib.ExitStack() as files:

        @functools.cache
        def table(titles: tuple[str, ...]) -> Any:
            return files.enter_context(_table(path, titles, texts.values()))

        def add(columns: Columns) -> None:
            titles = tuple(in_order([*texts, *columns]))
            table(titles).writerows(_rows(texts, columns, titles))

        yield add


def write_cells(
    path: PathLike, columns: Columns, image: str, scene: str, well: str, site: str
) -> None:
    with cells_writer(path, image, scene, well, site) as add:
        add(columns)


def write_table(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    image: Image | Channels,
    name: str,
    scene: str = "",
    *,
    volume: bool = False,
) -> None:
    """Write a CSV with a row for each cell, as `jaxbind.measure` gives them.

    `name` fills the column `image`, and `scene`, if given, one of its own. In a `volume`, a number
    is one cell through all planes.
    """
    from jaxbind.analysis import measure, plates  # which are built on this package

    measured = measure.measure_cells(as_channels(image), labels, measure.Options(), volume=volume)
    _, well, site = plates.locate(name, scene)
    write_cells(path, measured.table, name, scene, well, site)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.7g}" if math.isfinite(value) else ""
    return _as_text(value) if isinstance(value, str) else value


def write_rows(path: Path, titles: Sequence[str], rows: Sequence[Mapping[str, object]]) -> None:
    """Write texts and numbers. What a row lacks, or has as NaN, is left empty."""
    texts = [value for row in rows for value in row.values() if isinstance(value, str)]
    with _table(path, titles, texts) as table:
        table.writerows([_cell(row.get(title)) for title in titles] for row in rows)


def read_rows(path: Path) -> list[dict[str, str]]:
    """A table's rows, with its texts as they were given."""
    with _reader(path) as (titles, rows):
        return [dict(zip(titles, map(_from_text, row), strict=False)) for row in rows]


def read_columns(path: Path, wanted: str = ".*") -> Columns:
    """One image's columns of numbers, of those that jaxbind wrote and that match `wanted`."""
    with _reader(path) as (titles, lines):
        known = [title for title in titles if _OURS.fullmatch(title) and title not in _TEXTS]
        places = {title: titles.index(title) for title in known if re.fullmatch(wanted, title)}
        parts, images = {title: [np.zeros(0)] for title in places}, {}
        while rows := list(itertools.islice(lines, _ROWS_AT_ONCE)):  # text takes far more memory
            images |= dict.fromkeys(row[0] for row in rows)
            for title, place in places.items():
                parts[title].append(np.array([row[place] or "nan" for row in rows], float))
    if titles[:1] == ["image"] and len(images) > 1:
        image, other, *_ = images
        raise InputError(f"has a row {other!r} among the cells of {image!r}; remove it")
    return {title: np.concatenate(own) for title, own in parts.items()}


def merged(headers: Iterable[Sequence[str]]) -> list[str]:
    """Every title once, each before the one that follows it in its own table."""
    titles: list[str] = []
    for header in dict.fromkeys(map(tuple, headers)):
        place = len(titles)
        for title in reversed(header):
            if title not in titles:
                titles.insert(place, title)
            place = titles.index(title)
    return titles


def titles_of(tables: Iterable[Path]) -> list[str]:
    """Of all these tables together."""
    return merged(map(_titles, tables))


def join(path: Path, titles: Sequence[str], tables: Mapping[Path, Mapping[str, str]]) -> None:
    """Write the rows of several tables as one. Each comes with texts that replace its own."""
    texts = [text for own in tables.values() for text in own.values()]
    with _table(path, titles, texts) as joined:
        for table, own in tables.items():
            with _reader(table) as (header, rows):
                extra = ["", *map(_as_text, own.values())]
                places = {title: place for place, title in enumerate(header)}
                places |= {title: place for place, title in enumerate(own, -len(own))}
                chosen = [places.get(title, -len(extra)) for title in titles]
                padded = (row + extra for row in rows)
                joined.writerows([row[place] for place in chosen] for row in padded)
