"""Segment files and folders, losing nothing when one is bad or the run is stopped."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from jaxbind import io, plots
from jaxbind.errors import InputError
from jaxbind.io import folders, results
from jaxbind.io.files import PathLike, about
from jaxbind.io.models import checksum
from jaxbind.tasks.cells.api import check_diameter, segment
from jaxbind.tasks.cells.model import Model, as_model, contents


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


def segment_files(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    rois: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Callable[[str], object] = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and `<stem>_cells.csv` for each image.

    A bad file does not stop the others: look at each outcome's `error`.

    Args:
        inputs: files and folders.
        out: the folder for the results.
        model: see `jaxbind.segment`, also for `diameter`, `channel`, `stack` and `progress`.
        rois: also write `<stem>_rois.zip` for ImageJ.
        resume: skip an image if its results came from the same file, model and options.
        report: is given a line for each image as it ends.
    """
    check_diameter(diameter)
    model, out = as_model(model), Path(out)
    sources = folders.find_images(
        [inputs] if isinstance(inputs, str | os.PathLike) else inputs, report
    )
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; --out must be a folder")
    protected = {_identity(source) for source in sources if source.exists()}
    settings = {"model": checksum(*contents(model)), "options": repr([diameter, channel, stack])}

    def one(source: Path, name: str) -> tuple[Path, str]:
        endings = ["labels.tif", "outlines.png", "cells.csv"] + ["rois.zip"] * rois
        paths = [out / f"{name}_{ending}" for ending in endings]
        status = source.stat()
        stamp = checksum({}, settings | {"file": [status.st_size, status.st_mtime_ns]})[:16]
        with about(source):
            _check_replaceable(paths, protected)
        if resume and all(map(Path.exists, paths)) and results.note_of(paths[0]) == stamp:
            return paths[0], "done before"
        image = io.read_image(source, channel, default_channel=model.channel, stack=stack)
        with about(source):
            labels = segment(image, model, diameter=diameter, progress=progress)
        with results.together(paths) as partials:
            io.write_labels(partials[0], labels, image, stamp)
            plots.write_outlines(partials[1], image.pixels, labels)
            io.write_table(partials[2], labels, image, source.name)
            if rois:
                io.write_regions(partials[3], labels)
        text = f"{labels.max((-2, -1)).sum()} cells"
        if labels.ndim > 2:
            text += f" in a {image.axes} stack, segmented plane by plane"
        return paths[0], text

    outcomes = []
    named = list(zip(sources, folders.result_names(sources), strict=True))
    for source, name in tqdm(
        named, "images", leave=False, delay=2, disable=None if progress else True
    ):
        try:
            labels, text = one(source, name)
            outcomes.append(Outcome(source, labels, None))
            report(f"{source}: {text}" + f", as {labels.name}" * (name != source.stem))
        except (InputError, OSError, MemoryError) as error:
            text = str(error)
            if isinstance(error, OSError):
                text = f"{error.filename or source}: {error.strerror}"
            elif isinstance(error, MemoryError):
                text = f"{source}: too large for this machine's memory; crop or split it"
            outcomes.append(Outcome(source, None, text))
            report(f"error: {text}")
    return outcomes
