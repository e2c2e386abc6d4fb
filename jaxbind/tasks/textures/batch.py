"""Segment the textures in files and folders."""

from typing import Literal

from jaxbind import io, plots
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike
from jaxbind.tasks import options, storage
from jaxbind.tasks.batch import Inputs, Job, Made, Outcome, Report, Task, model_name, process
from jaxbind.tasks.textures.api import segment
from jaxbind.tasks.textures.model import Model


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
    """Write `<stem>_labels.tif` and `<stem>_outlines.png`; see `jaxbind.segment_files`."""
    options.check(method, detail)
    weights = storage.resolve(Model, model)

    def work(job: Job) -> Made:
        rgb = io.read_picture(job.scene, channel)
        labels = segment(rgb, weights, method=method, detail=detail)
        plots.write_regions(job.path("outlines.png"), rgb, labels)
        return Made(labels, options.counted(labels.max(), "texture"))

    settings = {"model": storage.digest(weights), "options": [method, detail, channel]}
    task = Task(work, model_name(model), settings)
    return process(
        inputs, out, task, recursive=recursive, resume=resume, progress=progress, report=report
    )
