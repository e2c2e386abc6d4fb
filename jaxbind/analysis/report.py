"""`report.html`: a batch's plates, histograms and pictures, in one file that needs no network.

This module gathers the data; the files in `page/` draw it. Whatever a user named reaches the page
only inside JSON, and is shown only as text.
"""

import base64
import contextlib
import hashlib
import io
import json
import math
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.parse import quote

import imagecodecs
import numpy as np
from PIL import Image

from jaxbind import plots
from jaxbind.analysis import plates, quality, summary
from jaxbind.analysis.folder import batch_path, read_fields
from jaxbind.analysis.shapes import Cells
from jaxbind.analysis.summary import Assessed
from jaxbind.io import locks, pyramids
from jaxbind.io.files import MARK, PathLike, writing

_PAGE = Path(__file__).with_name("page")
_SIDES = 128, 720  # px; the least and the most for a picture
_PIXELS = 40_000_000  # for the flagged fields' pictures together, and as many for the others'
_NUMBERED_CELLS = 2_000_000  # in the whole page; the flagged fields come first
_BINS = 32
_THREADS = 4

Data = dict[str, Any]


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _number(value: object) -> float | None:
    return (
        float(f"{value:.5g}") if isinstance(value, int | float) and math.isfinite(value) else None
    )


def _shown_cells(each: Assessed) -> tuple[np.ndarray, ...]:
    """The number, y and x of each cell in the plane that the outlines show."""
    cells = each.cells
    if "volume_px" in cells:
        labels = pyramids.read_labels(each.field.labels or Path())
        volume = labels[plots.fullest(labels, 3)]
        plane = Cells.of(volume[plots.fullest(volume, 2)])
        return plane.numbers, plane.mean(plane.y), plane.mean(plane.x)
    shown = np.ones(each.cell_count, bool)
    if stack := [cells[title] for title in cells if re.fullmatch(r"time|depth|axis\d+", title)]:
        _, plane = np.unique(np.stack(stack, 1), axis=0, return_inverse=True)
        shown = plane == np.argmax(np.bincount(plane, cells["area_px"], 1))
    return tuple(cells[title][shown] for title in ("label", "centre_y_px", "centre_x_px"))


def _numbers(each: Assessed) -> str:
    """Eight bytes a cell: its number, and its x and y in the outlines' picture."""
    if not (each.cell_count and each.field.header):
        return ""
    if "volume_px" in each.cells and "slide" in each.field.record:  # too large to be read
        return ""
    numbers, y, x = _shown_cells(each)
    step = plots.reduction(each.field.header.shape)
    packed = np.zeros(len(numbers), [("number", "<u4"), ("x", "<u2"), ("y", "<u2")])
    packed["number"], packed["x"], packed["y"] = numbers, np.round(x / step), np.round(y / step)
    return _base64(packed[numbers < 2**32].tobytes())


def _picture(each: Assessed, folder: Path, side: int, numbered: bool) -> Data:
    """A small copy of the outlines, and the way to the full one; nothing if they are damaged."""
    with contextlib.suppress(OSError, ValueError, imagecodecs.PngError):
        if path := each.field.path("outlines.png"):
            picture = Image.fromarray(imagecodecs.png_decode(path.read_bytes())).convert("RGB")
            size, small = picture.size, io.BytesIO()
            picture.thumbnail((side, side), Image.Resampling.BILINEAR, reducing_gap=1)
            picture.save(small, "JPEG", quality=75, subsampling=0)
            return {
                "picture": _base64(small.getvalue()),
                "size": size,
                "file": quote(os.fsencode(path.relative_to(folder).as_posix())),
                "numbers": _numbers(each) if numbered else None,
            }
    return {}


def _pictures(fields: Sequence[Assessed], folder: Path) -> list[Data]:
    """The more fields there are, the smaller their pictures. The flagged are counted apart."""
    flagged = np.array([bool(each.flags) for each in fields])
    alike = np.where(flagged, flagged.sum(), (~flagged).sum())
    sides = np.sqrt(_PIXELS / alike).clip(*_SIDES).astype(int).tolist()
    numbered = (np.cumsum([each.cell_count for each in fields]) <= _NUMBERED_CELLS).tolist()
    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        return list(pool.map(_picture, fields, [folder] * len(fields), sides, numbered))


