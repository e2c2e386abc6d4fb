"""Read JSON as editors and other programs save it."""

import gzip
import json
import zipfile
from pathlib import Path
from typing import Any

from jaxbind.errors import InputError

MOST_JSON_BYTES = 2**30


def _unpacked(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        start = file.read(2)
        file.seek(0)
        if start == b"PK":
            with zipfile.ZipFile(file) as archive:
                names = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
                texts = [name for name in names if name.lower().endswith("json")]
                if len(texts) != 1:
                    raise InputError(f"holds {len(texts)} JSON files, not one; unpack it")
                with archive.open(texts[0]) as entry:
                    return entry.read(most)
        return (gzip.GzipFile(fileobj=file) if start == b"\x1f\x8b" else file).read(most)


def _decoded(data: bytes) -> str:
    """From UTF-8, 16 or 32. Only names can hold letters of a code page, so those are replaced."""
    return data.decode(json.detect_encoding(data), errors="replace")


def opening(path: Path) -> str:
    """The first of a file's text."""
    return _decoded(_unpacked(path, 2**16))


def read_json(path: Path) -> Any:
    """Plain, zipped or gzipped; with a byte-order mark or without."""
    data = _unpacked(path, MOST_JSON_BYTES + 1)
    if len(data) > MOST_JSON_BYTES:
        raise InputError(f"is too large; the limit is {MOST_JSON_BYTES >> 30} GiB unpacked")
    return json.loads(_decoded(data))
