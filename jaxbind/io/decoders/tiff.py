"""TIFF, with the series of ImageJ, OME and Micro-Manager."""

import contextlib
import functools
import logging
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPageSeries

from jaxbind.errors import InputError
from jaxbind.io.decoders import calibration, claims, colours, ome
from jaxbind.io.decoders.contents import (
    Decoded,
    Pyramid,
    Scene,
    Window,
    check_claim,
    check_is_image,
    guess_axes,
    library,
    telling,
    upright,
)
from jaxbind.io.files import check_size, note

_READING = threading.RLock()  # the logger is one for all threads
_DAMAGE = "invalid page offset", "corrupted", "missing", "failed to r", "invalid offset"
_LETTERS = {axis: axis for axis in "YXTZCS"} | dict.fromkeys("PRMJK", "P")  # tiles and positions
_EXPANSIONS = {
    COMPRESSION.NONE: claims.RAW,
    COMPRESSION.LZW: claims.LZW,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.DEFLATE: claims.DEFLATE,
    COMPRESSION.ADOBE_DEFLATE: claims.DEFLATE,
}
_MICRO_MANAGER_AXES = "Channels", "Slices", "Positions", "Frames"
_MOST_PLANNED = 2**24  # planes; a run that was stopped holds fewer than it claims
_LARGEST_STRIP = 2**26  # values; a part of a packed strip costs as much as all of it
_SLIDE_KINDS = "svs", "ndpi", "qpi", "scn", "bif", "philips"
_SLIDE_EXTRAS = "Thumbnail", "Label", "Macro", "Overview", "Map", "Probability"


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Keep tifffile's log quiet, and collect what it says of damage."""
    complaints: list[str] = []

    def hear(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        harmless = "TiffTag" in message or "MMStack series is missing files" in message
        if any(sign in message for sign in _DAMAGE) and not harmless:
            complaints.append(message.split("> ")[-1])
        return False

    with _READING:
        logging.getLogger("tifffile").addFilter(hear)
        try:
            yield complaints
        finally:
            logging.getLogger("tifffile").removeFilter(hear)


@contextlib.contextmanager
def _strict() -> Iterator[None]:
    """tifffile logs a truncated stack and returns the rest; here that is an error."""
    with listening() as complaints:
        yield
    if complaints:
        raise InputError(f"the TIFF is damaged or incomplete ({complaints[0]})")


def _is_cut(series: TiffPageSeries) -> bool:
    """tifffile fills in with zeros what a cut strip lacks, unless it reads all in one piece."""
    first = series.keyframe
    if first.is_final:
        return first.nbytes > first.parent.filehandle.size
    return any(
        start + length > page.parent.filehandle.size
        for page in series.pages
        if page is not None
        for start, length in zip(page.dataoffsets, page.databytecounts, strict=False)
    )


def _check_held(series: TiffPageSeries) -> None:
    """Tiles that were left empty take no bytes, and nor do planes that were never taken."""
    if _is_cut(series):
        raise InputError("the TIFF is damaged or incomplete (it is shorter than its header says)")
    first = series.keyframe
    pages = [first] if series.dataoffset else [page for page in series.pages if page is not None]
    lengths = [length for page in pages for length in page.databytecounts]
    filled = np.mean(np.array(lengths) > 0) if any(lengths) else 1
    stored = series.size if series.dataoffset else len(pages) * first.size
    files = {page.parent for page in pages}
    held = sum(file.filehandle.size for file in files)
    bits = np.mean(first.bitspersample) / (2 if first.is_subsampled else 1)
    expansion = _EXPANSIONS.get(first.compression, claims.ANY)  # type: ignore[call-overload]
    claims.check_held(float(filled * stored * bits / 8), held, expansion)


def _axes(series: TiffPageSeries, count: int = 1) -> str:
    """Of the series, or of a stack of `count` like it."""
    axes, shape = series.axes, series.shape
    if count > 1:
        axes, shape = "I" + axes, (count, *shape)
    if series.kind == "shaped" and axes.endswith("QYX") and shape[-1] <= 4:
        axes = guess_axes(shape)  # an array saved as it was, with its channels last
    return "".join(_LETTERS.get(axis, "Q") for axis in axes)


def _pixels(stack: Sequence[TiffPageSeries]) -> np.ndarray:
    series, page = stack[0], stack[0].keyframe
    check_size((page.imagelength, page.imagewidth), len(stack) * series.nbytes)
    check_claim(series.shape, series.axes, series.dtype)
    for each in stack:
        _check_held(each)
    arrays = [each.asarray() for each in stack]
    return np.stack(arrays) if len(arrays) > 1 else arrays[0]


def _in_colour(
    pixels: np.ndarray, axes: str, series: TiffPageSeries, known: dict[str, Any]
) -> Decoded:
    page = series.keyframe
    # In a microscopist's file a palette is a look-up table for display, and the values are data.
    looked_up = page.parent.is_imagej
    indexed = page.photometric == PHOTOMETRIC.PALETTE and not (looked_up or series.kind == "ome")
    extra = any(page.extrasamples) and series.kind != "shaped"
    decoded = Decoded(
        pixels,
        axes,
        **known,
        palette=page.colormap.T if indexed and page.colormap is not None else None,
        white_is_zero=page.photometric == PHOTOMETRIC.MINISWHITE and not looked_up,
        alpha=extra and page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.MINISBLACK),
    )
    return colours.as_rgb(decoded, page)


