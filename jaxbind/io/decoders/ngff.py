"""OME-Zarr, read with zarr: an image, a well, a plate, or a converted file's series."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.decoders import claims
from jaxbind.io.decoders.contents import (
    Decoded,
    Pyramid,
    Scene,
    Window,
    both,
    check_claim,
    guess_axes,
    library,
    microns,
    seconds,
    telling,
)

_MARKS = ".zgroup", ".zarray", "zarr.json"
_BY_TYPE = {"channel": "C", "time": "T"}


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / mark).exists() for mark in _MARKS)


def _attributes(group: Any) -> dict[str, Any]:
    """From version 0.5 on they lie under one key."""
    return group.attrs.get("ome") or dict(group.attrs)


def _check_held(array: Any) -> None:
    """Chunks that are blank need not be stored, but a header alone is no image."""
    files = (Path(array.store.root) / array.path).rglob("*")
    held = sum(file.stat().st_size for file in files if file.is_file())
    claims.check_held(array.nbytes, held, claims.ANY)
    claims.check_count(array.nchunks, "chunks", held)


def _pixels(array: Any, axes: str, window: Window | None) -> np.ndarray:
    """With no `window`, all."""
    if window is None:
        check_claim(array.shape, axes, array.dtype)
        _check_held(array)
    check_claim(array.chunks, axes, array.dtype)
    codecs = *array.filters, *array.compressors, array.serializer
    if any("pickle" in repr(codec).lower() for codec in codecs):
        raise InputError("its chunks are pickles, which could run code and so are never loaded")
    return np.asarray(array[window or ...])


def _axes(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    """The earliest versions have five axes and do not list them, and 0.3 gives only names."""
    systems = multiscale.get("coordinateSystems") or [multiscale]
    axes = systems[0].get("axes", "tczyx")
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def _letter(axis: dict[str, Any]) -> str:
    """Q for an axis of space whose name does not say which it is."""
    name, kind = str(axis.get("name")).strip().upper(), str(axis.get("type")).strip().lower()
    if kind == "space":
        return name if name in set("ZYX") else "Q"
    return _BY_TYPE.get(kind) or (name if name in set("TCZYX") else "P")


def _letters(axes: list[dict[str, Any]]) -> str:
    """Names are free. The last axes of space are depth, height and width, in that order."""
    letters = list(map(_letter, axes))
    unused = [letter for letter in "ZYX" if letter not in letters]
    for index in reversed(range(len(letters))):
        if letters[index] == "Q":
            letters[index] = unused.pop() if unused else "P"
    if twice := [letter for letter in "TZYX" if letters.count(letter) > 1]:
        raise InputError(f"has two axes for {twice[0]}")
    return "".join(letters)


def _scales(transformations: list[dict[str, Any]]) -> Iterator[list[float]]:
    for each in transformations:
        yield from _scales(each.get("transformations", []))
        if "scale" in each:
            yield each["scale"]


def _read(group: Any, level: int = 0, window: Window | None = None) -> Decoded:
    attributes = _attributes(group)
    multiscale = attributes["multiscales"][0]
    finest, axes = multiscale["datasets"][0], _axes(multiscale)
    array, letters = group[multiscale["datasets"][level]["path"]], _letters(axes)
    if array.ndim != len(axes):
        raise InputError(f"names {len(axes)} axes, but its array has {array.ndim}")
    scales = [
        scale
        for owner in (finest, multiscale)
        for scale in _scales(owner.get("coordinateTransformations") or [])
    ]
    sizes = np.prod(np.array(scales, float), 0) if scales else [None] * len(axes)
    steps: dict[str, tuple[Any, Any]] = dict.fromkeys("TZYX", (None, None))
    for letter, size, axis in zip(letters, sizes, axes, strict=True):
        steps[letter] = size, axis.get("unit")
    channels = (attributes.get("omero") or {}).get("channels", [])
    return Decoded(
        _pixels(array, letters, window),
        letters,
        both(microns(*steps["Y"]), microns(*steps["X"])),
        z_step=microns(*steps["Z"]),
        frame_interval=seconds(*steps["T"]),
        channel_names=tuple(str(channel.get("label") or "") for channel in channels),
    )


def _pyramid(group: Any) -> Pyramid:
    """A level that is listed and missing ends it."""
    multiscale = _attributes(group)["multiscales"][0]
    paths, axes = [each["path"] for each in multiscale["datasets"]], _letters(_axes(multiscale))
    present = [paths[0], *itertools.takewhile(group.__contains__, paths[1:])]
    arrays = [group[path] for path in present]
    read, check = functools.partial(_read, group), functools.partial(_check_held, arrays[0])
    return Pyramid([array.shape for array in arrays], axes, read, check)


def _read_bare(array: Any, _level: int = 0, window: Window | None = None) -> Decoded:
    axes = guess_axes(array.shape)
    return Decoded(_pixels(array, axes, window), axes)


def _bare_scene(path: Path, array: Any) -> Scene:
    read, check = functools.partial(_read_bare, array), functools.partial(_check_held, array)
    return Scene(
        path, read, pyramid=lambda: Pyramid([array.shape], guess_axes(array.shape), read, check)
    )


def _scene(path: Path, group: Any, name: str) -> Scene:
    read, pyramid = functools.partial(_read, group), functools.partial(_pyramid, group)
    return Scene(path, read, name, (path / group.path,), pyramid=pyramid)


def _images(group: Any) -> Iterator[Any]:
    """The groups that hold an image. Their labels, which lie below them, are none."""
    attributes = _attributes(group)
    if "multiscales" in attributes:
        yield group
        return
    if "plate" in attributes:
        names = [well["path"] for well in attributes["plate"]["wells"]]
    elif "well" in attributes:
        names = [field["path"] for field in attributes["well"]["images"]]
    else:
        names = sorted(group.group_keys(), key=lambda name: name.zfill(20))
    for name in names:
        if name not in group:
            raise InputError(f"is incomplete: it lists {name}, which is missing")
        yield from _images(group[name])


def _is_labels(group: Any) -> bool:
    return "image-label" in _attributes(group) or "labels" in group.path.split("/")[:-1]


def scenes(path: Path, _: contextlib.ExitStack) -> list[Scene]:
    zarr = library("zarr", "OME-Zarr")
    if int(zarr.__version__.partition(".")[0]) < 3:
        raise InputError("OME-Zarr files need zarr 3 or newer: pip install --upgrade zarr")
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        return [_bare_scene(path, root)]
    groups = list(_images(root))
    groups = [group for group in groups if not _is_labels(group)] or groups  # as in SpatialData
    names = telling([group.path for group in groups])
    return [_scene(path, group, name) for group, name in zip(groups, names, strict=True)]
