"""Segment the line drawings in files and folders."""

from jaxbind import io, plots
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike
from jaxbind.tasks import options, storage
from jaxbind.tasks.batch import Inputs, Job, Made, Outcome, Report, Task, model_name, process
from jaxbind.tasks.drawings import readout
from jaxbind.tasks.drawings.api import oscillate
from jaxbind.tasks.drawings.model import Model


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    seed: int = 0,
    channel: Choice | None = None,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and the animation `<stem>_turns.gif`;
    see `jaxbind.segment_files`."""
    options.check_seed(seed)
    weights = storage.resolve(Model, model)

    def work(job: Job) -> Made:
        labels, activity = oscillate(io.read_picture(job.scene, channel), weights, seed, job.scene)
        plots.write_turns(
            job.path("outlines.png"), job.path("turns.gif"), labels, activity[readout.SETTLING :]
        )
        return Made(labels, options.counted(labels.max(), "object"))

    settings = {"model": storage.digest(weights), "options": [seed, channel]}
    task = Task(work, model_name(model), settings, ["turns.gif"])
    return process(
        inputs, out, task, recursive=recursive, resume=resume, progress=progress, report=report
    )