def _orientation(series: TiffPageSeries) -> int:
    return int(series.keyframe.tags.valueof("Orientation", 1))


def _read(
    path: Path, stack: Sequence[TiffPageSeries], known: dict[str, Any], notes: Sequence[str]
) -> Decoded:
    """Series of one shape, as a stack if there are several."""
    series, orientation = stack[0], _orientation(stack[0])
    with _strict():
        pixels = _pixels(stack)
    for text in notes:
        note(path, text)
    if 1 < orientation <= 8:
        note(path, "turned upright by its orientation tag; ImageJ would show it unturned")
    return upright(_in_colour(pixels, _axes(series, len(stack)), series, known), orientation)


def _lazy(series: TiffPageSeries, level: int) -> Any:
    """An array that reads only what is taken from it."""
    own = series.levels[level]
    if own.dataoffset is None:
        return library("zarr", "Large TIFF").open(series.aszarr(level=level), mode="r")
    file = own.keyframe.parent
    dtype = np.dtype(own.dtype).newbyteorder(file.byteorder)
    return np.memmap(file.filehandle.path, dtype, "r", own.dataoffset, own.shape)


def _pyramid(
    path: Path, stack: Sequence[TiffPageSeries], known: dict[str, Any], notes: Sequence[str]
) -> Pyramid | None:
    series = stack[0]
    has_parts = math.prod(series.keyframe.chunks) <= _LARGEST_STRIP or series.dataoffset
    if len(stack) > 1 or 1 < _orientation(series) <= 8 or not has_parts:
        return None

    def read(level: int, window: Window) -> Decoded:
        with _strict():
            pixels = np.array(_lazy(series, level)[window])
        return _in_colour(pixels, _axes(series), series.levels[level], known)

    def check() -> None:
        check_is_image(series.axes, series.dtype)
        with _strict():
            for level in series.levels:
                _check_held(level)
        for text in notes:
            note(path, text)

    return Pyramid([level.shape for level in series.levels], _axes(series), read, check)


def _scene(
    files: tuple[Path, ...],
    name: str,
    stack: Sequence[TiffPageSeries],
    known: dict[str, Any],
    notes: Sequence[str] = (),
    others: frozenset[Path] = frozenset(),
) -> Scene:
    read = functools.partial(_read, files[0], stack, known, notes)
    pyramid = functools.partial(_pyramid, files[0], stack, known, notes)
    return Scene(files[0], read, name, files, others, pyramid)


def _files(series: TiffPageSeries, path: Path) -> tuple[Path, ...]:
    """Micro-Manager spreads one series over several files."""
    if not series.is_multifile:
        return (path,)
    with listening():
        names = {page.parent.filename for page in series.pages if page is not None}
    return tuple(path.parent / name for name in sorted(names))


