"""Segment the cells in files and folders."""

from pathlib import Path

from jaxbind import io, plots
from jaxbind.io.files import PathLike, about
from jaxbind.io.models import checksum
from jaxbind.tasks.batch import Inputs, Outcome, Report, process
from jaxbind.tasks.cells.api import check_diameter, segment
from jaxbind.tasks.cells.model import Model, as_model, contents


def segment_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    rois: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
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
    model = as_model(model)

    def work(source: Path, paths: list[Path], stamp: str) -> str:
        image = io.read_image(source, channel, default_channel=model.channel, stack=stack)
        with about(source):
            labels = segment(image, model, diameter=diameter, progress=progress)
        io.write_labels(paths[0], labels, image, stamp)
        plots.write_outlines(paths[1], image.pixels, labels)
        io.write_table(paths[2], labels, image, source.name)
        if rois:
            io.write_regions(paths[3], labels)
        planes = f" in a {image.axes} stack, segmented plane by plane" * (labels.ndim > 2)
        return f"{labels.max((-2, -1)).sum()} cells{planes}"

    return process(
        inputs,
        out,
        work,
        extras=["cells.csv"] + ["rois.zip"] * rois,
        settings={"model": checksum(*contents(model)), "options": [diameter, channel, stack]},
        resume=resume,
        progress=progress,
        report=report,
    )
