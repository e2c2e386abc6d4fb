"""Work through files and folders, losing nothing when one is bad or the run is stopped."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import jaxbind
from jaxbind.errors import InputError
from jaxbind.io import listing, locks, origins, pyramids, results, surveys
from jaxbind.io.decoders.contents import Scene
from jaxbind.io.earlier import Earlier, Occupied, identity
from jaxbind.io.files import PathLike, hidden_beside, remove, staging
from jaxbind.io.images import Channels
from jaxbind.io.surveys import Item
from jaxbind.tasks import cluster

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
    """One image to work on.

    Attributes:
        scene: to be given to a reader.
        item: its names within the batch.
        path: where to write the result with an ending, such as `outlines.png`.
        scratch: a folder, perhaps still to be made, for work in progress. It outlives a run that
            does not end, and the same work gets it again with `resume`.
        map: for the blocks of a slide, which a cluster's workers share.
    """

    scene: Scene
    item: Item
    path: Callable[[str], Path]
    scratch: Path
    map: cluster.Map


class Made(NamedTuple):
    """What work on an image gives. The batch writes the labels last, as they list the rest.

    Attributes:
        labels: of a slide, the folder of their pyramid.
        line: to report.
        like: gives the labels their axes and calibration, with `z_step`.
        record: more for the labels to carry.
    """

    labels: np.ndarray | Path
    line: str
    like: Channels | None = None
    z_step: float | None = None
    record: results.Record | None = None


class Ended(NamedTuple):
    """`refused` is true if the image failed because other files are in its results' place."""

    item: Item
    outcome: Outcome
    line: str
    refused: bool = False


class Task(NamedTuple):
    """What is done with each image of a batch.

    Attributes:
        model: its name, for messages.
        settings: all that the results depend on beside the image, with the model's checksum as
            `model`. `resume` knows the results by it.
        extras: the endings of the results that every image gets beside labels and outlines.
        finish: is called once all images have ended, while the folder is still held.
        also_reads: an image's other input files.
        in_blocks: whether `work` takes an image as a slide.
        zarr: the labels are OME-Zarr.
    """

    work: Callable[[Job], Made]
    model: str
    settings: dict[str, Any]
    extras: Sequence[str] = ()
    finish: Callable[[list[Ended]], None] = lambda _: None
    also_reads: Callable[[Item], Sequence[Path]] = lambda _: ()
    in_blocks: Callable[[Scene], bool] = lambda _: False
    zarr: bool = False


def cause(error: Exception, scene: Scene | Path) -> str:
    if isinstance(error, OSError):
        return f"{error.filename or scene}: {error.strerror}"
    if isinstance(error, MemoryError):
        return f"{scene}: too large for this machine's memory; crop or split it"
    return f"{scene}: {error}" if isinstance(error, Occupied) else str(error)


def _failed(item: Item, error: Exception) -> Ended:
    text = cause(error, item.scene)
    failure = Outcome(item.scene.path, None, text)
    return Ended(item, failure, f"error: {text}", isinstance(error, Occupied))


@contextlib.contextmanager
def _scratch(stem: Path, origin: origins.Origin, resume: bool) -> Iterator[Path]:
    home = hidden_beside(stem, ".blocks")
    own = home / f"{jaxbind.__version__}-{origin.stamp}-{origin.contents}"
    if not (resume and own.exists()):
        remove(home)
    yield own
    remove(home)


