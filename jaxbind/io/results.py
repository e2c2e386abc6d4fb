"""Write label images, and know the files that jaxbind wrote."""

import contextlib
import json
import os
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from jaxtyping import Float, Integer
from numpy.typing import DTypeLike

from jaxbind.errors import InputError
from jaxbind.io import geojson, tables
from jaxbind.io.decoders.tiff import listening
from jaxbind.io.files import MARK, SIGNATURE, PathLike, writing
from jaxbind.io.images import Channels, Image

ANNOTATED = "annotated"  # begins the note of labels that were made with `jaxbind annotate`
TIFF, ZARR = ".tif", ".ome.zarr"  # the suffixes of labels
_RECORD_TAG = 65100  # among those that TIFF leaves for private use
_UNREADABLE = ValueError, IndexError, struct.error, tifffile.TiffFileError
_MARK_WITHIN = 1024  # bytes from a file's start; a GIF's palette comes first

Record = dict[str, Any]


class Header(NamedTuple):
    """What a labels file says beside its pixels. The releases up to 0.2 wrote no record."""

    software: str
    record: Record
    shape: tuple[int, ...]  # of a plane

    @property
    def note(self) -> str:
        return self.software.removeprefix(SIGNATURE).strip()


def as_json(record: Record, indent: int | None = None) -> str:
    """Options may have been given as NumPy's numbers, arrays or any sequence."""
    return json.dumps(record, indent=indent, default=lambda value: np.asarray(value).tolist())


def software_of(note: str) -> str:
    return f"{SIGNATURE} {note}".strip()


def record_tag(record: Record) -> tuple[Any, ...]:
    """As tifffile takes it."""
    return _RECORD_TAG, "s", 0, as_json(record), True


def whole_numbers(labels: np.ndarray, name: str = "labels") -> Integer[np.ndarray, "..."]:
    """With a type of integers, and the same values."""
    if labels.dtype.kind in "iu":
        return labels
    if not (np.abs(labels) < 2**63).all() or (labels % 1).any():
        raise InputError(f"the {name} must be whole numbers")
    return labels.astype(np.int64)


def _narrowest(labels: np.ndarray) -> np.ndarray:
    low, high = int(labels.min()), int(labels.max())
    kinds = np.uint16, np.int32, np.uint32, np.int64, np.uint64
    return labels.astype(
        next(k for k in kinds if np.iinfo(k).min <= low <= high <= np.iinfo(k).max)
    )


def write_labels(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | Channels | None = None,
    note: str = "",
    *,
    z_step: float | None = None,
    record: Record | None = None,
) -> None:
    """Write a TIFF with the axes and calibration of `like`: 16 bits, or more if numbers need it.

    `note` goes into the Software tag, and `record`, as JSON, into a private one. `z_step`, in
    pixels, is kept where no µm are known.
    """
    labels = _narrowest(whole_numbers(labels))
    write_planes(path, labels, labels.shape, labels.dtype, like, note, z_step=z_step, record=record)


def write_planes(
    path: PathLike,
    planes: Iterator[np.ndarray] | np.ndarray,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    like: Image | Channels | None,
    note: str = "",
    *,
    z_step: float | None = None,
    record: Record | None = None,
) -> None:
    """`write_labels` for a stack that may come a plane at a time, in this `shape` and `dtype`."""
    axes = "YX".rjust(len(shape), "Q") if like is None else like.axes
    size = None if like is None else like.pixel_size
    if len(axes) != len(shape):
        raise InputError(f"the labels have {len(shape)} axes, but their image has {axes}")
    imagej = np.dtype(dtype) == np.uint16 and axes in "TZYX TYX"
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
    if record:
        options["extratags"] = [record_tag(record)]
    with writing(path) as partial:
        tifffile.imwrite(
            partial,
            planes,
            shape=shape,
            dtype=dtype,
            imagej=bool(imagej),
            photometric="minisblack",
            compression="zlib",
            compressionargs={"level": 1},  # twice as fast, and labels are small at any level
            software=software_of(note),
            **options,
        )


def write_strengths(path: PathLike, values: Float[np.ndarray, "h w"]) -> None:
    """Write a 32-bit floating-point TIFF."""
    with writing(path) as partial:
        tifffile.imwrite(partial, np.float32(values), compression="zlib", software=SIGNATURE)


def _zarr_header(path: Path) -> Header | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        own = json.loads((path / ".zattrs").read_bytes())[SIGNATURE]
        shape = json.loads((path / "0" / ".zarray").read_bytes())["shape"]
        return Header(own["software"], own["record"], tuple(shape[-2:]))
    return None


def header_of(path: Path) -> Header | None:
    """None if there is no such TIFF, nor an OME-Zarr of ours."""
    if path.is_dir():
        return _zarr_header(path)
    if not path.is_file():
        return None
    with listening(), contextlib.suppress(*_UNREADABLE), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        text = page.tags.valueof(_RECORD_TAG) if page.software.startswith(SIGNATURE) else None
        return Header(page.software, json.loads(text) if text else {}, page.shape)
    return None


def _software(path: Path) -> str | None:
    """Who wrote a TIFF, an archive or GeoJSON; None for what holds nobody's labels."""
    if path.is_dir():
        return header.software if (header := _zarr_header(path)) else None
    if not path.is_file():
        return None
    if path.suffix == ".geojson":
        with path.open(errors="replace") as file:
            return SIGNATURE * (file.read(len(geojson.OPENING)) == geojson.OPENING)
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment.decode(errors="replace")
    header = header_of(path)
    return header.software if header else None


def is_ours(path: Path) -> bool:
    """Whether jaxbind wrote these labels or regions."""
    with contextlib.suppress(OSError):
        return (_software(path) or "").startswith(SIGNATURE)
    return False


def is_foreign(path: Path) -> bool:
    """Whether a file may be someone's work: it holds something, and does not show that it is ours.

    A TIFF or an archive that is too damaged to open is no one's.
    """
    if path.is_dir() and path.name.endswith(ZARR):
        return any(path.iterdir()) and not is_ours(path)
    if not path.is_file() or not path.stat().st_size:
        return False
    if path.suffix == ".csv":
        return not tables.is_ours(path)
    if path.suffix in (".tif", ".zip", ".geojson"):
        software = _software(path)
        return software is not None and not software.startswith(SIGNATURE)
    with path.open("rb") as file:
        return MARK.encode() not in file.read(_MARK_WITHIN)


def note_of(path: Path) -> str:
    """The note that `write_labels` was given."""
    header = header_of(path)
    return header.note if header else ""


def is_annotation(source: object) -> bool:
    """Whether it is a file of labels that mark by themselves what is background or unlabelled."""
    if not isinstance(source, str | os.PathLike) or not is_ours(Path(source)):
        return False
    return note_of(Path(source)).startswith(ANNOTATED)
