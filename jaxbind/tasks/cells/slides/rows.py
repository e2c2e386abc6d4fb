"""Number a slide's cells, and write their rows and outlines as the regions are measured."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbind.analysis import quality
from jaxbind.analysis.measure import concatenated
from jaxbind.io import polygons, tables
from jaxbind.io.images import Channels
from jaxbind.io.tables import Columns
from jaxbind.tasks import assay
from jaxbind.tasks.batch import Job
from jaxbind.tasks.cells.slides.measuring import Rows
from jaxbind.tasks.cells.slides.mosaic import Joined, Mosaic

_SUMMED_UP = "label", "area_px", "volume_px", "centre_z_px", "nuclei"


class Tally(NamedTuple):
    """What stays in memory of a plane or a volume.

    Attributes:
        mosaic: with the numbers of the rows.
        table: the few columns that are summed up.
        frame: its row in the table of frames.
        quality: of its fullest region, with the sizes of all its cells.
    """

    mosaic: Mosaic
    table: Columns
    frame: Columns
    quality: quality.Quality

    @property
    def area(self) -> int:
        return int(self.table["volume_px" if "volume_px" in self.table else "area_px"].sum())

    @property
    def excluded(self) -> int:
        return int(self.quality.cells) - len(self.table["label"])


class Writer(NamedTuple):
    add_rows: Callable[[Columns], None]
    add_outline: Sequence[polygons.Add]  # for each format

    def write(self, joined: Joined, regions: Iterable[Rows]) -> Tally:
        """Of one plane or volume. The cells that are kept are counted from 1."""
        numbers, count, kept = np.zeros(len(joined.scores), np.int32), 0, []
        areas, qualities, frame = [], [], {}
        for rows in regions:
            own = rows.table["label"]
            numbers[own] = count + 1 + np.arange(len(own))
            count += len(own)
            table = rows.table | {"label": numbers[own], "score": joined.scores[own]}
            self.add_rows(table)
            for plane, number, traced in rows.outlines:
                for add, outline in zip(self.add_outline, traced, strict=True):
                    add(plane, int(numbers[number]), outline)
            kept.append({title: table[title] for title in _SUMMED_UP if title in table})
            areas.append(rows.areas)
            qualities.append(rows.quality)
            frame = rows.frame | {"cells": np.array([count])}
        fullest = qualities[np.argmax([each.sum() for each in areas])]
        overall = quality.Quality(*quality.of_areas(np.concatenate(areas))[:3], *fullest[3:])
        return Tally(joined.mosaic.renumbered(numbers), concatenated(kept), frame, overall)


@contextlib.contextmanager
def writer(job: Job, like: Channels, formats: Mapping[str, polygons.Format]) -> Iterator[Writer]:
    """`formats` are by the endings of their files."""
    with contextlib.ExitStack() as files:
        table = tables.cells_writer(job.path("cells.csv"), **assay.texts_of(job))
        outlines = [each.writer(job.path(ending), like) for ending, each in formats.items()]
        yield Writer(files.enter_context(table), list(map(files.enter_context, outlines)))
