"""Tracks as files that other tools open."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxbind.errors import InputError
from jaxbind.io import results
from jaxbind.io.decoders.contents import library
from jaxbind.io.files import MARK, PathLike, reading, writing
from jaxbind.tasks.tracking.lineage import PerCell, number_tracks, write_lineage
from jaxbind.tasks.tracking.tracks import Tracks

_CTC_TABLE = "res_track.txt"
_ROWS = 50_000  # of a table, written at a time


def _narrow(numbers: PerCell) -> np.ndarray:
    return numbers.astype(np.uint16 if numbers.max(initial=0) < 2**16 else np.int32)


def write_movie(path: Path, tracks: Tracks, note: str, record: results.Record | None) -> None:
    """A TIFF in which each cell has the number of its track."""
    movie, numbers = tracks.movie, _narrow(tracks.track)
    frames = tracks.frames(numbers)
    planes = (plane for frame in frames for plane in frame.reshape(-1, *movie.shape[-2:]))
    results.write_planes(
        path,
        planes,
        movie.shape,
        numbers.dtype,
        movie.like,
        note,
        z_step=movie.z_step,
        record=record,
    )


def write_table(path: Path, tracks: Tracks) -> None:
    """A CSV of `Tracks.table`, track by track. A speed that is not known is left empty."""
    table, order = tracks.table, np.argsort(tracks.track, kind="stable")
    row = ",".join("%.7g" if values.dtype.kind == "f" else "%d" for values in table.values()) + "\n"
    with writing(path) as partial, partial.open("w") as file:
        file.write(",".join(table) + "\n")
        for start in range(0, len(order), _ROWS):
            columns = (values[order[start : start + _ROWS]].tolist() for values in table.values())
            file.write("".join(map(row.__mod__, zip(*columns, strict=True))).replace("nan", ""))


def read_layer(path: Path) -> tuple[Float[np.ndarray, "cells columns"], dict[int, list[int]]]:
    """A CSV of tracks as napari's Tracks layer takes it: rows of track, time and place in array
    indices; and the parent of each track that has one."""
    with reading(path, "a table of tracks"):
        header, *lines = path.read_text(encoding="utf-8-sig").splitlines()
        titles = [title.strip(' "') for title in header.split(",")]
        axes = "zyx" if "centre_z_px" in titles else "yx"
        wanted = ["parent", "track", "time", *(f"centre_{axis}_px" for axis in axes)]
        if not set(wanted) <= set(titles):
            raise InputError(
                f"needs the columns {', '.join(wanted)}; if a spreadsheet saved it, save it with "
                "commas and its titles as the first row"
            )
        lines = [line for line in lines if line.strip(", ")]
        if not lines:
            return np.zeros((0, len(wanted) - 1)), {}
        columns = [titles.index(title) for title in wanted]
        rows = np.loadtxt(lines, delimiter=",", quotechar='"', usecols=columns, ndmin=2)
    daughters = np.unique(rows[rows[:, 0] > 0, :2].astype(int), axis=0).tolist()
    return rows[:, 1:], {track: [parent] for parent, track in daughters}


def write_ctc(folder: PathLike, tracks: Tracks) -> None:
    """Write the Cell Tracking Challenge's layout: `mask000.tif` and so on, and `res_track.txt`.

    It allows no gap within a track, so after one a cell has a new number, with the old as parent.
    """
    folder, movie = Path(folder), tracks.movie
    earlier = list(folder.glob("mask*.tif"))
    lone_table = not earlier and (folder / _CTC_TABLE).exists()
    if lone_table or not all(map(results.is_ours, earlier)):
        raise InputError(f"{folder}: holds results that jaxbind did not write; move them")
    for path in [folder / _CTC_TABLE, *earlier]:
        path.unlink(missing_ok=True)
    numbers, lineage = number_tracks(tracks.cells.time, tracks.predecessor, gaps=False)
    like = dataclasses.replace(movie.like, axes=movie.like.axes[1:], frame_interval=None)
    digits = max(3, len(str(movie.shape[0] - 1)))
    for time, frame in enumerate(tracks.frames(_narrow(numbers))):
        results.write_labels(folder / f"mask{time:0{digits}}.tif", frame, like, z_step=movie.z_step)
    write_lineage(folder / _CTC_TABLE, lineage)


def write_geff(folder: Path, tracks: Tracks, labels: str) -> None:
    """The graph of cells in the Graph Exchange File Format. Times are frames, and places pixels.

    `labels` is the name of the tracked movie beside it.
    """
    geff, attributes = library("geff", "GEFF"), folder / ".zattrs"
    if folder.exists() and not (attributes.is_file() and MARK.encode() in attributes.read_bytes()):
        raise InputError(f"{folder}: exists, and jaxbind did not write it; move it")
    cells, axes = tracks.cells, tracks.movie.like.axes.lower()
    columns = dict(zip([*axes, "track"], [cells.time, *cells.centre.T, tracks.track], strict=True))
    linked = np.flatnonzero(tracks.predecessor >= 0)
    metadata = geff.GeffMetadata(
        directed=True,
        axes=[{"name": "t", "type": "time", "unit": "frame"}]
        + [{"name": axis, "type": "space", "unit": "pixel"} for axis in axes[1:]],
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"tracklet": "track"},
        related_objects=[{"type": "labels", "path": f"../{labels}", "node_prop": "track"}],
        extra={"about": MARK},
    )
    with tempfile.TemporaryDirectory(prefix=".jaxbind-", dir=folder.parent) as hidden:
        partial = Path(hidden) / folder.name
        geff.core_io.write_arrays(
            partial,
            node_ids=np.arange(len(cells.time), dtype=np.uint64),
            node_props={name: {"values": each, "missing": None} for name, each in columns.items()},
            edge_ids=np.c_[tracks.predecessor[linked], linked].astype(np.uint64),
            edge_props={},
            metadata=metadata,
        )
        if folder.exists():
            folder.rename(Path(hidden) / "earlier")
        partial.rename(folder)
