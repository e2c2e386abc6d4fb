"""Write label images, and know the files that jaxbind wrote."""

import contextlib
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from jaxtyping import Float, Integer

from jaxbind.io import geojson
from jaxbind.io.decoders.tiff import listening
from jaxbind.io.files import SIGNATURE, PathLike, writing
from jaxbind.io.images import Channels, Image

ANNOTATED = "annotated"  # begins the note of labels that were made with `jaxbind annotate`


def write_labels(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | Channels | None = None,
    note: str = "",
    *,
    z_step: float | None = None,
) -> None:
    """Write a TIFF with the axes and calibration of `like`: 16 bits, or 32 if the numbers need it.

    `note` goes into the Software tag. `z_step`, in pixels, is kept where no µm are known.
    """
    axes = "YX".rjust(labels.ndim, "Q") if like is None else like.axes
    size = None if like is None else like.pixel_size
    small = labels.min() >= 0 and labels.max() < 2**16
    imagej = small and axes in "TZYX TYX"
    metadata: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"metadata": metadata}
    if size is not None:
        per_unit = 1 if imagej else 1e4
        options["resolution"] = per_unit / size[1], per_unit / size[0]
        if imagej:
            metadata["unit"] = "um"
        else:
            options["resolutionunit"] = "centimeter"
    if like and like.z_step:
        metadata |= {"spacing": like.z_step, "zunit": "um"}
    elif z_step and size is None:
        metadata |= {"spacing": z_step, "unit": "pixel"}
    if like and like.frame_interval:
        metadata["finterval"] = like.frame_interval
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
    """Who wrote a TIFF, an archive or GeoJSON; None for what holds nobody's labels."""
    if not path.is_file():
        return None
    if path.suffix == ".geojson":
        with path.open(errors="replace") as file:
            return SIGNATURE * (file.read(len(geojson.OPENING)) == geojson.OPENING)
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment.decode(errors="replace")
    with listening(), contextlib.suppress(ValueError, IndexError), tifffile.TiffFile(path) as tiff:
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


def is_annotation(source: object) -> bool:
    """Whether it is a file of labels that mark by themselves what is background or unlabelled."""
    if not isinstance(source, str | os.PathLike) or not is_ours(Path(source)):
        return False
    return note_of(Path(source)).startswith(ANNOTATED)
