"""From a file to its pixels and their axes, with no guess about their meaning."""

import contextlib
import logging
import math
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import tifffile
from PIL import ImageOps, JpegImagePlugin, PngImagePlugin

from jaxbind.errors import InputError
from jaxbind.io.files import check_size, reading

SUFFIXES = {".tif", ".tiff", ".btf", ".tf8", ".png", ".jpg", ".jpeg", ".npy"}
VENDOR_SUFFIXES = {".czi", ".nd2", ".lif", ".oib", ".oir", ".vsi", ".ims", ".dv", ".zvi", ".lsm"}
_CONVERT = (
    "open it in Fiji (Plugins > Bio-Formats) and save it as TIFF, or convert it with bfconvert"
)
READING = threading.Lock()
_MICRONS = {
    "nm": 1e-3,
    "µm": 1.0,
    "μm": 1.0,
    "um": 1.0,
    "\\u00B5m": 1.0,
    "micron": 1.0,
    "microns": 1.0,
}
_MICRONS |= {"micrometer": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


class Decoded(NamedTuple):
    """`axes` has a letter for each axis: Y, X, T, Z, C (channel), S (colour), Q (unknown)."""

    pixels: np.ndarray
    axes: str
    pixel_size: tuple[float, float] | None = None  # µm, down and right
    channel_names: tuple[str, ...] = ()
    palette: np.ndarray | None = None  # if the pixels are indices, one colour a row
    white_is_zero: bool = False
    alpha: bool = False  # whether the last of S is transparency
    lossy: bool = False
    z_step: float | None = None  # µm
    frame_interval: float | None = None  # seconds


def from_array(array: np.ndarray) -> Decoded:
    """An array says nothing of its axes: the last two are the plane, unless the last is short."""
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise InputError(f"holds values of type {array.dtype}, not real numbers")
    if array.ndim < 2 or array.size == 0:
        raise InputError(f"has shape {array.shape}; an image needs a height and a width")
    last = array.ndim > 2 and array.shape[-1] <= 4 < min(array.shape[-3:-1])
    return Decoded(array, ("YXS" if last else "YX").rjust(array.ndim, "Q"))


@contextlib.contextmanager
def _strict() -> Iterator[None]:
    """tifffile logs a truncated stack and returns the rest; here that is an error."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        damage = ("invalid page offset", "corrupted", "missing", "failed to r", "invalid offset")
        if any(sign in message for sign in damage) and "TiffTag" not in message:
            complaints.append(message.split("> ")[-1])
        return False

    with READING:  # the logger is one for all threads
        logging.getLogger("tifffile").addFilter(note)
        try:
            yield
        finally:
            logging.getLogger("tifffile").removeFilter(note)
    if complaints:
        raise InputError(f"the TIFF is damaged or incomplete ({complaints[0]})")


def _tiff_metadata(tiff: tifffile.TiffFile) -> tuple[tuple[float, float] | None, tuple[str, ...]]:
    size, names, page = (0.0, 0.0), (), tiff.series[0].keyframe
    if tiff.ome_metadata:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        if pixels is not None:
            size = tuple(
                float(pixels.get(f"PhysicalSize{axis}", 0))
                * _MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 0)
                for axis in "YX"
            )
            names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    elif "XResolution" in page.tags and min(page.resolution) > 0:
        # A resolution in inches is a printer's setting, not a calibration.
        unit = {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit, "")
        unit = (tiff.imagej_metadata or {}).get("unit", unit)
        size = tuple(_MICRONS.get(unit, 0) / value for value in page.resolution[::-1])
    return ((size[0], size[1]) if min(size) > 0 else None), names


def _tiff(path: Path) -> Decoded:
    with _strict(), tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.series[0].keyframe
        check_size((page.imagelength, page.imagewidth), series.nbytes)
        # Smaller series are previews or a pyramid; others of this size would be lost.
        others = [other for other in tiff.series[1:] if 2 * other.keyframe.size >= page.size]
        if others and (tiff.is_ome or any(other.shape != series.shape for other in others)):
            raise InputError(f"holds {len(others) + 1} separate images; save each as its own TIFF")
        check_size((1,), series.nbytes * (1 + len(others)))
        if page.compression == 1 and page.nbytes > 8 * tiff.filehandle.size:
            raise InputError(
                "the TIFF is damaged or incomplete (it is shorter than its header says)"
            )
        pixels, axes = series.asarray(), series.axes
        if others:
            pixels, axes = np.stack([pixels, *(other.asarray() for other in others)]), "I" + axes
        if pixels.dtype.kind not in "biuf":
            raise InputError(f"holds values of type {pixels.dtype}, not real numbers")
        if "Y" not in axes or "X" not in axes:
            raise InputError(f"has the axes {axes}, with no image plane")
        if series.kind == "shaped" and axes.endswith("QYX") and pixels.shape[-1] <= 4:
            axes = from_array(pixels).axes  # an array saved as it was, with its channels last
        axes = "".join(axis if axis in "YXTZCS" else "Q" for axis in axes)
        # ImageJ's palette is a look-up table for display: the stored values are the data.
        indexed = page.photometric == 3 and page.colormap is not None and not tiff.is_imagej
        return Decoded(
            pixels,
            axes,
            *_tiff_metadata(tiff),
            palette=np.asarray(page.colormap).T if indexed else None,
            white_is_zero=page.photometric == 0,
            alpha=page.photometric == 2 and any(page.extrasamples) and series.kind != "shaped",
        )


def _png(path: Path) -> Decoded:
    with PngImagePlugin.PngImageFile(path) as picture:
        check_size(picture.size[::-1], 8 * math.prod(picture.size))
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError("is an animated PNG; save the frames as a TIFF stack")
        picture.verify()
    data = path.read_bytes()
    depth, colour_type = struct.unpack("BB", data[24:26])
    alpha = colour_type in (4, 6)
    if depth == 16 and colour_type != 0:  # Pillow would cut these to 8 bits
        return Decoded(imagecodecs.png_decode(data), "YXS", alpha=alpha)
    with PngImagePlugin.PngImageFile(path) as picture:
        pixels, palette = np.asarray(picture), picture.getpalette()
        colours = np.reshape(palette, (-1, 3)) if palette and picture.mode == "P" else None
        return Decoded(pixels, "YXS"[: pixels.ndim], palette=colours, alpha=alpha)


def _jpeg(path: Path) -> Decoded:
    with JpegImagePlugin.JpegImageFile(path) as picture:
        check_size(picture.size[::-1], 4 * math.prod(picture.size))
        upright = ImageOps.exif_transpose(picture)
        pixels = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
    return Decoded(pixels, "YXS"[: pixels.ndim], lossy=True)


def _npy(path: Path) -> Decoded:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    claimed = from_array(np.broadcast_to(np.zeros((), dtype), shape))
    check_size([shape[claimed.axes.index(axis)] for axis in "YX"], claimed.pixels.nbytes)
    return claimed._replace(pixels=np.array(np.load(path, mmap_mode="r", allow_pickle=False)))


_SIGNATURES = {b"II": _tiff, b"MM": _tiff, b"\x89PNG": _png, b"\xff\xd8": _jpeg, b"\x93NUMPY": _npy}


def decode(path: Path) -> Decoded:
    """Read by the file's first bytes, whatever its name says."""
    with reading(path, "an image"):
        if path.suffix.lower() in VENDOR_SUFFIXES:
            raise InputError(f"{path.suffix[1:].upper()} files are not read; {_CONVERT}")
        with path.open("rb") as file:
            start = file.read(6)
        for signature, decoder in _SIGNATURES.items():
            if start.startswith(signature):
                decoded = decoder(path)
                if decoded.pixels.size == 0:
                    raise InputError("holds no pixels")
                return decoded
        raise InputError(f"is not a TIFF, PNG, JPEG or .npy file; {_CONVERT}")
