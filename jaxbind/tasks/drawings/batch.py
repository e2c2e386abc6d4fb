"""Segment the line drawings in files and folders."""

from jaxbind import io, plots
from jaxbind.io.files import PathLike
from jaxbind.tasks import options, storage
from jaxbind.tasks.batch import Inputs, Job, Outcome, Report, process
from jaxbind.tasks.drawings import readout
from jaxbind.tasks.drawings.api import oscillate
from jaxbind.tasks.drawings.model import Model


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    seed: int = 0,
    channel: int | None = None,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_labels.tif`, `<stem>_outlines.png` and the animation `<stem>_turns.gif`;
    see `jaxbind.segment_files`."""
    options.check_seed(seed)
    weights = storage.resolve(Model, model)

    def work(job: Job) -> str:
        labels, activity = oscillate(io.read_picture(job.scene, channel), weights, seed, job.scene)
        io.write_labels(job.paths[0], labels, note=job.note)
        plots.write_turns(job.paths[1], job.paths[2], labels, activity[readout.SETTLING :])
        return options.counted(labels.max(), "object")

    return process(
        inputs,
        out,
        work,
        extras=["turns.gif"],
        settings={"model": storage.digest(weights), "options": [seed, channel]},
        recursive=recursive,
        resume=resume,
        progress=progress,
        report=report,
    )
