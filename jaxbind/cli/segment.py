"""`jaxbind segment`."""

from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli.measure import add_measuring
from jaxbind.cli.shared import BATCH, as_channel, command, run_batch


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
        help="a shipped model, or a file from learn (default: nuclei; with --nuclei, cells)",
    )
    add(
        "--diameter",
        type=float,
        metavar="PX",
        help="of a typical cell (default: the model's, or estimated)",
    )
    add("--mixed-sizes", action="store_true", help="the cells are of two sizes, over twofold apart")
    add(
        "--nuclei",
        type=as_channel,
        metavar="C",
        help="the channel that shows nuclei: find them with their cells, and measure both",
    )
    add_measuring(add)
    add(
        "--corrections",
        type=Path,
        metavar="DIR",
        help="labels from jaxbind annotate, which overrule the model's cells",
    )
    add("--track", action="store_true", help="follow the cells through time, with their divisions")
    add("--rois", action="store_true", help="also write regions for ImageJ's ROI Manager")
    add("--geojson", action="store_true", help="also write GeoJSON for QuPath")
    add("--zarr", action="store_true", help="write the labels as OME-Zarr, not as TIFF")
    add("--workers", type=int, metavar="N", help="share the work among N processes on this machine")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="share the work among the workers of a Dask cluster, such as tcp://head:8786",
    )
