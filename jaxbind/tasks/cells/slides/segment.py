"""The steps from a slide to its results. All that takes long is done through the job's `map`."""

import dataclasses
import functools
import json
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxbind.analysis import measure
from jaxbind.io import choices, polygons, pyramids, tables
from jaxbind.io.decoders.contents import Pyramid
from jaxbind.io.files import about, writing
from jaxbind.io.slides import Slide, open_slide
from jaxbind.tasks import assay
from jaxbind.tasks.batch import Job, Made
from jaxbind.tasks.cells import pipeline
from jaxbind.tasks.cells.api import notes_on
from jaxbind.tasks.cells.checkpoint import shipped
from jaxbind.tasks.cells.inputs import index_of_nuclei, read_for
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.stacks import as_volumes
from jaxbind.tasks.cells.slides import drawing, rows, sample
from jaxbind.tasks.cells.slides.blocks import Plan
from jaxbind.tasks.cells.slides.measuring import Measurer
from jaxbind.tasks.cells.slides.mosaic import Joined, join
from jaxbind.tasks.options import counted

Index = tuple[int, ...]

_ONE_AT_A_TIME = threading.Lock()  # a slide's file may be small, and small files go in threads


class Settings(NamedTuple):
    """`options` are those of `segment_files`, and `formats` are by the endings of their files."""

    model: CellModel
    measuring: measure.Options
    formats: Mapping[str, polygons.Format]
    options: dict[str, Any]
    progress: bool


def _asked(settings: Settings) -> int:
    """How many channels are chosen, by the options or by the model."""
    return len(choices.as_tuple(settings.options["channel"]) or settings.model.channels or ())


def _opened(job: Job, pyramid: Pyramid, settings: Settings) -> tuple[Slide, float | None]:
    """The slide, calibrated; and the pixels between its planes, if it holds volumes."""
    model, options = settings.model, settings.options
    slide = open_slide(job.item, pyramid, _asked(settings), options["stack"], options["axes"])
    header, z_step = settings.measuring.calibrated(slide.header), None
    with about(job.scene):
        pyramids.axes_of(header)  # what cannot be written is refused before the work
        if options["volume"]:
            usual = model.volume_parts().z_step
            header, z_step = as_volumes(header, options["z_step"], usual, job.scene)
    return dataclasses.replace(slide, header=header), z_step


def _with_channels(
    slide: Slide, surveyed: sample.Survey, settings: Settings
) -> tuple[Slide, int | None]:
    """Those that the model would read of a sample; and the channel of the nuclei."""
    patches = sample.sample_of(slide, surveyed, None)
    picture = read_for(settings.model, slide.as_scene(patches), settings.options["channel"], False)
    stain = settings.options["nuclei"]
    if stain is not None:
        with about(slide.file.item.scene):
            stain = index_of_nuclei(picture, stain)
    return dataclasses.replace(slide, channels=picture.channels), stain


class _Segmenter(NamedTuple):
    """Of the planes or volumes of one slide."""

    job: Job
    settings: Settings
    slide: Slide
    stain: int | None
    z_step: float | None
    survey_of: Callable[[Index], sample.Survey]

    def _estimate(self, index: Index) -> list[sample.Statistics | None]:
        """For the cells, and for the nuclei."""
        slide, diameter = self.slide.at(index), self.settings.options["diameter"]
        estimate = functools.partial(sample.estimate, slide, self.survey_of(index), self.z_step)
        cells = estimate(self.settings.model, slide.channels or [0], diameter)
        return [cells, None if self.stain is None else estimate(shipped("nuclei"), [self.stain])]

    def plan(self, index: Index) -> Plan | None:
        """None if there is nothing but noise. Its statistics are kept with its blocks, so that a
        resumed run cuts the same ones."""
        folder = self.job.scratch.joinpath(*map(str, index))
        if not (path := folder / "statistics.json").exists():
            text = json.dumps(self._estimate(index))
            with writing(path) as partial:
                partial.write_text(text)
        cells, nuclei = (each and sample.Statistics(*each) for each in json.loads(path.read_text()))
        model, mixed_sizes = self.settings.model, self.settings.options["mixed_sizes"]
        slide = self.slide.at(index)
        return cells and Plan(
            slide, model, cells, self.stain, nuclei, self.z_step, mixed_sizes, folder
        )

    def cells(self, plan: Plan) -> tuple[Joined, list[bool]]:
        """The joined cells; and for each block, whether an earlier run had finished it."""
        blocks, quiet = plan.blocks(), None if self.settings.progress else True
        finished = [plan.path_of(block).exists() for block in blocks]
        each = self.job.map(plan.segment, blocks)
        have_cells = tqdm(each, "blocks", len(blocks), leave=False, delay=2, disable=quiet)
        occupied = [block for has, block in zip(have_cells, blocks, strict=True) if has]
        return join(plan, occupied, self.job.map), finished

    def measure(self, index: Index, joined: Joined, writer: rows.Writer) -> rows.Tally:
        options, formats = self.settings.measuring, self.settings.formats
        has_nuclei = self.stain is not None
        measurer = Measurer(self.slide.at(index), options, self.z_step, has_nuclei, formats)
        return writer.write(joined, self.job.map(measurer.measure, measurer.regions(joined)))


