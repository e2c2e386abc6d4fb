"""Write label images and tables of cells."""

import contextlib
import csv
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from jaxtyping import Float, Integer

from jaxbind.io.decoders import READING
from jaxbind.io.files import SIGNATURE, PathLike, writing
from jaxbind.io.images import Image

_AXIS_NAMES = {"T": "time", "Z": "depth"}


def write_labels(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | None = None,
    note: str = "",
) -> None:
    """Write a TIFF with the axes and pixel size of `like`: 16 bits, or 32 if the numbers need it.

    `note` goes into the Software tag.
    """
    axes = "YX".rjust(labels.ndim, "Q") if like is None else like.axes
    size = None if like is None else like.pixel_size
    small = labels.min() >= 0 and labels.max() < 2**16
    imagej = small and axes in "TZYX TYX"
    options: dict[str, Any] = {"metadata": {"axes": axes}}
    if size is not None:
        per_unit = 1 if imagej else 1e4
        options["resolution"] = per_unit / size[1], per_unit / size[0]
        options |= {"metadata": {"axes": axes, "unit": "um"}} if imagej else {"resolutionunit": 3}
    with writing(path) as partial:
        tifffile.imwrite(
            partial,
            labels.astype(np.uint16 if small else np.int32),
            imagej=bool(imagej),
            photometric="minisblack",
            compression="zlib",
            software=f"{SIGNATURE} {note}".strip(),
            **options,
        )


def write_strengths(path: PathLike, values: Float[np.ndarray, "h w"]) -> None:
    """Write a 32-bit floating-point TIFF."""
    with writing(path) as partial:
        tifffile.imwrite(partial, np.float32(values), compression="zlib", software=SIGNATURE)


def _software(path: Path) -> str | None:
    """Who wrote a TIFF or a zip archive; None if it is neither, and so holds nobody's labels."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment.decode(errors="replace")
    with READING, contextlib.suppress(ValueError, IndexError), tifffile.TiffFile(path) as tiff:
        return tiff.pages.first.software
    return None


def is_ours(path: Path) -> bool:
    """Whether jaxbind wrote these labels or regions."""
    with contextlib.suppress(OSError):
        return (_software(path) or "").startswith(SIGNATURE)
    return False


def is_foreign(path: Path) -> bool:
    """Whether a file holds labels or regions from somewhere else, which may be a day's work."""
    software = _software(path)
    return software is not None and not software.startswith(SIGNATURE)


def note_of(path: Path) -> str:
    """The note that `write_labels` was given."""
    return (_software(path) or "").removeprefix(SIGNATURE).strip()


def _as_text(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return (
        "'" + text
        if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in "\t\r" and text
        else text
    )


def write_table(
    path: PathLike, labels: Integer[np.ndarray, "*stack h w"], image: Image, name: str
) -> None:
    """Write a CSV with a row for each cell: its area, centre and mean intensity in `image`."""
    stack = [_AXIS_NAMES.get(axis, f"axis{i}") for i, axis in enumerate(image.axes[:-2])]
    header = ["image", *stack, "label", "area_px", "centre_y_px", "centre_x_px", "mean_intensity"]
    if image.pixel_size:
        header += ["area_um2", "centre_y_um", "centre_x_um"]
    # The byte-order mark makes Excel read accents rightly; it is left out where there are none.
    encoding = "utf-8" if name.isascii() else "utf-8-sig"
    with (
        writing(path) as partial,
        partial.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow(header)
        for index in np.ndindex(labels.shape[:-2]):
            y, x = np.nonzero(labels[index] > 0)
            cell, values = labels[index][y, x], image.pixels[index][y, x].astype(float)
            numbers, finite = np.unique(cell), np.isfinite(values)
            area, down, right, light, lit = (
                np.bincount(cell, weights)[numbers]
                for weights in (None, y, x, np.where(finite, values, 0), finite)
            )
            columns = [down / area, right / area, light / np.where(lit > 0, lit, np.nan)]
            if image.pixel_size:
                height, width = image.pixel_size
                columns += [area * height * width, columns[0] * height, columns[1] * width]
            for number, size, *figures in zip(numbers, area, *columns, strict=True):
                table.writerow(
                    [_as_text(name), *index, number, size, *(f"{v:.7g}" for v in figures)]
                )
