"""Guards that every reader and writer shares."""

import contextlib
import hashlib
import itertools
import math
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jaxbind.errors import InputError, InputWarning

PathLike = str | os.PathLike[str]
SIGNATURE = "jaxbind"  # marks the files that we wrote, and so may replace
MARK = f"Written by {SIGNATURE}"  # the same, near the start of a picture, a page or JSON
MOST_PLANE_PIXELS = 2**30
MOST_IMAGE_BYTES = 16 * 2**30
_PARTIAL = ".partial"


def check_size(plane: Sequence[int], total_bytes: int) -> None:
    """Refuse what a header claims, before any memory is taken for it."""
    if math.prod(plane) > MOST_PLANE_PIXELS or total_bytes > MOST_IMAGE_BYTES:
        raise InputError(
            f"claims planes of {' x '.join(map(str, plane))} pixels and "
            f"{total_bytes / 2**30:.1f} GiB in all; "
            f"the limits are {MOST_PLANE_PIXELS:,} pixels a plane and "
            f"{MOST_IMAGE_BYTES >> 30} GiB. Crop or split it"
        )


def note(name: object, text: str) -> None:
    """Tell the owner of a file how it was read."""
    warnings.warn(f"{name}: {text}", InputWarning, stacklevel=3)


@contextlib.contextmanager
def about(name: object) -> Iterator[None]:
    """Put a name before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__


@contextlib.contextmanager
def explaining(kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"cannot be read as {kind} ({cause})") from error


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """`explaining`, with the file's name, for a file that must exist."""
    with about(path):
        if not path.is_file():
            raise InputError("is a folder, not a file" if path.is_dir() else "no such file")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        with explaining(kind):
            yield


def hidden_beside(path: Path, suffix: str) -> Path:
    """The same in every run, and short whatever the path's own name."""
    token = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]
    return path.with_name(f".jaxbind-{token}{suffix}")


def remove(path: Path) -> None:
    """A file or a folder, if there is one."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    elif os.path.lexists(path):
        path.unlink()


def _replace(partial: Path, path: Path) -> None:
    """A folder cannot take the place of another in one step."""
    if not (partial.is_dir() and path.is_dir()):
        os.replace(partial, path)
        return
    earlier = hidden_beside(path, ".replaced")
    remove(earlier)
    os.replace(path, earlier)
    os.replace(partial, path)
    remove(earlier)


@contextlib.contextmanager
def staging(locked: bool = False) -> Iterator[Callable[[Path], Path]]:
    """A function that gives a hidden file to write in place of a path. Once all are whole they
    take their places, in the order in which they were asked for.

    If the paths are `locked` against other runs, it also removes what a killed run left of them.
    """
    meant: dict[Path, Path] = {}

    def stage(path: Path) -> Path:
        partial = path.with_name(f".jaxbind-{secrets.token_hex(6)}{_PARTIAL}")
        if locked:
            remove(partial := hidden_beside(path, _PARTIAL))
        meant[partial] = path
        return partial

    try:
        yield stage
        for partial in itertools.filterfalse(Path.is_dir, meant):
            with _blaming(partial), partial.open("rb+") as file:
                os.fsync(file.fileno())
        for partial, path in meant.items():
            _replace(partial, path)
    except OSError as error:
        if not (blamed := meant.get(Path(str(error.filename)))):
            raise
        raise OSError(error.errno, error.strerror, str(blamed)) from error
    finally:
        for partial in meant:
            remove(partial)


@contextlib.contextmanager
def together(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Hidden files that take the places of `paths` once all are whole, the first one last."""
    with staging() as stage:
        yield [stage(path) for path in reversed(paths)][::-1]


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An error such as a full disk names no file; give it one."""
    try:
        yield
    except OSError as error:
        if error.filename:
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """A hidden file to write in place of `path`. One that was staged is written as it is."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.match(f".jaxbind-*{_PARTIAL}")
    staged = contextlib.nullcontext([path]) if hidden else together([path])
    with staged as (partial,), _blaming(partial):
        yield partial