def _field(each: Assessed, well: int | None) -> Data:
    field = each.field
    return {
        "name": str(field),
        "well": well,
        "site": field.place.site,
        "cells": each.cell_count if field.labels else None,
        "flags": each.flags,
        "notes": [field.error] if field.error else field.record.get("notes", []),
        "focus": _number(each.quality.focus),
        "saturation": _number(each.quality.saturation),
        "diameter": _number(field.record.get("diameter")),
    }


def _edges(values: np.ndarray) -> np.ndarray:
    """Of a histogram's bins. A few extreme values must not squeeze the rest into one."""
    low, high = (
        np.percentile(values, [1, 99]) if len(values) >= 200 else (values.min(), values.max())
    )
    if low == high or (high - low < 4 * _BINS and not (values % 1).any()):
        width = math.ceil((high - low + 1) / _BINS)
        return np.arange(math.floor(low) - 0.5, high + width, width)
    return np.linspace(low, high, _BINS + 1)


def _counts(values: np.ndarray, edges: np.ndarray) -> list[int]:
    """The outer bins take what lies beyond them."""
    return np.bincount(
        np.searchsorted(edges[1:-1], values, "right"), minlength=len(edges) - 1
    ).tolist()


def _histograms(every: dict[str, np.ndarray], wells: Sequence[dict[str, np.ndarray]]) -> list[Data]:
    histograms = []
    for title, values in every.items():
        if values.size:
            edges = _edges(values)
            own = [_counts(well.get(title, values[:0]), edges) for well in wells]
            summed = {"range": [edges[0], edges[-1]], "median": _number(float(np.median(values)))}
            histograms.append(
                {"title": title, "all": _counts(values, edges), "wells": own} | summed
            )
    return histograms


def _per_field(fields: Sequence[Assessed]) -> dict[str, np.ndarray]:
    done = [each for each in fields if each.field.labels]
    focus = np.array([each.quality.focus for each in done])
    return {
        "cells": np.array([each.cell_count for each in done], float),
        "focus": focus[np.isfinite(focus)],
    }


def _well(fields: Sequence[Assessed]) -> Data:
    row = summary.well_row(fields)
    plate, name = row.pop("plate"), row.pop("well")
    values = {title: _number(value) for title, value in row.items()}
    return {"plate": plate, "name": name, "position": plates.position(name), "values": values}


def _runs(fields: Sequence[Assessed]) -> list[Data]:
    """The different ways in which the fields were made."""
    records = (each.field.record for each in fields if each.field.record)
    runs = (
        {name: record.get(name) for name in ("version", "model", "options")} for record in records
    )
    return list({json.dumps(run): run for run in runs}.values())


def _data(folder: Path, assessed: Sequence[Assessed]) -> Data:
    fields = sorted(assessed, key=lambda each: not each.flags)
    wells = summary.by_well(fields)
    numbers = {key: number for number, key in enumerate(wells)}
    described = [_field(each, numbers.get(each.field.place[:2])) for each in fields]
    return {
        "title": folder.resolve().name,
        "runs": _runs(fields),
        "meanings": quality.FLAGS,
        "fields": [
            own | picture for own, picture in zip(described, _pictures(fields, folder), strict=True)
        ],
        "wells": list(map(_well, wells.values())),
        "perCell": _histograms(summary.pooled(fields), list(map(summary.pooled, wells.values()))),
        "perField": _histograms(_per_field(fields), list(map(_per_field, wells.values()))),
    }


def write_page(folder: Path, assessed: Sequence[Assessed]) -> Path:
    """Write the report on these fields into their folder, and return its path."""
    script, style, page = (
        (_PAGE / f"report.{kind}").read_text("utf-8") for kind in ("js", "css", "html")
    )
    data = json.dumps(_data(folder, assessed), separators=(",", ":"), allow_nan=False)
    parts = {"mark": MARK, "style": style, "script": script, "data": data.replace("<", "\\u003c")}
    parts["hash"] = _base64(hashlib.sha256(script.encode()).digest())
    path = batch_path(folder, "report.html")
    with writing(path) as partial:
        partial.write_text(re.sub(r"\{\{(\w+)\}\}", lambda name: parts[name[1]], page), "utf-8")
    return path


def report(results: PathLike) -> Path:
    """Write `report.html` anew in a folder of results, and return its path.

    It shows the folder's latest batch; or, if it has had none, every image with results there.
    The images themselves are not needed.

    Raises:
        InputError: if the folder holds no results, or a batch is writing to it.
    """
    fields = read_fields(results)
    with locks.locked(Path(results)):
        return write_page(Path(results), summary.assess(fields))
