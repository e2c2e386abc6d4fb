"""`jaxbind measure` and `jaxbind report`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli.shared import BATCH, command, run_batch, say


def _measure(**options: Any) -> int:
    return run_batch(jaxbind.measure_files, **options)


def _report(results: Path) -> int:
    say(f"wrote {jaxbind.report(results)}")
    return 0


def add_measuring(add: Callable[..., Any]) -> None:
    """The options that `segment` takes too."""
    add(
        "--ring",
        type=float,
        metavar="PX",
        help="take a ring this wide around each nucleus as its cytoplasm",
    )
    add("--pixel-size", type=float, metavar="UM", help="a pixel's side in µm (default: the file's)")
    add("--min-area", type=float, metavar="A", help="leave out cells of fewer pixels")
    add("--max-area", type=float, metavar="A", help="leave out cells of more pixels")
    add("--exclude-edge", action="store_true", help="leave out cells that touch the image's edge")


def add_commands(commands: Any) -> None:
    add = command(
        commands,
        _measure,
        "write tables and a report for cells that are labelled already",
        *BATCH,
        "--group-channels",
        "--stack",
        "--axes",
        "--3d",
        example="images masks --out measured",
    )
    add("images", type=Path, metavar="IMAGES", help="an image, or a folder of them")
    add("labels", type=Path, metavar="LABELS", help="its labels, or a folder; paired by name")
    add("--nuclei", type=Path, metavar="LABELS", help="labels of the nuclei, paired likewise")
    add_measuring(add)

    add = command(commands, _report, "write report.html for a folder of results", example="results")
    add("results", type=Path, metavar="RESULTS", help="the folder that segment or measure wrote")
