"""A batch as a whole: a row for each field and each well, and its joined tables."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbind.analysis import plates, quality
from jaxbind.analysis.folder import Field, batch_path
from jaxbind.io import results, tables
from jaxbind.io.files import MARK, writing

# The columns that are summed up for wells and drawn as histograms, and those that place a cell.
MEASUREMENTS = (
    r"(area|volume)_(px|um\d)|score|((nucleus|cytoplasm)_mean|mean|nc_ratio|nc_core_ratio)_c\d.*"
)
_PLACES = r"time|depth|axis\d+|label|centre_[yx]_px|nuclei"
_FIRST_CELL_COLUMNS = "image", "label", "area_px", "centre_y_px", "centre_x_px", "mean_intensity"

Row = dict[str, Any]


class Assessed(NamedTuple):
    """A field, with the columns of its cells that a summary needs, and its flags."""

    field: Field
    cells: tables.Columns
    quality: quality.Quality
    flags: list[str]

    @property
    def cell_count(self) -> int:
        return len(self.cells.get("label", ()))


def _quality(field: Field, cells: tables.Columns) -> quality.Quality | None:
    if field.labels is None:
        return None
    if field.record:
        return field.quality
    areas = cells.get("area_px", cells.get("volume_px"))
    return quality.Quality() if areas is None else quality.of_areas(areas)


def assess(fields: Sequence[Field]) -> list[Assessed]:
    """Read the fields' tables, and judge each field against the others."""
    cells = [field.read_table(f"{MEASUREMENTS}|{_PLACES}") for field in fields]
    qualities = list(map(_quality, fields, cells))
    every = zip(fields, cells, qualities, quality.flag(qualities), strict=True)
    return [Assessed(field, own, q or quality.Quality(), flags) for field, own, q, flags in every]


def pooled(fields: Sequence[Assessed]) -> tables.Columns:
    """Each measurement's finite values in all these fields."""
    titles = tables.merged(list(each.cells) for each in fields)
    columns = {
        title: np.concatenate([each.cells[title] for each in fields if title in each.cells])
        for title in titles
        if re.fullmatch(MEASUREMENTS, title)
    }
    return {title: values[np.isfinite(values)] for title, values in columns.items()}


def _nucleus_counts(fields: Sequence[Assessed]) -> Row:
    if not (known := [each.cells["nuclei"] for each in fields if "nuclei" in each.cells]):
        return {}
    counts = np.concatenate(known)
    return {
        "nuclei": int(counts.sum()),
        "cells_without_nucleus": int((counts == 0).sum()),
        "cells_with_several_nuclei": int((counts > 1).sum()),
    }


def _field_row(each: Assessed, folder: Path) -> Row:
    """The first five columns are those of the releases."""
    field = each.field
    return {
        "image": field.image,
        "scene": field.scene,
        "cells": each.cell_count if field.labels else None,
        "labels": field.labels.relative_to(folder).as_posix() if field.labels else "",
        "error": field.error,
        "well": field.place.well,
        "site": field.place.site,
        "focus": each.quality.focus,
        "saturation": each.quality.saturation,
        "diameter_px": field.record.get("diameter"),
        "flags": " ".join(each.flags),
        "plate": field.place.plate,
        "excluded": field.record.get("excluded"),
    } | _nucleus_counts([each])


def by_well(fields: Sequence[Assessed]) -> dict[tuple[str, str], list[Assessed]]:
    """The fields of each plate and well, in the plates' order."""
    wells = defaultdict(list)
    for each in fields:
        if each.field.place.well:
            wells[each.field.place[:2]].append(each)
    return {key: wells[key] for key in sorted(wells, key=lambda k: (k[0], plates.position(k[1])))}


def well_row(fields: Sequence[Assessed]) -> Row:
    """A well's counts, and the median of each measurement over all its cells."""
    plate, well, _ = fields[0].field.place
    done = [each for each in fields if each.field.labels]
    cells = sum(each.cell_count for each in done)
    row = {"well": well, "plate": plate, "fields": len(fields), "failed": len(fields) - len(done)}
    row["flagged"] = sum(bool(each.flags) for each in fields)
    row |= {"cells": cells, "cells_per_field": cells / len(done) if done else math.nan}
    medians = {
        f"median_{title}": float(np.median(values)) if values.size else math.nan
        for title, values in pooled(done).items()
    }
    return row | _nucleus_counts(done) | medians


def _write_rows(path: Path, rows: Sequence[Row]) -> None:
    tables.write_rows(path, tables.merged(map(list, rows)), rows)


def _tables(fields: Sequence[Field], ending: str) -> dict[Path, dict[str, str]]:
    """Each field's table, and its names in this batch; an earlier run may have had another root."""
    return {
        path: {"image": field.image, "well": field.place.well, "site": field.place.site}
        for field in fields
        if (path := field.path(ending))
    }


def write_tables(folder: Path, assessed: Sequence[Assessed]) -> None:
    """Write `cells.csv` and `counts.csv`; and `wells.csv` and `frames.csv`, if the batch has
    wells or stacks. If it has not, those of an earlier batch are removed."""
    fields = [each.field for each in assessed]
    cells = _tables(fields, "cells.csv")
    titles = tables.merged([tables.titles_of(cells) or _FIRST_CELL_COLUMNS, ["well", "site"]])
    tables.join(batch_path(folder, "cells.csv"), tables.in_order(titles), cells)
    _write_rows(batch_path(folder, "counts.csv"), [_field_row(each, folder) for each in assessed])
    if wells := by_well(assessed):
        _write_rows(batch_path(folder, "wells.csv"), list(map(well_row, wells.values())))
    else:
        batch_path(folder, "wells.csv").unlink(missing_ok=True)
    if frames := _tables(fields, "frames.csv"):
        tables.join(batch_path(folder, "frames.csv"), tables.titles_of(frames), frames)
    else:
        batch_path(folder, "frames.csv").unlink(missing_ok=True)


def write_run(folder: Path, run: Row, fields: Sequence[Field]) -> None:
    """Write `run.json`: what was `run`, and each field's diameter and notes."""
    each = [
        {
            "image": field.image,
            "scene": field.scene,
            "diameter_px": field.record.get("diameter"),
            "notes": field.record.get("notes", []),
            "error": field.error or None,
        }
        for field in fields
    ]
    with writing(batch_path(folder, "run.json")) as partial:
        partial.write_text(results.as_json({"about": MARK, **run, "fields": each}, indent=1) + "\n")
