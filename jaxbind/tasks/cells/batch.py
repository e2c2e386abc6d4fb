"""Segment the cells in files and folders."""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxbind.analysis.measure import Options, measure_cells
from jaxbind.analysis.quality import look_like_nuclei
from jaxbind.io.axes import check_axes
from jaxbind.io.choices import Channel, Choice
from jaxbind.io.decoders.contents import Pyramid, Scene, check_claim
from jaxbind.io.files import PathLike, about
from jaxbind.io.geojson import FORMAT as GEOJSON
from jaxbind.io.images import Channels
from jaxbind.io.models import checksum, read_model
from jaxbind.io.regions import FORMAT as ROIS
from jaxbind.io.slides import is_slide
from jaxbind.tasks import assay, cluster
from jaxbind.tasks.batch import Ended, Inputs, Job, Made, Outcome, Report, Task, model_name, process
from jaxbind.tasks.cells.api import predict
from jaxbind.tasks.cells.checkpoint import as_model, contents
from jaxbind.tasks.cells.inputs import check_options, read_for
from jaxbind.tasks.cells.interactive import corrections as annotations
from jaxbind.tasks.cells.model import CellModel, Model
from jaxbind.tasks.cells.preprocess.stacks import as_volumes
from jaxbind.tasks.cells.slides.segment import Settings, segment_slide
from jaxbind.tasks.options import counted

_OTHER_CELLS = (
    "note: this model is for fluorescent nuclei, which these do not look like; try --model cells"
)


def _how_read(image: Channels, volume: bool) -> str:
    text = ""
    if image.channels and image.whole:
        noun = "channels" if len(image.channels) > 1 else "channel"
        taken = ", ".join(map(str, image.channels))
        text += f" ({noun} {taken}; the file has {image.whole.pixels.shape[-3]})"
    if volume:
        return text + " in " + counted(math.prod(image.shape[:-3]), "volume")
    text += f" in a {image.axes} stack, segmented plane by plane" * (len(image.shape) > 2)
    return text + "; note: --3d would count each cell once, through the depth" * ("Z" in image.axes)


def _tracking() -> tuple[str, Sequence[str]]:
    """The tracker's checksum, and the endings of its files."""
    from jaxbind.tasks.tracking import Model, batch  # slow to import, with SciPy's solvers

    return Model.load().checksum, batch.ENDINGS


def _as_movie(image: Channels, volume: bool) -> Channels:
    from jaxbind.tasks.tracking.movies import check_time_lapse

    check_time_lapse(image.axes, volume)
    return dataclasses.replace(image, axes="TZYX" if volume else "TYX")


def _check_fits(scene: Scene, pyramid: Pyramid, option: str) -> None:
    with about(f"{scene}: {option} needs the whole image in memory"):
        check_claim(pyramid.shapes[0], pyramid.axes, np.uint8)


def _with_findings(made: Made, text: str, diameter: float | None, notes: Sequence[str]) -> Made:
    """The diameter and the model's notes go into the record, and the notes into the line too."""
    line = made.line + text + "".join(f"; note: {note}" for note in notes)
    findings = {"diameter": diameter and round(diameter, 2), "notes": notes}
    return made._replace(line=line, record=(made.record or {}) | findings)


def _checksum(given: Model | PathLike | None, model: CellModel) -> str:
    """A file is known by its own, which stays when the format of new files changes."""
    if isinstance(given, str | os.PathLike) and Path(given).is_file():
        return checksum(*read_model(Path(given)))
    return checksum(*contents(model))


