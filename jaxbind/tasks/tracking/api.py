"""Track a movie of labels, read one that is tracked, and compare the two."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaxbind.errors import InputError
from jaxbind.io import listing
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike, about, note
from jaxbind.tasks.tracking.lineage import as_lineage, number_tracks, predecessors, read_lineage
from jaxbind.tasks.tracking.linking import GAP, link
from jaxbind.tasks.tracking.model import Model, as_model
from jaxbind.tasks.tracking.movies import Movie, Source, read_images, read_labels
from jaxbind.tasks.tracking.tracks import Detections, Tracks, frames_of

_LONGEST_GAP = 20


def check_gap(gap: int) -> None:
    if not 0 <= gap <= _LONGEST_GAP:
        raise InputError(f"--gap must be from 0 to {_LONGEST_GAP} frames, not {gap}")


def track_movie(
    labels: Movie, images: Movie | None, model: Model, gap: int = GAP, progress: bool = False
) -> Tracks:
    frames, quiet = frames_of(labels, images), None if progress else True
    frames = tqdm(frames, "frames", labels.shape[0], leave=False, delay=2, disable=quiet)
    axes, none = len(labels.spacing), np.zeros(0, int)
    parts, found = [Detections(none, none, np.zeros((0, axes)), none)], [none]
    for step in link(frames, model.weights, gap):
        parts.append(Detections.of(step.frame))
        found.append(step.predecessors)
    cells, predecessor = Detections.joined(parts), np.concatenate(found)
    if not len(predecessor):
        note(labels.name, "no frame has a cell")
    return Tracks(labels, images, cells, predecessor, *number_tracks(cells.time, predecessor))


def track(
    labels: Source,
    model: Model | PathLike | None = None,
    *,
    images: Source | None = None,
    channel: Choice | None = None,
    axes: str | None = None,
    volume: bool = False,
    z_step: float | None = None,
    gap: int = GAP,
    progress: bool = False,
) -> Tracks:
    """Follow the cells of a movie of labels, and find their divisions.

    Args:
        labels: an array or a file, TYX or TZYX, or a folder with a file for each frame. Each frame
            may number its cells in any way.
        model: from `learn_tracks`, or its file. By default the shipped one.
        images: that the labels were made from. With them, a cell's brightness counts too.
        channel: of the images, if they have several.
        axes: such as "TYX", where the file names them wrongly.
        volume: a folder's files, each a stack, are the frames of one movie.
        z_step: the distance between planes, in pixels. By default the file's, or 1.
        gap: the most frames in which a cell may be missing, and keep its track.
        progress: show a bar.

    Raises:
        InputError: if the labels are a single frame, have no time axis, or cannot be read.
    """
    check_gap(gap)
    model, movie = as_model(model), read_labels(labels, axes, volume, z_step)
    lights = None if images is None else read_images(images, movie, channel, axes)
    return track_movie(movie, lights, model, gap, progress)


def table_beside(path: Path) -> Path:
    """A movie's lineage table: `a.txt` for `a.tif`, or the one in a folder of frames."""
    if not listing.is_folder(path):
        return path.with_name(f"{listing.stem(path)}.txt")
    tables = listing.files_in(path, {".txt"})
    if len(tables) != 1:
        raise InputError(f"{path}: holds {len(tables)} .txt files, and needs one lineage table")
    return tables[0]


def read(
    labels: Source,
    lineage: PathLike | ArrayLike | None = None,
    *,
    images: Source | None = None,
    channel: Choice | None = None,
    axes: str | None = None,
    volume: bool = False,
    z_step: float | None = None,
) -> Tracks:
    """A movie that is already tracked, for `learn_tracks` or `score`.

    Args:
        labels: whose numbers persist. See `track`, also for the other arguments.
        lineage: its rows, or their file. By default the `.txt` beside the labels.

    Raises:
        InputError: if the lineage is missing, or disagrees with the labels.
    """
    movie = read_labels(labels, axes, volume, z_step)
    if lineage is None:
        if not isinstance(labels, str | os.PathLike):
            raise InputError("an array of tracked labels needs its lineage")
        if not (lineage := table_beside(Path(labels))).exists():
            raise InputError(f"{labels}: needs its lineage table beside it, {lineage.name}")
    name = "the lineage"
    if isinstance(lineage, str | os.PathLike):
        name, lineage = str(lineage), read_lineage(Path(lineage))
    lights = None if images is None else read_images(images, movie, channel, axes)
    cells = Detections.joined(map(Detections.of, frames_of(movie, None)))
    with about(name):
        rows = as_lineage(lineage)
        found = predecessors(cells.time, cells.label, rows)
    return Tracks(movie, lights, cells, found, cells.label, rows)


class Score(NamedTuple):
    """Jaccard indices: what both have, as a share of what either has; NaN if neither has any.

    A division is shared only if its mother and both its daughters are.
    """

    links: float
    divisions: float

    def __str__(self) -> str:
        return f"links {self.links:.3f}, divisions {self.divisions:.2f}"


def _events(tracks: Tracks) -> tuple[set[tuple[int, ...]], set[tuple[int, ...]]]:
    successors: dict[int, list[int]] = {}
    for cell in np.flatnonzero(tracks.predecessor >= 0).tolist():
        successors.setdefault(int(tracks.predecessor[cell]), []).append(cell)
    links = {(source, cell) for source, cells in successors.items() for cell in cells}
    return links, {(source, *cells) for source, cells in successors.items() if len(cells) > 1}


def score(truth: Tracks, predicted: Tracks) -> Score:
    """Compare two trackings of the same cells, however they are numbered."""
    if not np.array_equal(truth.cells.area, predicted.cells.area):
        raise InputError("the two movies do not have the same cells, so their links do not compare")
    pairs = zip(_events(truth), _events(predicted), strict=True)
    return Score(*(len(a & b) / len(a | b) if a | b else np.nan for a, b in pairs))
