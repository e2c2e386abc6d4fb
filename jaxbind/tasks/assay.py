"""What `segment` and `measure` write alike: each image's measurements, and the batch's summary."""

import math
from pathlib import Path
from typing import Any

import jaxbind
from jaxbind import plots
from jaxbind.analysis import plates, report, summary
from jaxbind.analysis.folder import Field, batch_path
from jaxbind.analysis.measure import Measured
from jaxbind.analysis.quality import Quality
from jaxbind.io import pyramids, results, tables
from jaxbind.io.images import Channels
from jaxbind.io.surveys import Item
from jaxbind.tasks.batch import Ended, Inputs, Job, Made, Report, is_batch
from jaxbind.tasks.options import counted

_NAMED_FIELDS = 3  # of the flagged ones, in the message


def _names(item: Item) -> tuple[str, str]:
    """Those that may tell its well: without the channel, if it has a file for each."""
    return Path(item.title).with_name(item.named_after.name).as_posix(), item.scene.name


def texts_of(job: Job) -> dict[str, str]:
    """The columns that all rows of an image's tables share."""
    _, well, site = plates.locate(*_names(job.item))
    return {"image": job.item.title, "scene": job.scene.name, "well": well, "site": site}


def nuclei_ending(zarr: bool) -> str:
    return "nuclei" + (results.ZARR if zarr else results.TIFF)


def endings(nuclei: bool, zarr: bool = False) -> list[str]:
    """Of the results that `write_field` gives every image, beside labels and outlines."""
    return ["cells.csv", *[nuclei_ending(zarr)] * nuclei]


def line_of(table: tables.Columns, excluded: int) -> str:
    text = counted(len(table["label"]), "cell")
    if (nuclei := table.get("nuclei")) is not None:
        text += f", {(nuclei == 0).sum()} with no nucleus and {(nuclei > 1).sum()} with several"
    return text + f", after {excluded} were excluded" * bool(excluded)


def record_of(options: dict[str, Any], quality: Quality, excluded: int) -> results.Record:
    known = {name: each for name, each in quality._asdict().items() if math.isfinite(each)}
    return {"options": options, "quality": known, "excluded": excluded}


def write_field(
    job: Job,
    image: Channels,
    measured: Measured,
    options: dict[str, Any],
    *,
    depth: float | None = None,
    z_step: float | None = None,
    zarr: bool = False,
) -> Made:
    """Write an image's picture, tables and nuclei.

    Args:
        options: all those of the run, for the record.
        depth: between a volume's planes, in pixels; None if it is no volume.
        z_step: the same, if its owner gave it.
    """
    outer, inner = measured.labels, measured.nuclei
    if measured.rings is not None:
        outer, inner = measured.labels + measured.rings, measured.labels
    if depth is None:
        plots.write_outlines(job.path("outlines.png"), image.pixels, outer, inner)
    else:
        plots.write_sections(job.path("outlines.png"), image.pixels, outer, depth, inner)
    texts = texts_of(job)
    tables.write_cells(job.path("cells.csv"), measured.table, **texts)
    if len(measured.frames["cells"]) > 1:
        tables.write_columns(job.path("frames.csv"), texts, measured.frames)
    if measured.nuclei is not None:
        path = job.path(nuclei_ending(zarr))
        pyramids.save(path, measured.nuclei, image, zarr=zarr, z_step=z_step)
    record = record_of(options, measured.quality, measured.excluded)
    return Made(measured.labels, line_of(measured.table, measured.excluded), image, z_step, record)


def fields_of(ended: list[Ended]) -> list[Field]:
    places = plates.locate_all([_names(each.item) for each in ended])
    return [
        Field(item.title, item.scene.name, place, outcome.labels, outcome.error or "")
        for (item, outcome, *_), place in zip(ended, places, strict=True)
    ]


def _say_flags(assessed: list[summary.Assessed], say: Report) -> None:
    flagged = [each for each in assessed if each.flags and each.field.labels]
    names = [f"{each.field} ({', '.join(each.flags)})" for each in flagged[:_NAMED_FIELDS]]
    if flagged:
        more = ", ..." * (len(flagged) > _NAMED_FIELDS)
        say(f"note: check {counted(len(flagged), 'flagged field')}: {', '.join(names)}{more}")


def write_batch(
    inputs: Inputs,
    out: Path,
    ended: list[Ended],
    fields: list[Field],
    run: dict[str, Any],
    say: Report,
) -> None:
    """The tables, `run.json` and the report of a batch.

    An earlier batch's stay if this is a lone image, or if all its images were turned away to
    protect other results. Otherwise they are replaced, also by a batch in which all failed.
    """
    counts = batch_path(out, "counts.csv")
    if not is_batch(inputs, len(ended)) or all(each.refused for each in ended):
        if counts.exists():
            say(f"{batch_path(out, 'cells.csv')} is from an earlier batch, and stays as it was")
        return
    if not counts.exists() and not any(field.labels for field in fields):
        return
    assessed = summary.assess(fields)
    summary.write_tables(out, assessed)
    summary.write_run(out, {"version": jaxbind.__version__} | run, fields)
    page = report.write_page(out, assessed)
    if old := sum(bool(field.labels) and not field.record for field in fields):
        say(
            f"note: an earlier release did {counted(old, 'image')}, without the newer columns and "
            "flags; for those, run again without --resume"
        )
    _say_flags(assessed, say)
    say(f"all cells are in {batch_path(out, 'cells.csv')}, and each image's count in {counts}")
    say(f"to check them, open {page}")
