"""Work through files and folders, losing nothing when one is bad or the run is stopped."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from jaxbind.errors import InputError
from jaxbind.io import folders, results
from jaxbind.io.files import PathLike, about, together
from jaxbind.io.models import checksum

_SMALL = 2**23  # bytes; larger files go one at a time, to bound the memory
_THREADS = 4

Inputs = PathLike | Sequence[PathLike]
Report = Callable[[str], object]


class Outcome(NamedTuple):
    """What became of one input: the path of its labels, or a line that says what went wrong."""

    source: Path
    labels: Path | None
    error: str | None


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _check_replaceable(paths: Sequence[Path], inputs: set[tuple[int, int]]) -> None:
    for path in filter(Path.exists, paths):
        if _identity(path) in inputs:
            raise InputError(f"its result would overwrite the input {path}; choose another --out")
        if results.is_foreign(path):
            raise InputError(
                f"its result would overwrite {path}, which jaxbind did not write; "
                "choose another --out"
            )


@contextlib.contextmanager
def _mapper(sources: Sequence[Path]) -> Iterator[Callable[..., Iterator]]:
    """`map`, in threads if the files are small: one's NumPy then overlaps another's JAX."""
    large = any(source.is_file() and source.stat().st_size > _SMALL for source in sources)
    if large or len(sources) < 3:
        yield map
        return
    pool = ThreadPoolExecutor(min(_THREADS, (os.cpu_count() or 1) + 1))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


def process(
    inputs: Inputs,
    out: PathLike,
    work: Callable[[Path, list[Path], str], str],
    *,
    extras: Sequence[str] = (),
    settings: dict[str, Any],
    resume: bool,
    progress: bool,
    report: Report,
) -> list[Outcome]:
    """Call `work(source, paths, stamp)` on each image, and report the line that it returns.

    It writes the labels, the outlines and the `extras` to `paths`. The labels carry the stamp, a
    digest of the source and the `settings`, by which `resume` knows them.
    """
    out = Path(out)
    sources = folders.find_images(
        [inputs] if isinstance(inputs, str | os.PathLike) else inputs, report
    )
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; --out must be a folder")
    protected = {_identity(source) for source in sources if source.exists()}

    def one(source: Path, name: str) -> tuple[Path, str]:
        paths = [out / f"{name}_{ending}" for ending in ("labels.tif", "outlines.png", *extras)]
        status = source.stat()
        stamp = checksum({}, {"of": repr([settings, status.st_size, status.st_mtime_ns])})[:16]
        with about(source):
            _check_replaceable(paths, protected)
        if resume and all(map(Path.exists, paths)) and results.note_of(paths[0]) == stamp:
            return paths[0], "done before"
        with together(paths) as partials:
            return paths[0], work(source, partials, stamp)

    def attempt(source: Path, name: str) -> tuple[Outcome, str]:
        try:
            labels, text = one(source, name)
            renamed = f", as {labels.name}" * (name != source.stem)
            return Outcome(source, labels, None), f"{source}: {text}{renamed}"
        except InputError as error:
            text = str(error)
        except OSError as error:
            text = f"{error.filename or source}: {error.strerror}"
        except MemoryError:
            text = f"{source}: too large for this machine's memory; crop or split it"
        return Outcome(source, None, text), f"error: {text}"

    outcomes, names = [], folders.result_names(sources)
    with _mapper(sources) as each:
        ended = each(attempt, sources, names)
        quiet = None if progress else True
        for outcome, line in tqdm(ended, "images", len(names), leave=False, delay=2, disable=quiet):
            outcomes.append(outcome)
            report(line)
    return outcomes