def _images(tiff: TiffFile) -> list[TiffPageSeries]:
    """The file's series, without a slide scanner's photographs of the slide and its label."""
    if tiff.is_mmstack:
        summary = (tiff.micromanager_metadata or {}).get("Summary", {})
        planned = math.prod(int(summary.get(axis, 1)) for axis in _MICRO_MANAGER_AXES)
        if planned > _MOST_PLANNED:
            raise InputError(f"claims {planned:,} planes; the limit is {_MOST_PLANNED:,}")
    found = list(tiff.series)
    scans = [s for s in found if s.kind not in _SLIDE_KINDS or s.name not in _SLIDE_EXTRAS]
    return scans or found


def _plain_scenes(path: Path, tiff: TiffFile, notes: Sequence[str] = ()) -> list[Scene]:
    """Series of one shape are a stack. Much smaller ones are previews."""
    with _strict():
        found = _images(tiff)
        largest = max(series.keyframe.size for series in found)
        kept = [series for series in found if 2 * series.keyframe.size >= largest]
        smaller = [level for series in found for level in series.levels if level not in kept]
        known = calibration.of(tiff, kept[0].keyframe) | ome.unplaced(tiff.ome_metadata)
    if unmarked := [series for series in smaller if not series.keyframe.is_reduced]:
        notes = [*notes, f"left out {len(unmarked)} smaller images in it, taken for previews"]
    alike = all(series.shape == kept[0].shape for series in kept)
    stacks, scenes = [kept] if alike else [[series] for series in kept], []
    for stack, name in zip(stacks, telling([""] * len(stacks)), strict=True):
        scenes.append(_scene(_files(stack[0], path), name, stack, known, notes))
    return scenes


def _check_present(files: Iterable[Path]) -> None:
    for file in files:
        if not file.exists():
            raise InputError(f"its series is incomplete: {file.name} is missing, or was renamed")


def _ome_scenes(path: Path, xml: str, opened: contextlib.ExitStack) -> list[Scene]:
    """The images that have planes in this file; none if the XML places no planes."""
    with listening():
        description = ome.describe(path, xml)
    if not description.images:
        return []
    _check_present(file for image in description.images for file in description.files[image])
    for image in description.images:
        held = sum(file.stat().st_size for file in description.files[image])
        claims.check_count(ome.planes(image), "planes", held)
    with _strict():
        tiff = TiffFile(path, omexml=description.xml, is_mmstack=False, is_shaped=False)
        found = list(opened.enter_context(tiff).series)  # which tifffile parses only now
    if [series.kind for series in found] != ["ome"] * len(description.images):
        raise InputError("the TIFF is damaged or incomplete (its OME-XML does not fit its pages)")
    scenes = []
    for series, image in zip(found, description.images, strict=True):
        files, name = description.files[image], description.names[image]
        known = ome.calibration(image)
        scenes.append(_scene(files, name, [series], known, others=description.others))
    return scenes


def _open(path: Path) -> TiffFile:
    """tifffile expects 64-bit offsets in any `.ndpi`, though a converter may keep that suffix."""
    with path.open("rb") as file:
        wide_offset = int.from_bytes(file.read(12)[4:], "little")
    is_plain = path.suffix.lower() == ".ndpi" and wide_offset >= path.stat().st_size
    return TiffFile(path, is_ndpi=False) if is_plain else TiffFile(path)


def scenes(path: Path, opened: contextlib.ExitStack) -> list[Scene]:
    with _strict():
        tiff = opened.enter_context(_open(path))
        xml = tiff.ome_metadata
    if not xml:
        return _plain_scenes(path, tiff)
    try:
        return _ome_scenes(path, xml, opened) or _plain_scenes(path, tiff)
    except FileNotFoundError as error:
        cause = f"is in {Path(error.filename).name}, which is missing"
    except ParseError:
        cause = "cannot be read"
    except InputError:
        if not tiff.is_mmstack:  # which has an index of its own
            raise
        cause = "does not fit its pages"
    return _plain_scenes(path, tiff, [f"its OME-XML {cause}, so it is read without"])


def companion_scenes(path: Path, opened: contextlib.ExitStack) -> list[Scene]:
    """Every image that a `.companion.ome` describes."""
    held = [ome.files_of(image, path) for image in ome.root_of(path).iterfind("{*}Image")]
    found = []
    for first in dict.fromkeys(files[0] for files in held if files):
        _check_present([first])
        found += [scene for scene in scenes(first, opened) if scene.path == first]
    return found
