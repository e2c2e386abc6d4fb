"""`jaxbind annotate`."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from jaxbind.cli.shared import command
from jaxbind.errors import InputError

_INSTALL = "in jaxbind's checkout, run: pip install '.[napari]'"
_BINDINGS = "PyQt6", "PySide6", "PyQt5"
_PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"


def _check_window() -> None:
    """Where Qt finds no display it ends the process, so another process tries first."""
    if not importlib.util.find_spec("napari") or not any(map(importlib.util.find_spec, _BINDINGS)):
        raise InputError(f"annotate needs napari and Qt; {_INSTALL}")
    if sys.platform != "linux":
        return
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError(
            "annotate needs a display; run it on a desktop, or use jaxbind.Annotator in a notebook"
        )
    probe = subprocess.run([sys.executable, "-P", "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:
        lines = probe.stderr.strip().splitlines() or ["no reason is given"]
        cause = lines[-1] if lines[0].startswith("Traceback") else lines[0]
        raise InputError(
            f"Qt cannot open a window ({cause}); check the display, and that libxcb-cursor0 "
            "and libegl1 are installed"
        )


def _annotate(inputs: list[Path], channel: Any, **options: Any) -> int:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    _check_window()
    import napari

    viewer: Any = napari.Viewer(title="jaxbind")
    _, panel = viewer.window.add_plugin_dock_widget("jaxbind-clm", "Annotate")
    panel.open(inputs, channels=channel, **options)
    napari.run()
    return 0


def add_command(commands: Any) -> None:
    add = command(
        commands,
        _annotate,
        "teach a model by correcting its cells in napari",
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
