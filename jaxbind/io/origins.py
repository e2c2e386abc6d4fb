"""Where a result came from, so that it is resumed or replaced only for the same input."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from jaxbind.io.decoders.contents import Scene

_SAMPLES, _SAMPLE_BYTES = 16, 2**16


class Origin(NamedTuple):
    """Three words, which the labels carry.

    Attributes:
        stamp: changes with the input's files, their times, the model and the options.
        contents: stays the same when the input is moved or copied.
        place: the input's path from the result's folder; stays the same when it is edited.
    """

    stamp: str
    contents: str
    place: str

    def __str__(self) -> str:
        return " ".join(self)

    def rival(self, note: str) -> str | None:
        """The other input, if the result with this note came from one."""
        words = note.split()
        if len(words) != len(self) or self.contents == words[1] or self.place == words[2]:
            return None
        return place_in(note)

    def made(self, note: str) -> bool:
        """Whether the result with this note is up to date."""
        return note.split()[:2] == [self.stamp, self.contents]


def members(scene: Scene) -> list[Path]:
    """The files that hold a scene, also where it is a folder of chunks."""
    files = []
    for path in scene.files:
        files += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return files


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _samples(path: Path, size: int) -> bytes:
    """A small file whole, and evenly spread parts of a large one."""
    parts = []
    with path.open("rb") as file:
        for start in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
            file.seek(start)
            parts.append(file.read(_SAMPLE_BYTES))
    return b"".join(parts)


def digest_of(path: Path) -> str:
    """Of all a file's bytes; of an OME-Zarr, of its chunks' sizes."""
    if path.is_dir():
        sizes = sorted(file.stat().st_size for file in path.rglob("[0-9]*") if file.is_file())
        return _digest(repr(sizes).encode())
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def relative(path: Path, folder: Path) -> str:
    """The way from a result's folder to an input."""
    place = path.resolve()
    with contextlib.suppress(ValueError):  # on Windows no path leads to another drive
        place = Path(os.path.relpath(place, folder.resolve()))
    return place.as_posix()


def origin(scene: Scene, folder: Path, settings: object, others: Sequence[Path] = ()) -> Origin:
    """Of the result that is made from `scene` and any `others`, and kept in `folder`."""
    statuses = {path: path.stat() for path in members(scene)}
    sizes = [status.st_size for status in statuses.values()]
    times = [status.st_mtime_ns for status in statuses.values()]
    largest = max(statuses, key=lambda path: statuses[path].st_size)
    contents = repr([sizes, scene.name]).encode() + _samples(largest, max(sizes))
    named = relative(scene.path, folder) + f" ({scene.name})" * bool(scene.name)
    stamp = _digest(repr([settings, sizes, times, *map(digest_of, others)]).encode())
    return Origin(stamp, _digest(contents), quote(os.fsencode(named)))


def place_in(note: str) -> str | None:
    """The input's path, and its scene in brackets, from a result's note that names them."""
    words = note.split()
    return os.fsdecode(unquote_to_bytes(words[-1])) if len(words) == len(Origin._fields) else None
