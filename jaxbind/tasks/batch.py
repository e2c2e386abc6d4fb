"""Work through files and folders, losing nothing when one is bad or the run is stopped."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from jaxbind.errors import InputError
from jaxbind.io import decoders, listing, origins, results, surveys
from jaxbind.io.decoders.contents import Scene
from jaxbind.io.files import PathLike, about, together
from jaxbind.io.surveys import Item

_SMALL = 2**23  # bytes; larger files go one at a time, to bound the memory
_THREADS = 4

Inputs = PathLike | Sequence[PathLike]
Report = Callable[[str], object]


class Outcome(NamedTuple):
    """What became of one image: the path of its labels, or a line that says what went wrong."""

    source: Path
    labels: Path | None
    error: str | None


class Job(NamedTuple):
    """One image to segment.

    Attributes:
        scene: to be given to a reader.
        title: its file's path within the batch.
        paths: where to write the labels, the outlines and the task's extras.
        note: for the labels to carry.
    """

    scene: Scene
    title: str
    paths: list[Path]
    note: str


class Ended(NamedTuple):
    item: Item
    outcome: Outcome
    line: str


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _cause(error: Exception, scene: Scene) -> str:
    if isinstance(error, OSError):
        return f"{error.filename or scene}: {error.strerror}"
    if isinstance(error, MemoryError):
        return f"{scene}: too large for this machine's memory; crop or split it"
    return str(error)


class _Run(NamedTuple):
    """What all the images of a batch share."""

    out: Path
    work: Callable[[Job], str]
    endings: Sequence[str]
    settings: object
    resume: bool
    inputs: set[tuple[int, int]]

    def _check_replaceable(self, paths: Sequence[Path], origin: origins.Origin) -> None:
        for path in filter(Path.exists, paths):
            if _identity(path) in self.inputs:
                raise InputError(
                    f"its result would overwrite the input {path}; choose another --out"
                )
            if results.is_foreign(path):
                raise InputError(
                    f"its result would overwrite {path}, which jaxbind did not write; "
                    "choose another --out"
                )
        if rival := origin.rival(results.note_of(paths[0])):
            source = os.path.normpath(paths[0].parent / rival)
            raise InputError(
                f"its result would overwrite {paths[0]}, which came from another file, {source}; "
                "choose another --out, or give both in one run"
            )

    def _one(self, item: Item, scene: Scene) -> Ended:
        paths = [self.out / f"{item.name}_{ending}" for ending in self.endings]
        origin = origins.origin(scene, paths[0].parent, self.settings)
        with about(scene):
            self._check_replaceable(paths, origin)
        if self.resume and all(map(Path.exists, paths)) and origin.made(results.note_of(paths[0])):
            text = "done before"
        else:
            with together(paths) as partials:
                text = self.work(Job(scene, item.title, partials, str(origin)))
        renamed = f", as {paths[0].name}" * (Path(item.name).name != listing.stem(scene.path))
        return Ended(item, Outcome(scene.path, paths[0], None), f"{scene}: {text}{renamed}")

    def through(self, items: Sequence[Item]) -> Iterator[Ended]:
        """The images of one file, which is opened once for all."""
        with contextlib.ExitStack() as stack:
            scenes = functools.cache(lambda: stack.enter_context(decoders.opened(items[0].given)))
            for item in items:
                try:
                    ended = self._one(item, scenes()[item.number])
                except (InputError, OSError, MemoryError) as error:
                    text = _cause(error, item.scene)
                    ended = Ended(item, Outcome(item.scene.path, None, text), f"error: {text}")
                yield ended


def _is_large(items: Sequence[Item]) -> bool:
    files = {file for item in items for file in item.scene.files if file.exists()}
    return any(map(Path.is_dir, files)) or sum(file.stat().st_size for file in files) > _SMALL


def _each(run: _Run, files: Sequence[Sequence[Item]]) -> Generator[Ended]:
    """In threads if the files are small: one's NumPy then overlaps another's JAX."""
    if len(files) < 3 or any(map(_is_large, files)):
        for items in files:
            yield from run.through(items)
        return
    pool = ThreadPoolExecutor(min(_THREADS, (os.cpu_count() or 1) + 1))
    try:
        for ended in pool.map(list, map(run.through, files)):
            yield from ended
    finally:
        pool.shutdown(cancel_futures=True)


def as_list(inputs: Inputs) -> list[Path]:
    return [Path(each) for each in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]


def process(
    inputs: Inputs,
    out: PathLike,
    work: Callable[[Job], str],
    *,
    extras: Sequence[str] = (),
    settings: object,
    finish: Callable[[list[Ended]], None] = lambda _: None,
    recursive: bool,
    resume: bool,
    progress: bool,
    report: Report,
) -> list[Outcome]:
    """Call `work` on each image and report the line that it returns; then call `finish` on all.

    `extras` are the endings of the results beside labels and outlines. `settings` is all that the
    results depend on beside the image; `resume` knows them by it.
    """
    out, given = Path(out), as_list(inputs)
    paths = listing.find_images(given, report, recursive=recursive, out=out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; --out must be a folder")
    files = surveys.survey(paths, listing.common_folder(given), report, mirror=recursive)
    protected = {_identity(path) for path in paths if path.exists()}
    endings = "labels.tif", "outlines.png", *extras
    run = _Run(out, work, endings, settings, resume, protected)
    count, quiet, ended = sum(map(len, files)), None if progress else True, []
    with contextlib.closing(_each(run, files)) as each:
        for one in tqdm(each, "images", count, leave=False, delay=2, disable=quiet):
            ended.append(one)
            report(one.line)
    finish(ended)
    return [one.outcome for one in ended]
