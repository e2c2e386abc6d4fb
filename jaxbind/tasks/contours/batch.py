"""Segment the photographs in files and folders."""

from typing import Literal

from jaxbind import io, plots
from jaxbind.io import results
from jaxbind.io.files import PathLike
from jaxbind.tasks import options, storage
from jaxbind.tasks.batch import Inputs, Job, Outcome, Report, process
from jaxbind.tasks.contours.api import Model, resolve, segment


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    method: Literal["learned", "published"] = "learned",
    detail: float = 1.0,
    channel: int | None = None,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and `<stem>_edges.tif`; see
    `jaxbind.segment_files`."""
    options.check(method, detail)
    weights = resolve(model, method)

    def work(job: Job) -> str:
        rgb = io.read_picture(job.scene, channel)
        labels, edges = segment(rgb, weights, method=method, detail=detail)
        io.write_labels(job.paths[0], labels, note=job.note)
        plots.write_regions(job.paths[1], rgb, labels)
        results.write_strengths(job.paths[2], edges)
        return options.counted(labels.max(), "region")

    return process(
        inputs,
        out,
        work,
        extras=["edges.tif"],
        settings={"model": storage.digest(weights), "options": [method, detail, channel]},
        recursive=recursive,
        resume=resume,
        progress=progress,
        report=report,
    )