def _settings(checksum: str, options: dict[str, Any]) -> dict[str, Any]:
    """What `resume` knows results by. With only the options of 0.2 it is as it was then, so that
    folders from then resume."""
    rest = dict(options)
    released = [rest.pop(name) for name in ("diameter", "channel", "stack")]
    volume, z_step = rest.pop("volume"), rest.pop("z_step")
    later = {
        name: value for name, value in rest.items() if value is not None and value is not False
    }
    return {"model": checksum, "options": [*released, *["3d", z_step] * volume], **later}


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: Choice | None = None,
    stack: bool = False,
    axes: str | None = None,
    group_channels: bool | str = False,
    volume: bool = False,
    z_step: float | None = None,
    mixed_sizes: bool = False,
    nuclei: Channel | None = None,
    ring: float | None = None,
    pixel_size: float | None = None,
    min_area: float | None = None,
    max_area: float | None = None,
    exclude_edge: bool = False,
    corrections: PathLike | None = None,
    track: bool = False,
    rois: bool = False,
    geojson: bool = False,
    zarr: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and `<stem>_cells.csv` for each image.

    Each scene of a file is an image. A folder, or several images, also give `cells.csv`,
    `counts.csv`, `run.json` and `report.html` for all. A bad file does not stop the others: see
    each outcome's `error`. A large image is read and segmented in blocks, and its labels are a
    pyramid.

    Args:
        inputs: files and folders.
        out: the folder for the results.
        model: see `jaxbind.segment`, also for `diameter`, `channel`, `stack`, `axes`, `volume`,
            `z_step`, `mixed_sizes` and `progress`.
        nuclei: the channel that shows them. Also write `<stem>_nuclei.tif`, and measure nucleus
            and cytoplasm apart. `model` is then the one for whole cells, by default `"cells"`.
        group_channels: join a file for each channel into one field: True for the common namings,
            or a regular expression for the channel's part of a name.
        ring: see `jaxbind.measure`, also for `pixel_size`, `min_area`, `max_area` and
            `exclude_edge`. An excluded cell is in none of the results.
        corrections: the folder of an `Annotator`'s labels. They overrule the model's cells.
        track: follow the cells through time, and also write the files of `jaxbind.track_files`.
        rois: also write `<stem>_rois.zip` for ImageJ.
        geojson: also write `<stem>_rois.geojson` for QuPath.
        zarr: write the labels as `<stem>_labels.ome.zarr`.
        workers: share the images, and the blocks of large ones, among so many new processes.
        scheduler: share them among the workers of the Dask scheduler at this address.
        recursive: go into subfolders, and lay the results out in the same folders.
        resume: skip an image if its results came from the same file, model and options; and
            of a large image, the blocks that a stopped run finished.
        report: is given a line for each image as it ends, and the notes on the batch.

    Raises:
        InputError: if the options or the model cannot be used, another batch holds `out`, or the
            scheduler does not answer.
    """
    given = "cells" if model is None and nuclei is not None else model
    name, model = model_name(given, "nuclei"), as_model(given)
    measuring = Options(ring, pixel_size, min_area, max_area, exclude_edge)
    check_options(model, diameter, channel, volume, z_step, mixed_sizes)
    check_axes(axes)
    annotations.check(corrections, volume)
    cluster.check(workers, scheduler)
    stack |= track and channel is None and nuclei is None  # a short movie is not channels
    options = {"diameter": diameter, "channel": channel, "stack": stack, "axes": axes}
    options |= {"volume": volume, "z_step": z_step, "mixed_sizes": mixed_sizes, "nuclei": nuclei}
    options |= dataclasses.asdict(measuring) | {"track": track, "zarr": zarr}
    formats = {"rois.zip": ROIS} if rois else {}
    formats |= {"rois.geojson": GEOJSON} if geojson else {}

    predicting = {
        "diameter": diameter,
        "volume": volume,
        "mixed_sizes": mixed_sizes,
        "nuclei": nuclei,
        "progress": progress and not (workers or scheduler),
    }
    corrections_of = functools.partial(annotations.files_of, folder=corrections)
    tracker, track_endings = _tracking() if track else (None, ())

    def in_blocks(scene: Scene) -> bool:
        pyramid = scene.pyramid()
        return pyramid is not None and is_slide(pyramid, volume)

    def work(job: Job) -> Made:
        pyramid = job.scene.pyramid()
        if pyramid is None or not is_slide(pyramid, volume):
            return whole(job)
        if track or corrections_of(job.item):
            _check_fits(job.scene, pyramid, "--track" if track else "--corrections")
            return whole(job)
        settings = Settings(model, measuring, formats, options, progress)
        made, found_at, notes = segment_slide(job, pyramid, settings)
        assert made.like is not None
        return _with_findings(made, _how_read(made.like, volume), found_at, notes)

    def whole(job: Job) -> Made:
        image = read_for(model, job.scene, channel, stack, axes)
        image, depth = measuring.calibrated(image), None
        with about(job.scene):
            if volume:
                image, depth = as_volumes(image, z_step, model.volume_parts().z_step, job.scene)
            image = _as_movie(image, volume) if track else image
            found = predict(image, model, z_step=depth, **predicting)
        for path in corrections_of(job.item):
            found = annotations.corrected(found, path)
        measured = measure_cells(
            image,
            found.labels,
            measuring,
            nuclei=found.nuclei,
            scores=found.scores,
            volume=volume,
            z_step=depth,
            renumber=True,
        )
        made = assay.write_field(
            job, image, measured, options, depth=depth, z_step=z_step, zarr=zarr
        )
        for ending, outlines in formats.items():
            outlines.write(job.path(ending), measured.labels, image)
        text = _how_read(image, volume)
        if track:
            from jaxbind.tasks.tracking.batch import track_segmented

            paths = list(map(job.path, track_endings))
            text += "; " + track_segmented(
                paths, measured.labels, image, volume=volume, z_step=depth
            )
        return _with_findings(made, text, found.diameter, found.notes)

    def finish(ended: list[Ended]) -> None:
        fields = assay.fields_of(ended)
        if any(field.labels for field in fields):
            report(f"model: {name}")
        if name == "nuclei" and not look_like_nuclei([field.quality for field in fields]):
            report(_OTHER_CELLS)
        chosen = options | {"group_channels": group_channels, "rois": rois, "geojson": geojson}
        chosen["corrections"] = corrections and str(corrections)
        run = {"command": "segment", "model": {"name": name, "sha256": sha256}, "options": chosen}
        assay.write_batch(inputs, Path(out), ended, fields, run, report)

    sha256 = _checksum(given, model)
    settings = _settings(sha256, options | {"track": tracker})
    endings = [*assay.endings(nuclei is not None, zarr), *formats, *track_endings]
    task = Task(work, name, settings, endings, finish, corrections_of, in_blocks, zarr)
    return process(
        inputs,
        out,
        task,
        group_channels=group_channels,
        recursive=recursive,
        resume=resume,
        progress=progress,
        report=report,
        workers=workers,
        scheduler=scheduler,
    )
