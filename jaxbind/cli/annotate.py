"""`jaxbind annotate`."""

from pathlib import Path
from typing import Any

from jaxbind.cli import window
from jaxbind.cli.shared import command
from jaxbind.errors import InputError


def _annotate(inputs: list[Path], channel: Any, **options: Any) -> int:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    window.check("annotate", "use jaxbind.Annotator in a notebook")
    window.run("Annotate", lambda panel: panel.open(inputs, channels=channel, **options))
    return 0


def add_command(commands: Any) -> None:
    add = command(
        commands,
        _annotate,
        "train a model by correcting its cells in napari",
        "--channel",
        "--group-channels",
        "--stack",
        "--axes",
        example="images",
    )
    add("inputs", type=Path, nargs="*", metavar="INPUT", help="images, or folders of them")
    add("--model", metavar="cells|nuclei|FILE", help="the one to start from (default: cells)")
    add(
        "--labels",
        type=Path,
        metavar="DIR",
        help="the folder for your labels (default: annotations, beside the images)",
    )
    add("--diameter", type=float, metavar="PX", help="of a typical cell (default: estimated)")