@dataclass(frozen=True)
class _Run:
    """What all the images of a batch share."""

    task: Task
    out: Path
    resume: bool
    group_channels: bool | str | None
    inputs: Sequence[Path]
    map: cluster.Map = map

    @functools.cached_property
    def _protected(self) -> set[object]:
        """Each machine has its own numbers for the files of a network drive."""
        return {identity(path) for path in self.inputs if path.exists()}

    def _record(self, scene: Scene, folder: Path) -> results.Record:
        files = scene.files if self.group_channels else ()
        source = {
            "files": [origins.relative(file, folder) for file in files or [scene.path]],
            "scene": scene.name,
            "group_channels": self.group_channels,
        }
        model = {"name": self.task.model, "sha256": self.task.settings["model"]}
        return {"version": jaxbind.__version__, "model": model, "source": source}

    def _write(self, item: Item, scene: Scene, earlier: Earlier) -> str:
        partials: dict[str, Path] = {}
        scratch = _scratch(self.out / item.name, earlier.origin, self.resume)
        with scratch as folder, staging(locked=True) as stage:

            def path(ending: str) -> Path:
                earlier.check_replaceable([ending])
                partials[ending] = stage(earlier.path(ending))
                return partials[ending]

            made = self.task.work(Job(scene, item, path, folder, self.map))
            record = self._record(scene, earlier.labels.parent) | (made.record or {})
            record["files"] = {name: origins.digest_of(file) for name, file in partials.items()}
            notes = earlier.notes_on_replacing(record)
            record["notes"] = [*record.get("notes", ()), *notes]
            labels, note = stage(earlier.labels), str(earlier.origin)
            details = {"zarr": self.task.zarr, "z_step": made.z_step, "record": record}
            pyramids.save(labels, made.labels, made.like, note, **details)
        return made.line + "".join(f"; note: {note}" for note in notes)

    def _one(self, item: Item, scene: Scene) -> Ended:
        stem, others = self.out / item.name, self.task.also_reads(item)
        origin = origins.origin(scene, stem.parent, self.task.settings, others)
        endings = "outlines.png", *self.task.extras
        suffix = results.ZARR if self.task.zarr else results.TIFF
        with locks.in_turn(self.out, item.name):
            earlier = Earlier(stem, origin, self._protected | set(map(identity, others)), suffix)
            earlier.check_replaceable([f"labels{suffix}", *endings])
            done = self.resume and earlier.are_current(endings)
            text = "done before" if done else self._write(item, scene, earlier)
        renamed = f", as {earlier.labels.name}" * (stem.name != listing.stem(scene.path))
        return Ended(item, Outcome(scene.path, earlier.labels, None), f"{scene}: {text}{renamed}")

    def through(self, items: Sequence[Item]) -> Iterator[Ended]:
        """The images of one file, which is opened once for all."""
        with contextlib.ExitStack() as stack:
            scenes = functools.cache(lambda: stack.enter_context(surveys.opened(items[0])))
            for item in items:
                try:
                    ended = self._one(item, scenes()[item.number])
                except (InputError, Occupied, OSError, MemoryError) as error:
                    ended = _failed(item, error)
                yield ended

    def all_of(self, items: Sequence[Item]) -> list[Ended]:
        return list(self.through(items))

    def has_slide(self, items: Sequence[Item]) -> bool:
        with contextlib.suppress(InputError, OSError), surveys.opened(items[0]) as scenes:
            return any(self.task.in_blocks(scenes[item.number]) for item in items)
        return False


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
        for ended in pool.map(run.all_of, files):
            yield from ended
    finally:
        pool.shutdown(cancel_futures=True)


def _shares(items: Sequence[Item]) -> list[Sequence[Item]]:
    """Of a file's scenes. Each share opens the file anew, which takes longer the more it holds."""
    size = math.isqrt(len(items))
    return [items[start : start + size] for start in range(0, len(items), size)]


def _lost(items: Sequence[Item], why: str) -> list[Ended]:
    return [_failed(item, InputError(f"{item.scene}: {why}")) for item in items]


def _each_on(
    workers: cluster.Cluster, run: _Run, files: Sequence[Sequence[Item]]
) -> Generator[Ended]:
    """A field goes to a worker. A slide stays here, and its blocks go to the workers."""
    shares = [[] if run.has_slide(items) else _shares(items) for items in files]
    there = replace(run, task=run.task._replace(finish=lambda _: None))
    fields = workers.map(there.all_of, [share for own in shares for share in own], _lost)
    here = replace(run, map=workers.map)
    for items, own in zip(files, shares, strict=True):
        if not own:
            yield from here.through(items)
        for _ in own:
            yield from next(fields)


def as_list(inputs: Inputs) -> list[Path]:
    return [Path(each) for each in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]


def is_batch(inputs: Inputs, images: int) -> bool:
    """Whether it is more than a lone image, and so has results for all its images together."""
    return images > 1 or any(map(listing.is_folder, as_list(inputs)))


def model_name(model: object, default: str = "shipped") -> str:
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    return default if model is None else "given in Python"


def process(
    inputs: Inputs,
    out: PathLike,
    task: Task,
    *,
    group_channels: bool | str | None = None,
    recursive: bool,
    resume: bool,
    progress: bool,
    report: Report,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[Outcome]:
    """Do the task on each image, and report a line for each.

    A batch holds the whole folder. A lone image holds only its own results, so that a cluster's
    jobs can share a folder.
    """
    out, given = Path(out), as_list(inputs)
    paths = listing.find_images(given, report, recursive=recursive, out=out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; --out must be a folder")
    files = surveys.survey(paths, listing.common_folder(given), report, recursive, group_channels)
    run, is_new = _Run(task, out, resume, group_channels, paths), not out.exists()
    count, quiet, ended = sum(map(len, files)), None if progress else True, []
    with (
        cluster.connected(workers, scheduler, out, report) as remote,
        locks.locked(out) if is_batch(given, count) else contextlib.nullcontext(),
    ):
        each = _each_on(remote, run, files) if remote else _each(run, files)
        with contextlib.closing(each):
            for one in tqdm(each, "images", count, leave=False, delay=2, disable=quiet):
                ended.append(one)
                report(one.line)
        task.finish(ended)
    if is_new:
        with contextlib.suppress(OSError):  # only if nothing is in it
            out.rmdir()
    return [one.outcome for one in ended]
