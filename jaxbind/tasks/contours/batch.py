"""Segment the photographs in files and folders."""

from typing import Literal

from jaxbind import io, plots
from jaxbind.io import results
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike
from jaxbind.tasks import options, storage
from jaxbind.tasks.batch import Inputs, Job, Made, Outcome, Report, Task, model_name, process
from jaxbind.tasks.contours.api import Model, resolve, segment


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    method: Literal["learned", "published"] = "learned",
    detail: float = 1.0,
    channel: Choice | None = None,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and `<stem>_edges.tif`; see
    `jaxbind.segment_files`."""
    options.check(method, detail)
    weights = resolve(model, method)

    def work(job: Job) -> Made:
        rgb = io.read_picture(job.scene, channel)
        labels, edges = segment(rgb, weights, method=method, detail=detail)
        plots.write_regions(job.path("outlines.png"), rgb, labels)
        results.write_strengths(job.path("edges.tif"), edges)
        return Made(labels, options.counted(labels.max(), "region"))

    settings = {"model": storage.digest(weights), "options": [method, detail, channel]}
    task = Task(work, model_name(model), settings, ["edges.tif"])
    return process(
        inputs, out, task, recursive=recursive, resume=resume, progress=progress, report=report
    )
