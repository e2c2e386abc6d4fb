"""Track the movies in files and folders, and write each one's results."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io import listing, locks, origins, results
from jaxbind.io.axes import check_axes
from jaxbind.io.choices import Choice
from jaxbind.io.decoders.contents import Scene, library
from jaxbind.io.earlier import identity
from jaxbind.io.files import PathLike, about, together
from jaxbind.io.images import Channels
from jaxbind.tasks.batch import Inputs, Outcome, Report, as_list, cause
from jaxbind.tasks.cells.preprocess.stacks import as_volumes
from jaxbind.tasks.tracking import exports
from jaxbind.tasks.tracking.api import check_gap, track, track_movie
from jaxbind.tasks.tracking.inputs import find_movies, images_for
from jaxbind.tasks.tracking.lineage import write_lineage
from jaxbind.tasks.tracking.linking import GAP
from jaxbind.tasks.tracking.model import Model, as_model
from jaxbind.tasks.tracking.movies import check_time_lapse, held, label_files
from jaxbind.tasks.tracking.picture import write_picture
from jaxbind.tasks.tracking.tracks import Tracks

ENDINGS = "tracked.tif", "tracked.txt", "tracks.csv", "tracks.png"


def _write(paths: Sequence[Path], tracks: Tracks, note: str, record: results.Record) -> None:
    """The files of `ENDINGS`. The movie comes last, and lists the others' digests."""
    movie, lineage, table, picture = paths
    write_lineage(lineage, tracks.lineage)
    exports.write_table(table, tracks)
    write_picture(picture, tracks)
    digests = dict(zip(ENDINGS[1:], map(origins.digest_of, paths[1:]), strict=True))
    exports.write_movie(movie, tracks, note, record | {"files": digests})


def track_segmented(
    paths: Sequence[Path],
    labels: np.ndarray,
    image: Channels,
    *,
    note: str = "",
    volume: bool = False,
    z_step: float | None = None,
) -> str:
    """Track labels just made from `image`, write the files of `ENDINGS`, and count the tracks."""
    check_time_lapse(image.axes, volume)
    like = dataclasses.replace(image, axes="TZYX" if volume else "TYX")
    if volume:
        like, z_step = as_volumes(like, z_step, 1.0)
    movie, model = held("the labels", labels, like, z_step, image.times), Model.load()
    tracks = track_movie(movie, held("the image", image.pixels[..., 0, :, :], like), model)
    _write(paths, tracks, note, {"model": model.checksum})
    return str(tracks)


def _origin(source: Path, out: Path) -> origins.Origin:
    files = label_files(source) if listing.is_folder(source) else [source]
    unread: Any = None
    return origins.origin(Scene(source, unread, files=tuple(files)), out, None)


def _check_replaceable(
    paths: Sequence[Path], origin: origins.Origin, inputs: set[object]
) -> str | None:
    """Refuse to write over anything but this movie's own results, as they were written: someone
    may have corrected them since. Returns the checksum of the model that made them."""
    header = results.header_of(paths[0])
    record = header.record if header else {}
    for ending, path in zip(ENDINGS, paths, strict=True):
        if not path.exists():
            continue
        if identity(path) in inputs:
            raise InputError(f"its result would overwrite the input {path}; choose another --out")
        digest = record.get("files", {}).get(ending)
        as_written = path.is_file() and origins.digest_of(path) == digest
        if results.is_foreign(path) and not as_written:
            raise InputError(
                f"its result would overwrite {path}, which jaxbind did not write, or not as it "
                "is now; move it, or choose another --out"
            )
    if header and (rival := origin.rival(header.note)):
        raise InputError(
            f"its result would overwrite {paths[0]}, which came from another file, {rival}; "
            "choose another --out, or give both in one run"
        )
    return record.get("model")


def track_files(
    inputs: Inputs,
    out: PathLike,
    model: Model | PathLike | None = None,
    *,
    images: PathLike | None = None,
    channel: Choice | None = None,
    axes: str | None = None,
    volume: bool = False,
    z_step: float | None = None,
    gap: int = GAP,
    ctc: bool = False,
    geff: bool = False,
    progress: bool = False,
    report: Report = lambda _: None,
) -> list[Outcome]:
    """Write `<stem>_tracked.tif`, `_tracked.txt`, `_tracks.csv` and `_tracks.png` for each movie.

    A bad movie does not stop the others: see each outcome's `error`.

    Args:
        inputs: movies of labels, folders of movies, and folders with a file for each frame.
        out: the folder for the results.
        model: see `jaxbind.track`, also for `channel`, `axes`, `volume`, `z_step`, `gap` and
            `progress`.
        images: those of the one movie, or a folder in which they are named as the movies.
        ctc: also write the folder `<stem>_RES`, as the Cell Tracking Challenge lays it out.
        geff: also write the graph `<stem>_tracks.geff`.
        report: is given a line for each movie as it ends.
    """
    check_gap(gap)
    check_axes(axes)
    if geff:
        library("geff", "GEFF")
    model, out = as_model(model), Path(out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; --out must be a folder")
    movies = find_movies(as_list(inputs), volume)
    protected, checksum = {identity(path) for path in movies if path.exists()}, model.checksum
    options = {"channel": channel, "axes": axes, "volume": volume, "z_step": z_step, "gap": gap}

    def work(source: Path, name: str) -> str:
        if not source.exists():
            raise InputError(f"{source}: no such file or folder")
        paths, origin = [out / f"{name}_{ending}" for ending in ENDINGS], _origin(source, out)
        with about(source):
            earlier_model = _check_replaceable(paths, origin, protected)
        lights = images_for(source, images, movies)
        tracks = track(source, model, images=lights, progress=progress, **options)
        record = {"model": checksum}
        if lights is not None:
            record["images"] = origins.relative(Path(str(lights)), out)
        with together(paths) as partials:
            _write(partials, tracks, str(origin), record)
        layout, graph = out / f"{name}_RES", out / f"{name}_tracks.geff"
        if ctc:
            exports.write_ctc(layout, tracks)
        if geff:
            exports.write_geff(graph, tracks, paths[0].name)
        notes = ["replaced the tracks of another model"] * (earlier_model not in (None, checksum))
        for path, written in (layout, ctc), (graph, geff):
            if path.exists() and not written:
                notes.append(f"left {path.name}, from an earlier run")
        return "; note: ".join([f"{source}: {tracks}", *notes])

    outcomes = []
    with locks.locked(out):
        for source, name in zip(movies, listing.result_names(movies), strict=True):
            try:
                report(work(source, name))
                outcomes.append(Outcome(source, out / f"{name}_{ENDINGS[0]}", None))
            except (InputError, OSError, MemoryError) as error:
                outcomes.append(Outcome(source, None, cause(error, source)))
                report(f"error: {outcomes[-1].error}")
    return outcomes
