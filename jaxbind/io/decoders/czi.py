"""Zeiss CZI, put together from the tiles that czifile reads."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.decoders import claims
from jaxbind.io.decoders.contents import (
    Decoded,
    Scene,
    both,
    check_claim,
    library,
    microns,
    seconds,
    telling,
    timing,
)

_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_SPLIT_BYTES = b"\x03\x01\x01"  # the header which says that low bytes come before all high ones


class _Tile(NamedTuple):
    """A block of pixels. Its axes are the file's, with S for colour and without the scene's."""

    scene: int
    layer: int  # higher tiles cover lower ones
    start: dict[str, int]
    shape: dict[str, int]
    reduced: bool
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    @property
    def plane(self) -> tuple[int, ...]:
        return tuple(start for axis, start in self.start.items() if axis not in "YX")


def _unpack_2019(entry: Any) -> np.ndarray:
    """That czifile does not know Zstandard, with which ZEN now compresses."""
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return entry.data_segment().data(resize=False)
    data, dtype = entry.data_segment().data(raw=True), np.dtype(entry.dtype).base
    header = data[: data[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    size = int(np.prod(entry.stored_shape)) * dtype.itemsize
    values = np.frombuffer(imagecodecs.zstd_decode(data[len(header) :], out=size), np.uint8)
    if header == _SPLIT_BYTES:
        values = values.reshape(2, -1).T.ravel()
    values = values.view(dtype).reshape(entry.stored_shape)
    return values[..., [2, 1, 0, 3][: values.shape[-1]]] if values.shape[-1] > 1 else values


def _tile_2019(entry: Any) -> _Tile:
    """From the last czifile for Python 3.11, which counts the scene among the axes."""
    start, shape = (dict(zip(entry.axes, each, strict=True)) for each in (entry.start, entry.shape))
    scene, squeezed = start.pop("S", 0), (entry.axes.index("S"),) if shape.pop("S", 0) else ()
    start["S"], shape["S"] = start.pop("0"), shape.pop("0")
    reduced, dtype = entry.shape != entry.stored_shape, np.dtype(entry.dtype).base

    def read() -> np.ndarray:
        return _unpack_2019(entry).squeeze(squeezed)

    return _Tile(scene, entry.mosaic_index or 0, start, shape, reduced, dtype, read)


def _tile(entry: Any, czi: Any) -> _Tile:
    if entry.file_part:
        raise InputError("its pixels are spread over several files; save it from ZEN as one")
    if not hasattr(entry, "dims"):
        return _tile_2019(entry)
    start, shape = (dict(zip(entry.dims, each, strict=True)) for each in (entry.start, entry.shape))
    scene, dtype = max(entry.scene_index, 0), entry.pixel_type.dtype

    def read() -> np.ndarray:
        return entry.read_segment_data(czi).data()

    return _Tile(scene, entry.mosaic_index, start, shape, entry.is_pyramid, dtype, read)


def _at_full_size(tile: _Tile) -> np.ndarray:
    """A fast scan stores fewer lines than it covers."""
    pixels = tile.read()
    for axis, size in enumerate(tile.shape.values()):
        if pixels.shape[axis] != size:
            pixels = pixels.take(np.arange(size) * pixels.shape[axis] // size, axis)
    return pixels


def _read(tiles: list[_Tile], known: dict[str, Any], held: int) -> Decoded:
    whole = {tile.plane for tile in tiles if not tile.reduced}
    tiles = [tile for tile in tiles if not (tile.reduced and tile.plane in whole)]  # a pyramid
    names = list(tiles[0].shape)
    starts = np.array([[tile.start[axis] for axis in names] for tile in tiles])
    ends = starts + np.array([[tile.shape[axis] for axis in names] for tile in tiles])
    origin, axes = starts.min(0), "".join(axis if axis in "YXTZCS" else "P" for axis in names)
    shape, dtype = (ends.max(0) - origin).tolist(), np.result_type(*{t.dtype for t in tiles})
    check_claim(shape, axes, dtype)
    claims.check_held(math.prod(shape) * dtype.itemsize, held, claims.ANY)
    pixels = np.zeros(shape, dtype)
    for index in np.argsort([tile.layer for tile in tiles], kind="stable"):
        box = tuple(map(slice, starts[index] - origin, ends[index] - origin))
        pixels[box] = _at_full_size(tiles[index])
    if "C" in names:  # a scene may lack the first channels
        known = known | {"channel_names": known["channel_names"][origin[names.index("C")] :]}
    return Decoded(pixels, axes, **known, alpha=shape[-1] == 4)


def _times(czi: Any) -> list[float]:
    for attachment in czi.attachments() if czi.header.attachment_directory_position else ():
        if attachment.attachment_entry.name == "TimeStamps":
            return list(map(float, attachment.data()))
    return []


def scenes(path: Path, opened: contextlib.ExitStack) -> list[Scene]:
    czi = opened.enter_context(library("czifile", "CZI").CziFile(str(path)))
    header, size = czi.header, path.stat().st_size
    if not 0 < header.directory_position < size or header.metadata_position >= size:
        raise InputError("the CZI is incomplete (it ends before its directory or its metadata)")
    root = ElementTree.fromstring(czi.metadata() or "<None/>")
    dimensions = next(root.iterfind("Metadata/Information/Image/Dimensions"), root)
    depth, down, right = (
        microns(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "ZYX"
    )
    known = {
        "pixel_size": both(down, right),
        "z_step": depth,
        **timing(_times(czi), seconds(dimensions.findtext("T/Positions/Interval/Increment"), "s")),
        "channel_names": tuple(c.get("Name", "") for c in dimensions.iterfind("Channels/Channel")),
    }
    names = {s.get("Index"): s.get("Name", "") for s in dimensions.iterfind("S/Scenes/Scene")}
    tiles = defaultdict(list)
    for entry in czi.subblock_directory:
        if not entry.pyramid_type:
            tile = _tile(entry, czi)
            tiles[tile.scene].append(tile)
    told = telling([names.get(str(index), "") for index in sorted(tiles)])
    return [
        Scene(path, functools.partial(_read, tiles[index], known, size), name)
        for index, name in zip(sorted(tiles), told, strict=True)
    ]
