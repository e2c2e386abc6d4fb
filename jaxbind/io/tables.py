"""Measure cells, and write the tables of an image and of a batch."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxbind.io import shapes
from jaxbind.io.files import PathLike, writing
from jaxbind.io.images import Channels, Image, as_channels

_AXIS_NAMES = {"T": "time", "Z": "depth"}
_OUTER_COLUMNS = {"image": -3, "time": -2, "depth": -1, "scene": 1}
_BATCH_TABLES = {
    "cells.csv": r"image,.*label,(area|volume)_px,.*centre_y_px,centre_x_px,mean_intensity",
    "counts.csv": r"image,scene,cells,labels,error",
}

Columns = dict[str, np.ndarray]


class Entry(NamedTuple):
    """An image of a batch, with its labels and its table or else with what went wrong."""

    image: str
    scene: str
    labels: str
    table: Path | None
    error: str


def _as_text(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs else text


@contextlib.contextmanager
def _table(path: PathLike, texts: Iterable[str]) -> Iterator[Any]:
    """A byte-order mark makes Excel read accents rightly; plain `texts` need none."""
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    with (
        writing(path) as partial,
        partial.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        yield csv.writer(file)


def _gathered(channel: np.ndarray, cells: shapes.Cells) -> np.ndarray:
    """Each cell's total over its pixels that are numbers, and their count."""
    values = channel[cells.y, cells.x].astype(float)
    finite = np.isfinite(values)
    return np.stack([cells.sum(np.where(finite, values, 0)), cells.sum(finite)])


