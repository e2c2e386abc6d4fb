"""Model files: named arrays and plain metadata in a safetensors container. Never a pickle."""

import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from jaxbind.errors import InputError
from jaxbind.io import decoders, regions
from jaxbind.io.files import PathLike, reading, writing

FORMAT_VERSION = 2  # the newest; a file has the oldest that can say what it holds
MOST_MODEL_BYTES = 2**28

Arrays = dict[str, np.ndarray]


def checksum(arrays: Arrays, settings: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def check_replaceable(path: Path) -> None:
    """A slip of the hand must not put a model in place of an image or a mask."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name the model's file")
    if path.is_file() and path.suffix.lower() in decoders.SUFFIXES | regions.SUFFIXES:
        with path.open("rb") as file:
            if b'"jaxbind"' not in file.read(1024):
                raise InputError(f"{path}: exists and is no model; choose another name")


def check_writable(path: Path) -> None:
    """Fail before the work, and not after it."""
    check_replaceable(path)
    folder = next(each for each in path.absolute().parents if each.exists())
    try:
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({folder}: {error.strerror})") from error


def _in_order(file: bytes) -> bytes:
    """safetensors writes the metadata in a random order, and one model should give one file."""
    length = int.from_bytes(file[:8], "little")
    header = json.loads(file[8 : 8 + length])
    text = json.dumps(header, sort_keys=True, separators=(",", ":")).encode()
    return file[:8] + text.ljust(length) + file[8 + length :]


def write_model(path: PathLike, arrays: Arrays, settings: dict[str, Any], version: int = 1) -> None:
    check_replaceable(Path(path))
    metadata = {
        "format": "jaxbind",
        "format_version": str(version),
        "settings": json.dumps(settings),
        "sha256": checksum(arrays, settings),
    }
    with writing(path) as partial:
        partial.write_bytes(_in_order(safetensors.numpy.save(arrays, metadata)))


def read_model(path: Path) -> tuple[Arrays, dict[str, Any]]:
    with reading(path, "a jaxbind model"):
        if path.stat().st_size > MOST_MODEL_BYTES:
            raise InputError(f"is larger than a model can be, {MOST_MODEL_BYTES >> 20} MiB")
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != "jaxbind":
                raise InputError("is not a jaxbind model")
            if not 1 <= (version := int(metadata["format_version"])) <= FORMAT_VERSION:
                raise InputError(
                    f"has format version {version}, and this jaxbind reads up to "
                    f"{FORMAT_VERSION}; upgrade jaxbind"
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        settings = json.loads(metadata["settings"])
        if checksum(arrays, settings) != metadata["sha256"]:
            raise InputError("the model is damaged (its checksum differs); copy or learn it again")
        return arrays, settings
