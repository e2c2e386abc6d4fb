"""Segment the cells in files and folders."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxbind import io, plots
from jaxbind.io import listing, tables
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import Channels
from jaxbind.io.models import checksum
from jaxbind.tasks import options
from jaxbind.tasks.batch import Ended, Inputs, Job, Outcome, Report, as_list, process
from jaxbind.tasks.cells.api import check_options, read_for, segment
from jaxbind.tasks.cells.model import Model, as_model, contents
from jaxbind.tasks.cells.volumes.segmenting import depth_of
from jaxbind.tasks.cells.volumes.stacks import as_volumes


def _summary(labels: np.ndarray, image: Channels, volume: bool) -> str:
    text = options.counted(labels.max((-3, -2, -1) if volume else (-2, -1)).sum(), "cell")
    if image.channels and image.whole:
        noun = "channels" if len(image.channels) > 1 else "channel"
        taken = ", ".join(map(str, image.channels))
        text += f" ({noun} {taken}; the file has {image.whole.pixels.shape[-3]})"
    if volume:
        return text + " in " + options.counted(math.prod(labels.shape[:-3]), "volume")
    text += f" in a {image.axes} stack, segmented plane by plane" * (labels.ndim > 2)
    return text + "; note: --3d would count each cell once, through the depth" * ("Z" in image.axes)


def _write_tables(ended: list[Ended], out: Path, report: Report) -> None:
    """The tables of the whole batch, unless nothing came of it."""
    entries = []
    for item, outcome, _ in ended:
        labels = outcome.labels.relative_to(out).as_posix() if outcome.labels else ""
        table = out / f"{item.name}_cells.csv" if outcome.labels else None
        entries.append(
            tables.Entry(item.title, item.scene.name, labels, table, outcome.error or "")
        )
    if any(entry.table for entry in entries):
        cells, counts = tables.batch_tables(out)
        tables.write_batch(cells, counts, entries)
        report(f"all cells are in {cells}, and each image's count in {counts}")


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    volume: bool = False,
    z_step: float | None = None,
    rois: bool = False,
    geojson: bool = False,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and `<stem>_cells.csv` for each image.

    Each scene of a file is an image. A folder, or several images, also give `cells.csv` and
    `counts.csv` for all. A bad file does not stop the others: see each outcome's `error`.

    Args:
        inputs: files and folders.
        out: the folder for the results.
        model: see `jaxbind.segment`, also for `diameter`, `channel`, `stack`, `volume`, `z_step`
            and `progress`.
        rois: also write `<stem>_rois.zip` for ImageJ.
        geojson: also write `<stem>_rois.geojson` for QuPath.
        recursive: go into subfolders, and lay the results out in the same folders.
        resume: skip an image if its results came from the same file, model and options.
        report: is given a line for each image as it ends.
    """
    model, given = as_model(model), as_list(inputs)
    check_options(model, diameter, channel, volume, z_step)
    writers: dict[str, Callable[..., None]] = {"rois.zip": io.write_regions} if rois else {}
    writers |= {"rois.geojson": io.write_geojson} if geojson else {}

    def work(job: Job) -> str:
        image, step = read_for(model, job.scene, channel, stack), None
        with about(job.scene):
            if volume:
                image, step = as_volumes(image, z_step, float(depth_of(model).z_step), job.scene)
            labels = segment(
                image, model, diameter=diameter, volume=volume, z_step=step, progress=progress
            )
        io.write_labels(job.paths[0], labels, image, job.note, z_step=z_step)
        if step is None:
            plots.write_outlines(job.paths[1], image.pixels, labels)
        else:
            plots.write_sections(job.paths[1], image.pixels, labels, step)
        io.write_table(job.paths[2], labels, image, job.title, job.scene.name, volume=volume)
        for write, path in zip(writers.values(), job.paths[3:], strict=True):
            write(path, labels, image)
        return _summary(labels, image, volume)

    def finish(ended: list[Ended]) -> None:
        if len(ended) > 1 or any(map(listing.is_folder, given)):
            _write_tables(ended, Path(out), report)
        elif (earlier := tables.batch_tables(Path(out))[0]).exists():
            report(f"{earlier} is from an earlier batch, and stays as it was")

    chosen = [diameter, channel, stack, *(["3d", z_step] if volume else [])]
    return process(
        given,
        out,
        work,
        extras=["cells.csv", *writers],
        finish=finish,
        settings={"model": checksum(*contents(model)), "options": chosen},
        recursive=recursive,
        resume=resume,
        progress=progress,
        report=report,
    )
