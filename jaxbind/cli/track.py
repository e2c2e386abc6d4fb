"""`jaxbind track` and `jaxbind learn-tracks`."""

from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli.shared import command, run_batch, say

_READING = "--channel", "--axes", "--3d", "--z-step"
_IMAGES = "that the labels were made from, so that brightness counts too; a file or a folder"


def _track(**options: Any) -> int:
    return run_batch(jaxbind.track_files, **options)


def _learn_tracks(out: Path, **options: Any) -> int:
    jaxbind.learn_tracks(out=out, report=say, **options)
    say(f"saved {out}; other movies usually score lower than those it learned from")
    return 0


def add_commands(commands: Any) -> None:
    summary = "follow cells through a movie of labels, and find their divisions"
    add = command(commands, _track, summary, "--out", *_READING, example="movie.tif --out tracks")
    add(
        "inputs",
        type=Path,
        nargs="+",
        metavar="LABELS",
        help="movies of labels, folders of them, or folders with a file for each frame",
    )
    add("--model", type=Path, metavar="FILE", help="from learn-tracks (default: the shipped one)")
    add("--images", type=Path, metavar="IMAGES", help=_IMAGES)
    add(
        "--gap",
        type=int,
        default=2,
        metavar="FRAMES",
        help="in which a cell may be missing, and keep its track (default: 2)",
    )
    add("--ctc", action="store_true", help="also write the Cell Tracking Challenge's layout")
    add("--geff", action="store_true", help="also write the graph of cells as GEFF")

    summary = "learn a model for track from a few tracked frames"
    add = command(commands, _learn_tracks, summary, *_READING, example="a.tif --out my.tracking")
    add(
        "tracked",
        type=Path,
        nargs="+",
        metavar="TRACKED",
        help="labels whose numbers persist, as a.tif with its lineage a.txt; or folders of them",
    )
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add("--images", type=Path, metavar="IMAGES", help=_IMAGES)
    add("--prior", type=Path, metavar="FILE", help="a model to start from (default: the shipped)")
    add(
        "--method",
        choices=["reweighted", "qco", "margin"],
        default="reweighted",
        help="default: reweighted, which is QCO repeated on the conditions that still fail",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the search for rival tracks")
