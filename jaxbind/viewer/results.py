"""Read what `jaxbind view` shows of a folder of results. Nothing here needs a window."""

import dataclasses
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jaxbind.analysis import quality
from jaxbind.analysis.folder import Field, read_fields
from jaxbind.analysis.measure import depth_step
from jaxbind.errors import InputError
from jaxbind.io import pyramids, results
from jaxbind.io.files import PathLike, about, explaining, reading
from jaxbind.io.images import Channels, read_all_channels
from jaxbind.tasks.tracking.exports import read_layer
from jaxbind.viewer import slides

_TRACKED = "_tracked.tif"
_OUTER = r"time|depth|axis\d+"  # the columns that say in which plane or volume a cell is

Labels = Integer[np.ndarray, "*stack h w"]


class Result(NamedTuple):
    """All that is known of one image.

    Attributes:
        labels: by their layers' names. The first are the cells of the table.
        number: the table's column with the numbers of those labels.
        image: None if it cannot be read; a note then says why.
        z_step: between planes, in pixels.
        tracks: the data and the graph of napari's Tracks layer.
        reduced: of a slide, the smaller levels of each of the labels, and of the `"image"`.
    """

    labels: dict[str, Labels]
    table: pd.DataFrame
    number: str
    image: Channels | None
    z_step: float
    tracks: tuple[np.ndarray, dict[int, list[int]]] | None
    notes: list[str]
    reduced: dict[str, list[Any]] = {}

    @property
    def cells(self) -> Labels:
        return next(iter(self.labels.values()))

    def _outer(self) -> list[str]:
        return [title for title in self.table if re.fullmatch(_OUTER, str(title))]

    def centre_of(self, row: int) -> Float[np.ndarray, " axes"]:
        """In the labels' indices."""
        centre = [title for title in (f"centre_{a}_px" for a in "zyx") if title in self.table]
        return self.table.loc[row, [*self._outer(), *centre]].to_numpy(float)

    def row_at(self, index: tuple[int, ...]) -> int | None:
        """Of the cell at a pixel."""
        if not all(0 <= at < size for at, size in zip(index, self.cells.shape, strict=True)):
            return None
        wanted = dict(zip(self._outer(), index, strict=False)) | {
            self.number: int(self.cells[index])
        }
        matches = (self.table[list(wanted)] == list(wanted.values())).all(axis=1)
        return next(iter(self.table.index[matches]), None)


class Listed(NamedTuple):
    title: str
    read: Callable[[], Result]


def _read_labels(path: Path) -> Labels:
    with about(path), explaining("labels"):
        return pyramids.read_labels(path)


def _read_table(path: Path | None, number: str) -> pd.DataFrame:
    """Its measurements, without the columns that name the image."""
    if path is None:
        return pd.DataFrame({number: []})
    with reading(path, "a table of cells"):
        texts = "image", "scene", "well", "site"
        table = pd.read_csv(path, usecols=lambda title: title not in texts, encoding="utf-8-sig")
        if number not in table:
            raise InputError(f"has no column {number}")
        return table


def _image(
    read: Callable[[], Channels], shape: tuple[int, ...], notes: list[str]
) -> Channels | None:
    try:
        image = read()
    except InputError as error:
        notes.append(f"The image is not shown: {error}")
        return None
    if image.shape != shape:
        notes.append("The image is not shown: it has another shape than its labels")
        return None
    return image


def _read_slide(field: Field, reduced: dict[str, list[Any]]) -> Channels:
    """At full size. Its smaller levels are added to `reduced`."""
    slide = field.read_slide()
    pixels, *reduced["image"] = slides.levels_of(slide)
    return dataclasses.replace(slide.header, pixels=pixels)


def _read_field(field: Field, flags: list[str]) -> Result:
    if field.labels is None:
        raise InputError(field.error or f"{field}: has no results")
    nuclei = field.path("nuclei.tif") or field.path("nuclei.ome.zarr")
    paths = {"cells": field.labels, "nuclei": nuclei, "tracked": field.path("tracked.tif")}
    labels, reduced, read_image = {}, {}, field.read_image
    for name, path in paths.items():
        if path and "slide" in field.record:
            labels[name], *reduced[name] = slides.levels_of_labels(path)
            read_image = functools.partial(_read_slide, field, reduced)
        elif path:
            labels[name] = _read_labels(path)
    notes = [f"{flag}: {quality.FLAGS[flag]}" for flag in flags] + field.record.get("notes", [])
    image = _image(read_image, labels["cells"].shape, notes)
    z_step = field.record.get("options", {}).get("z_step") or (depth_step(image) if image else 1)
    tracks = read_layer(path) if (path := field.path("tracks.csv")) else None
    table = _read_table(field.path("cells.csv"), "label")
    return Result(labels, table, "label", image, z_step, tracks, notes, reduced)


def _read_tracked(movie: Path) -> Result:
    """What `jaxbind track` wrote."""
    table = movie.with_name(movie.name.removesuffix(_TRACKED) + "_tracks.csv")
    header, labels, notes, image = results.header_of(movie), _read_labels(movie), [], None
    if header and (images := header.record.get("images")):
        read = functools.partial(read_all_channels, movie.parent / images, stack=True)
        image = _image(read, labels.shape, notes)
    z_step, rows = depth_step(image) if image else 1, _read_table(table, "track")
    return Result({"tracked": labels}, rows, "track", image, z_step, read_layer(table), notes)


def list_results(folder: PathLike) -> list[Listed]:
    """The fields of a folder of results, with their flags, and then the movies tracked there.

    Raises:
        InputError: if it holds neither.
    """
    movies = [path for path in sorted(Path(folder).glob(f"*{_TRACKED}")) if results.is_ours(path)]
    try:
        fields = read_fields(folder)
    except InputError:
        if not movies:
            raise
        fields = []
    flags = quality.flag([each.quality if each.labels else None for each in fields] or [None])
    listed = [
        Listed(
            f"{field}{' ⚑ ' * bool(own)}{' '.join(own)}", functools.partial(_read_field, field, own)
        )
        for field, own in zip(fields, flags, strict=False)
    ]
    shown = {field.path("tracked.tif") for field in fields}
    return listed + [
        Listed(movie.name, functools.partial(_read_tracked, movie))
        for movie in movies
        if movie not in shown
    ]