def _segmenter(job: Job, pyramid: Pyramid, settings: Settings) -> tuple[_Segmenter, list[Index]]:
    """With the places of the planes or volumes. The middle one tells which channels to read."""
    slide, z_step = _opened(job, pyramid, settings)
    indices = list(np.ndindex(slide.shape[: -3 if z_step else -2]))
    survey_of = functools.lru_cache(1)(lambda index: sample.survey(slide.at(index), job.map))
    chosen, stain = slide, None
    if slide.header.channels or _asked(settings) or settings.options["nuclei"] is not None:
        middle = indices[len(indices) // 2]
        chosen, stain = _with_channels(slide.at(middle), survey_of(middle), settings)
    return _Segmenter(job, settings, chosen.at(()), stain, z_step, survey_of), indices


def _write(segmenter: _Segmenter, tallies: dict[Index, rows.Tally]) -> Made:
    """All but the table of cells and the outlines' files, which were written on the way."""
    job, slide, options = segmenter.job, segmenter.slide, segmenter.settings.options
    paths = [job.scratch / name for name in ["cells", *["nuclei"] * (segmenter.stain is not None)]]
    drawing.write_pyramids(paths, slide, {at: each.mosaic for at, each in tallies.items()}, job.map)

    fullest = max(tallies, key=lambda index: tallies[index].area)
    shown, depths = fullest, tallies[fullest].table.get("centre_z_px")
    if depths is not None:
        shown += (int(np.bincount(depths.round().astype(int), minlength=1).argmax()),)
    drawing.write_overview(job.path("outlines.png"), paths, slide.at(shown), job.map)

    for nuclei in paths[1:]:
        path = job.path(assay.nuclei_ending(options["zarr"]))
        pyramids.save(path, nuclei, slide.like, zarr=options["zarr"])
    if len(tallies) > 1:
        frames = measure.concatenated([each.frame for each in tallies.values()])
        tables.write_columns(job.path("frames.csv"), assay.texts_of(job), frames)
    table = measure.concatenated([each.table for each in tallies.values()])
    excluded = sum(each.excluded for each in tallies.values())
    reading = {"asked": _asked(segmenter.settings), "stack": options["stack"]}
    record = assay.record_of(options, tallies[fullest].quality, excluded) | {"slide": reading}
    return Made(paths[0], assay.line_of(table, excluded), slide.like, record=record)


def segment_slide(
    job: Job, pyramid: Pyramid, settings: Settings
) -> tuple[Made, float | None, list[str]]:
    """The results, the cells' diameter, and the notes."""
    tallies, diameters, finished, strays = {}, [], [], 0
    with _ONE_AT_A_TIME:
        segmenter, indices = _segmenter(job, pyramid, settings)
        with rows.writer(job, segmenter.slide.like, settings.formats) as writer:
            for index in indices:
                plan, joined = segmenter.plan(index), Joined.empty(3 if segmenter.z_step else 2)
                if plan:
                    joined, own = segmenter.cells(plan)
                    finished += own
                tallies[index] = segmenter.measure(index, joined, writer)
                diameters.append(plan and plan.cells.diameter)
                strays += joined.strays
        made = _write(segmenter, tallies)
    text = f", in {counted(len(finished), 'block')}" * bool(finished)
    text += f" of which {sum(finished)} were done before" * any(finished)
    used = [each for each in diameters if each]
    notes = notes_on(
        settings.model, pipeline.Options(settings.options["diameter"]), diameters, strays
    )
    return made._replace(line=made.line + text), float(np.median(used)) if used else None, notes