def _light(channel: np.ndarray, cells: shapes.Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean and total."""
    total, count = _gathered(channel, cells)
    return total / np.where(count > 0, count, np.nan), total


def _all_channels(image: Channels) -> Channels:
    """An image whose pixels were replaced by a crop no longer fits the file's other channels."""
    return image.whole if image.whole and image.whole.shape == image.shape else image


def _channel_titles(whole: Channels) -> list[str]:
    count = whole.pixels.shape[-3]
    titles = []
    for index, name in zip(whole.channels or [0], whole.names or [""] * count, strict=True):
        words = re.findall(r"[A-Za-z0-9]+", name)
        titles.append("_".join([f"c{index}", *words]))
    return titles


def _measure(labels: np.ndarray, image: Channels, index: tuple[int, ...]) -> Columns:
    """The columns for one plane. New ones go last, for programs that count columns."""
    cells = shapes.Cells.of(labels)
    whole = _all_channels(image)
    down, right = cells.mean(cells.y), cells.mean(cells.x)
    columns = {"label": cells.numbers, "area_px": cells.areas}
    columns |= {"centre_y_px": down, "centre_x_px": right}
    columns["mean_intensity"] = _light(image.pixels[index][0], cells)[0]
    if image.pixel_size:
        height, width = image.pixel_size
        columns["area_um2"] = cells.areas * height * width
        columns |= {"centre_y_um": down * height, "centre_x_um": right * width}
    columns["perimeter_px"] = cells.perimeters()
    columns["major_axis_px"], columns["minor_axis_px"] = cells.axes((1, 1))
    if image.pixel_size:
        square = np.isclose(*image.pixel_size, rtol=1e-3)
        columns["perimeter_um"] = columns["perimeter_px"] * (
            image.pixel_size[0] if square else np.nan
        )
        columns["major_axis_um"], columns["minor_axis_um"] = cells.axes(image.pixel_size)
    columns["solidity"], columns["touches_edge"] = cells.solidities(), cells.touch_edge()
    for title, channel in zip(_channel_titles(whole), whole.pixels[index], strict=True):
        columns[f"mean_{title}"], columns[f"total_{title}"] = _light(channel, cells)
    return columns


def _measure_volume(labels: np.ndarray, image: Channels, index: tuple[int, ...]) -> Columns:
    """The columns for one volume, summed plane by plane. `px` counts planes along z."""
    whole = _all_channels(image)
    sums = np.zeros((5, labels.max() + 1))
    light = np.zeros((2, 1 + whole.pixels.shape[-3], labels.max() + 1))
    for depth, plane in enumerate(labels):
        cells = shapes.Cells.of(plane)
        at_edge = cells.touch_edge() | (depth in (0, len(labels) - 1))
        places = depth * cells.areas, cells.sum(cells.y), cells.sum(cells.x)
        sums[:, cells.numbers] += np.stack([cells.areas, *places, at_edge])
        channels = image.pixels[index][depth, 0], *whole.pixels[index][depth]
        light[..., cells.numbers] += np.stack([_gathered(each, cells) for each in channels], 1)
    numbers = np.flatnonzero(sums[0])
    (voxels, *places, at_edge), (totals, counts) = sums[:, numbers], light[..., numbers]
    centres, means = np.array(places) / voxels, totals / np.where(counts > 0, counts, np.nan)
    columns = {"label": numbers, "volume_px": voxels.astype(int)}
    columns |= {f"centre_{axis}_px": centre for axis, centre in zip("zyx", centres, strict=True)}
    columns["mean_intensity"] = means[0]
    if image.pixel_size and image.z_step:
        sides = image.z_step, *image.pixel_size
        columns["volume_um3"] = voxels * np.prod(sides)
        for axis, centre, side in zip("zyx", centres, sides, strict=True):
            columns[f"centre_{axis}_um"] = centre * side
    columns["touches_edge"] = (at_edge > 0).astype(int)
    for title, mean, total in zip(_channel_titles(whole), means[1:], totals[1:], strict=True):
        columns[f"mean_{title}"], columns[f"total_{title}"] = mean, total
    return columns


def _formatted(title: str, values: np.ndarray) -> list[str]:
    digits = 15 if values.dtype.kind != "f" or title.startswith("total_") else 7
    return [f"{value:.{digits}g}" for value in values.tolist()]


def write_table(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    image: Image | Channels,
    name: str,
    scene: str = "",
    *,
    volume: bool = False,
) -> None:
    """Write a CSV with a row for each cell: its size, place, shape and light in every channel.

    `name` fills the column `image`, and `scene`, if given, a last column. In a `volume`, a number
    is one cell through all planes.
    """
    image = as_channels(image)
    measure, own = (_measure_volume, 3) if volume else (_measure, 2)
    stack = [_AXIS_NAMES.get(axis, f"axis{i}") for i, axis in enumerate(image.axes[:-own])]
    last = {"scene": _as_text(scene)} if scene else {}
    with _table(path, [name, scene]) as table:
        for index in np.ndindex(labels.shape[:-own]):
            columns = measure(labels[index], image, index)
            if not any(index):
                table.writerow(["image", *stack, *columns, *last])
            for row in zip(*map(_formatted, columns, columns.values()), strict=True):
                table.writerow([_as_text(name), *index, *row, *last.values()])


@contextlib.contextmanager
def _rows(path: Path) -> Iterator[csv.DictReader]:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        yield csv.DictReader(file)


def _merged(headers: Iterable[Sequence[str]]) -> list[str]:
    """Every title once, each before the one that follows it in its own table."""
    titles: list[str] = []
    for header in dict.fromkeys(map(tuple, headers)):
        place = len(titles)
        for title in reversed(header):
            if title not in titles:
                titles.insert(place, title)
            place = titles.index(title)
    return sorted(titles, key=lambda title: _OUTER_COLUMNS.get(title, 0))


def _header(path: Path) -> Sequence[str]:
    with _rows(path) as rows:
        return rows.fieldnames or []


def batch_tables(folder: Path) -> list[Path]:
    """Where the cells of a batch, and its counts, go. Someone else's table keeps its name."""

    def is_foreign(path: Path, header: str) -> bool:
        if not path.is_file():
            return path.exists()
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return not re.match(header, file.readline(2**16))

    paths = []
    for name, header in _BATCH_TABLES.items():
        path, number = folder / name, 1
        while is_foreign(path, header):
            number += 1
            path = path.with_stem(f"{Path(name).stem}-{number}")
        paths.append(path)
    return paths


def write_batch(cells: Path, counts: Path, entries: Sequence[Entry]) -> None:
    """Join the images' tables, and write a row for each image, also for those that failed."""
    texts = [text for entry in entries for text in (entry.image, entry.scene, entry.error)]
    titles = _merged(_header(entry.table) for entry in entries if entry.table)
    with _table(cells, texts) as joined, _table(counts, texts) as counted:
        joined.writerow(titles)
        counted.writerow(_BATCH_TABLES["counts.csv"].split(","))
        for entry in entries:
            image, count = _as_text(entry.image), None
            if entry.table:
                count = 0
                with _rows(entry.table) as rows:
                    for row in rows:
                        row["image"] = image  # an earlier run may have had another root
                        joined.writerow([row.get(title, "") for title in titles])
                        count += 1
            scene, labels, error = map(_as_text, (entry.scene, entry.labels, entry.error))
            counted.writerow([image, scene, count, labels, error])
