"""Labels as a pyramid of tiles: written as OME-Zarr, a block at a time, and copied to OME-TIFF.

The Zarr's chunks are packed as a TIFF's tiles are, so the copy unpacks nothing. Its version is
0.4, which the most programs read.
"""

import itertools
import json
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from jaxtyping import Integer

from jaxbind.errors import InputError
from jaxbind.io.decoders.contents import Window, library
from jaxbind.io.files import SIGNATURE, writing
from jaxbind.io.images import Channels
from jaxbind.io.results import Record, as_json, record_tag, software_of, write_labels

TILE = 512  # px
_UNITS = {"T": "second", "Z": "micrometer", "Y": "micrometer", "X": "micrometer"}


def _level_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Each has half the rows and columns of the one before, down to a single tile."""
    shapes = [shape]
    while max(shapes[-1][-2:]) > TILE:
        shapes.append((*shape[:-2], *(-(-size // 2) for size in shapes[-1][-2:])))
    return shapes


def axes_of(like: Channels) -> str:
    """OME has no unnamed axes: one is taken for depth, or else for time."""
    if len(like.axes) > 4:
        raise InputError(f"OME has time and depth, not {len(like.axes) - 2} stack axes")
    unused = [axis for axis in "TZ" if axis not in like.axes]
    return "".join([unused.pop() if axis == "Q" else axis for axis in like.axes[::-1]][::-1])


def _steps(like: Channels) -> list[float | None]:
    """Along each axis, in seconds and µm."""
    height, width = like.pixel_size or (None, None)
    known = {"T": like.frame_interval, "Z": like.z_step, "Y": height, "X": width}
    return [known[axis] for axis in axes_of(like)]


def _multiscale(like: Channels, levels: int) -> dict[str, Any]:
    axes, datasets = [], []
    for axis, step in zip(axes_of(like), _steps(like), strict=True):
        unit = {"unit": _UNITS[axis]} if step else {}
        axes.append({"name": axis.lower(), "type": "time" if axis == "T" else "space"} | unit)
    *stack, height, width = (step or 1.0 for step in _steps(like))
    for level in range(levels):
        scale = {"type": "scale", "scale": [*stack, height * 2**level, width * 2**level]}
        datasets.append({"path": str(level), "coordinateTransformations": [scale]})
    return {"version": "0.4", "axes": axes, "datasets": datasets}


def _zarr() -> Any:
    return library("zarr", "OME-Zarr")


def create(path: Path, like: Channels, largest: int) -> list[tuple[int, ...]]:
    """An OME-Zarr of background, for numbers up to the `largest`. Returns its levels' shapes."""
    shapes = _level_shapes(like.shape)
    attributes = {
        "multiscales": [_multiscale(like, len(shapes))],
        "image-label": {"version": "0.4"},
    }
    group = _zarr().create_group(path, overwrite=True, zarr_format=2, attributes=attributes)
    for level, shape in enumerate(shapes):
        group.create_array(
            str(level),
            shape=shape,
            dtype="<u2" if largest < 2**16 else "<i4",
            chunks=(*[1] * len(shape[:-2]), TILE, TILE),
            compressors={"id": "zlib", "level": 1},
            chunk_key_encoding={"name": "v2", "separator": "/"},
            fill_value=0,
        )
    return shapes


def level_of(path: Path, level: int, mode: str = "r") -> Any:
    """As an array that reads only what is taken from it."""
    return _zarr().open_array(path / str(level), mode=mode, zarr_format=2)


def read_labels(path: Path) -> Integer[np.ndarray, "*stack h w"]:
    """All that `save` wrote, in either format."""
    return level_of(path, 0)[...] if path.is_dir() else tifffile.imread(path)


def shape_of(path: Path) -> tuple[int, ...]:
    """Of what `read_labels` would give."""
    if path.is_dir():
        return level_of(path, 0).shape
    with tifffile.TiffFile(path) as tiff:
        return tiff.series[0].shape


def write(path: Path, window: Window, labels: Integer[np.ndarray, "*stack h w"]) -> None:
    """At full size. Windows that are written at the same time must share no tile."""
    level_of(path, 0, "r+")[window] = labels


def reduce(path: Path, level: int, window: Window) -> None:
    """Fill a window of a level from the one before."""
    doubled = (slice(2 * side.start, 2 * side.stop) for side in window[-2:])
    finer = level_of(path, level - 1)[*window[:-2], *doubled]
    if finer.any():
        level_of(path, level, "r+")[window] = finer[..., ::2, ::2]


def _write_whole(path: Path, labels: Integer[np.ndarray, "*stack h w"], like: Channels) -> None:
    """All levels, of labels that are in memory."""
    for level, _ in enumerate(create(path, like, int(labels.max()))):
        level_of(path, level, "r+")[...] = labels[..., :: 2**level, :: 2**level]


def _sign(path: Path, note: str, record: Record | None) -> None:
    """Give the OME-Zarr what `results.write_labels` gives a TIFF."""
    own = {"software": software_of(note), "record": json.loads(as_json(record or {}))}
    _zarr().open_group(path, mode="r+", zarr_format=2).attrs[SIGNATURE] = own


def _packed_tiles(path: Path, level: int) -> Iterator[bytes]:
    """Zarr stores no tile that is all background."""
    array = level_of(path, level)
    background = zlib.compress(bytes(TILE**2 * array.dtype.itemsize))
    for place in itertools.product(*map(range, array.cdata_shape)):
        chunk = path.joinpath(str(level), *map(str, place))
        yield chunk.read_bytes() if chunk.exists() else background


def _ome_metadata(like: Channels) -> dict[str, Any]:
    titles = {axis: f"PhysicalSize{axis}" for axis in "ZYX"} | {"T": "TimeIncrement"}
    steps = zip(axes_of(like), _steps(like), strict=True)
    return {"axes": axes_of(like)} | {titles[axis]: step for axis, step in steps if step}


def _copy_to_tiff(path: Path, tiff: Path, like: Channels, note: str, record: Record | None) -> None:
    shapes, dtype = _level_shapes(like.shape), level_of(path, 0).dtype
    first = {
        "subifds": len(shapes) - 1,
        "metadata": _ome_metadata(like),
        "software": software_of(note),
        "extratags": [record_tag(record)] if record else [],
    }
    is_big = math.prod(like.shape) * dtype.itemsize > 2**31
    with (
        writing(tiff) as partial,
        tifffile.TiffWriter(partial, bigtiff=is_big, byteorder="<", ome=True) as writer,
    ):
        for level, shape in enumerate(shapes):
            writer.write(
                _packed_tiles(path, level),
                shape=shape,
                dtype=dtype,
                tile=(TILE, TILE),
                compression="zlib",
                photometric="minisblack",
                **({"subfiletype": 1, "metadata": None} if level else first),
            )


def save(
    path: Path,
    labels: Integer[np.ndarray, "*stack h w"] | Path,
    like: Channels | None,
    note: str = "",
    *,
    zarr: bool,
    z_step: float | None = None,
    record: Record | None = None,
) -> None:
    """`results.write_labels`, also as OME-Zarr; and for labels that are in a pyramid from
    `create`, which is used up."""
    if isinstance(labels, np.ndarray) and not zarr:
        write_labels(path, labels, like, note, z_step=z_step, record=record)
        return
    assert like is not None
    if isinstance(labels, np.ndarray):
        _write_whole(path, labels, like)
    elif zarr:
        os.replace(labels, path)
    else:
        _copy_to_tiff(labels, path, like, note, record)
    if zarr:
        _sign(path, note, record)
