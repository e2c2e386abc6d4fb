"""`jaxbind segment`."""

from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli.measure import add_measuring
from jaxbind.cli.shared import BATCH, command, run_batch


def _segment(**options: Any) -> int:
    return run_batch(jaxbind.segment_files, **options)


def add_command(commands: Any) -> None:
    add = command(
        commands,
        _segment,
        "write labels, outlines, tables of cells and a report",
        *BATCH,
        "--group-channels",
        "--stack",
        "--axes",
        "--3d",
        "--z-step",
        example="images --model my.model --out results",
    )
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="images, or folders of them")
    add(
        "--model",
        metavar="nuclei|cells|FILE",
        help="a shipped model, or a file from jaxbind learn (default: nuclei)",
    )
    add(
        "--diameter",
        type=float,
        metavar="PX",
        help="of a typical cell (default: the model's, or estimated)",
    )
    add_measuring(add)
    add("--rois", action="store_true", help="also write regions for ImageJ's ROI Manager")
    add("--geojson", action="store_true", help="also write GeoJSON for QuPath")
