"""Read a folder of results, whichever release wrote it."""

import functools
import itertools
import math
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxbind.analysis import plates
from jaxbind.analysis.measure import Options
from jaxbind.analysis.quality import Quality
from jaxbind.errors import InputError, InputWarning
from jaxbind.io import origins, pyramids, results, slides, surveys, tables
from jaxbind.io.axes import with_axes
from jaxbind.io.files import PathLike, about, explaining
from jaxbind.io.images import Channels, all_channels

_LABELS = re.compile(r"_labels(\.tif|\.ome\.zarr)$")
_ALWAYS = "label", "centre_y_px", "centre_x_px"  # among the columns of a table of cells
_OPTIONAL = "nuclei.tif", "nuclei.ome.zarr", "frames.csv", "tracked.tif", "tracks.csv"


@dataclass(frozen=True)
class Field:
    """One image of a batch, with its labels or else with what went wrong."""

    image: str
    scene: str
    place: plates.Place
    labels: Path | None
    error: str = ""

    def __str__(self) -> str:
        return f"{self.image} ({self.scene})" if self.scene else self.image

    @functools.cached_property
    def header(self) -> results.Header | None:
        return results.header_of(self.labels) if self.labels else None

    @property
    def record(self) -> results.Record:
        """How it was made, and its quality. Empty if it failed, or is a release's up to 0.2."""
        return self.header.record if self.header else {}

    @property
    def quality(self) -> Quality:
        stored = self.record.get("quality", {})
        return Quality(*(stored.get(name, math.nan) for name in Quality._fields))

    def path(self, ending: str) -> Path | None:
        """Its result with an ending such as `cells.csv`, if it has one."""
        if self.labels is None:
            return None
        if ending in _OPTIONAL and ending not in self.record.get("files", ()):
            return None  # or it is left from a run with other labels
        path = self.labels.with_name(f"{_LABELS.sub('', self.labels.name)}_{ending}")
        return path if path.exists() else None

    def read_table(self, wanted: str = ".*") -> tables.Columns:
        """The numbers in its table of cells, in the columns whose titles match `wanted`."""
        if not (path := self.path("cells.csv")):
            return {}
        with about(path), explaining("a table of cells"):
            columns = tables.read_columns(path, f"{wanted}|{'|'.join(_ALWAYS)}")
            if not all(title in columns and np.isfinite(columns[title]).all() for title in _ALWAYS):
                raise InputError(
                    f"needs the columns {', '.join(_ALWAYS)}, with a number in each row; if a "
                    "spreadsheet saved it, save it with commas and its titles as the first row"
                )
            return columns

    def _source(self) -> tuple[list[Path], str]:
        """The files that it came from, and its scene in them."""
        if source := self.record.get("source"):
            names, scene = source["files"], source["scene"]
        elif self.header and (place := origins.place_in(self.header.note)):
            names, scene = [place.removesuffix(f" ({self.scene})")], self.scene
        else:
            raise InputError(f"{self.labels or self.image}: does not say which image it came from")
        folder = (self.labels or Path()).parent.resolve()
        return [Path(os.path.normpath(folder / name)) for name in names], scene

    def _item(self) -> surveys.Item:
        files, scene = self._source()
        if gone := [file for file in files if not file.exists()]:
            raise InputError(f"{gone[0]}: no such file; it is the image of {self.labels}")
        how = self.record["source"]["group_channels"] if len(files) > 1 else None
        found = surveys.survey(files, files[0].parent, lambda _: None, False, how)
        for item in itertools.chain(*found):
            if item.scene.name == scene:
                return item
        raise InputError(f"{files[0]}: has no scene {scene!r} any more")

    def read_image(self) -> Channels:
        """All the channels of its image, in the shape of its labels.

        Raises:
            InputError: if the image is gone, has changed its shape, or is not known.
        """
        options = self.record.get("options", {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they were given when it was segmented
            with surveys.opened(item := self._item()) as scenes:
                decoded = scenes[item.number].read()
            if options.get("axes"):
                decoded = with_axes(decoded, options["axes"], self.image)
            shape = pyramids.shape_of(self.labels or Path())
            for asked, stack in (0, False), (1, False), (0, True):
                image, _ = all_channels(decoded, self.image, asked, stack)
                if math.prod(image.shape) == math.prod(shape) and image.shape[-1] == shape[-1]:
                    return Options(pixel_size=options.get("pixel_size")).calibrated(image)
        raise InputError(f"{self.image}: no longer has the shape of its labels, {self.labels}")

    def read_slide(self) -> slides.Slide:
        """`read_image`, a window at a time, for a field whose record says that it is a `slide`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            axes = self.record["options"]["axes"]
            return slides.read_later(self._item(), axes=axes, **self.record["slide"])


def batch_path(folder: Path, name: str) -> Path:
    """Where a batch's file of this name is, or goes. Someone else's file keeps its name."""
    path, number = folder / name, 1
    while path.is_dir() or results.is_foreign(path):
        number += 1
        path = path.with_stem(f"{Path(name).stem}-{number}")
    return path


def _listed(folder: Path, rows: Sequence[dict[str, str]]) -> list[Field]:
    guessed = plates.locate_all([(row.get("image", ""), row.get("scene", "")) for row in rows])
    fields = []
    for row, place in zip(rows, guessed, strict=True):
        if "well" in row and re.fullmatch(r"(A?[A-Z]\d\d)?", row["well"]):
            place = plates.Place(row.get("plate", ""), row["well"], row.get("site", ""))
        labels, error = folder / row["labels"] if row.get("labels") else None, row.get("error", "")
        if labels and not labels.exists():
            labels, error = None, f"{labels}: no such file"
        fields.append(Field(row["image"], row.get("scene", ""), place, labels, error))
    return fields


def _found(folder: Path) -> list[dict[str, str]]:
    """Rows like those of `counts.csv`, from the labels that have a table beside them."""
    rows, named = [], (path for path in folder.rglob("*_labels.*") if _LABELS.search(path.name))
    by_age = sorted(filter(Path.exists, named), key=os.path.getmtime)
    for labels in sorted({_LABELS.sub("", str(path)): path for path in by_age}.values()):
        field = Field("", "", plates.Place(), labels)
        if (table := field.path("cells.csv")) and results.is_ours(labels):
            within = labels.relative_to(folder).as_posix()
            first = next(iter(tables.read_rows(table)), {})
            image = first.get("image") or _LABELS.sub("", within)
            scene = first.get("scene") or field.record.get("source", {}).get("scene", "")
            rows.append({"image": image, "scene": scene, "labels": within})
    return rows


def read_fields(folder: PathLike) -> list[Field]:
    """The fields of the folder's latest batch; if it has had none, all that have results there.

    Raises:
        InputError: if it is no folder of results.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: {'is a file, not a' if folder.exists() else 'no such'} folder")
    counts = batch_path(folder, "counts.csv")
    listed = tables.read_rows(counts) if counts.exists() else []
    rows = [row for row in listed if row.get("labels") or row.get("error")] or _found(folder)
    if not rows:
        raise InputError(f"{folder}: holds no results of jaxbind segment or jaxbind measure")
    return _listed(folder, rows)
