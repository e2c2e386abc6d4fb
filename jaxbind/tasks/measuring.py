"""Measure the cells of labels from anywhere, in files and folders."""

import dataclasses
import functools
from pathlib import Path

from jaxbind.analysis.api import read_labels, read_measured
from jaxbind.analysis.measure import Options, depth_step, measure_cells
from jaxbind.errors import InputError
from jaxbind.io import folders, listing
from jaxbind.io.axes import check_axes
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike, about
from jaxbind.io.surveys import Item
from jaxbind.tasks import assay
from jaxbind.tasks.batch import Ended, Inputs, Job, Made, Outcome, Report, Task, as_list, process


class _Labels:
    """A file or a folder of labels, in which each image's are found by its name."""

    def __init__(self, given: PathLike, images: Inputs, ending: str = ""):
        self.given, self._ending = Path(given), ending
        if not self.given.exists():
            raise InputError(f"{given}: no such file or folder")
        inputs = as_list(images)
        self._lone = len(inputs) == 1 and not listing.is_folder(inputs[0])
        self._masks_in = functools.cache(lambda folder: folders.find_masks(folder, inputs))

    def _candidates(self, item: Item) -> list[Path]:
        name, home = Path(item.name), self.given
        if listing.is_folder(home):
            home = home / name.parent
            if self._ending and (own := home / f"{name.name}{self._ending}.tif").is_file():
                return [own]
        elif self._lone and not item.scene.name:
            return [home]
        masks = self._masks_in(home) if home.exists() else {}
        images = {file.resolve() for file in item.scene.files}
        channels = list(map(listing.stem, item.scene.files)) if item.field else []
        for names in [name.name + self._ending], [name.name], channels:
            found = [path for each in names for path in masks.get(listing.key(each), [])]
            if found := [path for path in found if path.resolve() not in images]:
                return found
        return []

    def of(self, item: Item) -> Path:
        found = self._candidates(item)
        if len(found) > 1:
            raise InputError(
                f"{item.scene}: {found[0]} and {found[1]} are both its labels; move one"
            )
        if not found:
            example = f"{item.name}{self._ending or '_labels'}.tif"
            raise InputError(f"{item.scene}: has no labels in {self.given}, such as {example}")
        return found[0]


def measure_files(
    images: Inputs,
    labels: PathLike,
    out: PathLike,
    *,
    nuclei: PathLike | None = None,
    ring: float | None = None,
    pixel_size: float | None = None,
    min_area: float | None = None,
    max_area: float | None = None,
    exclude_edge: bool = False,
    channel: Choice | None = None,
    stack: bool = False,
    axes: str | None = None,
    group_channels: bool | str = False,
    volume: bool = False,
    recursive: bool = False,
    resume: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write the results that `jaxbind.segment_files` does, for cells that are labelled already.

    `labels` and `nuclei` are files, or folders in which they pair with the images by name. The
    other arguments are those of `jaxbind.measure` and `jaxbind.segment_files`.
    """
    measuring = Options(ring, pixel_size, min_area, max_area, exclude_edge)
    check_axes(axes)
    sources = [_Labels(labels, images)]
    sources += [] if nuclei is None else [_Labels(nuclei, images, "_nuclei")]
    options = {"channel": channel, "stack": stack, "axes": axes, "volume": volume}
    options |= dataclasses.asdict(measuring)

    def labels_of(item: Item) -> list[Path]:
        paths = [source.of(item) for source in sources]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError(f"{item.scene}: {paths[0]} would be both its cells and its nuclei")
        return paths

    def work(job: Job) -> Made:
        image = measuring.calibrated(read_measured(job.scene, channel, stack, axes))
        cells, *inner = (read_labels(path, image, volume, axes) for path in labels_of(job.item))
        with about(job.scene):
            measured = measure_cells(
                image, cells, measuring, nuclei=next(iter(inner), None), volume=volume
            )
        return assay.write_field(
            job, image, measured, options, depth=depth_step(image) if volume else None
        )

    def finish(ended: list[Ended]) -> None:
        given = {
            "labels": str(labels),
            "nuclei": nuclei and str(nuclei),
            "group_channels": group_channels,
        }
        run = {"command": "measure", "model": None, "options": options | given}
        assay.write_batch(images, Path(out), ended, assay.fields_of(ended), run, report)

    settings, endings = {"model": None, **options}, assay.endings(nuclei is not None)
    task = Task(work, "none, as the labels were given", settings, endings, finish, labels_of)
    return process(
        images,
        out,
        task,
        group_channels=group_channels,
        recursive=recursive,
        resume=resume,
        progress=progress,
        report=report,
    )
