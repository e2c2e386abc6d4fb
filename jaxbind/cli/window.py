"""Open napari with one of our widgets, or say why that cannot be done."""

import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from jaxbind.errors import InputError

_INSTALL = "in jaxbind's checkout, run: pip install '.[napari]'"
_BINDINGS = "PyQt6", "PySide6", "PyQt5"
_PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"


def check(command: str, otherwise: str) -> None:
    """Where Qt finds no display it ends the process, so another process tries first."""
    if not importlib.util.find_spec("napari") or not any(map(importlib.util.find_spec, _BINDINGS)):
        raise InputError(f"{command} needs napari and Qt; {_INSTALL}")
    if sys.platform != "linux":
        return
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError(f"{command} needs a display; run it on a desktop, or {otherwise}")
    probe = subprocess.run([sys.executable, "-P", "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:
        lines = probe.stderr.strip().splitlines() or ["no reason is given"]
        cause = lines[-1] if lines[0].startswith("Traceback") else lines[0]
        raise InputError(
            f"Qt cannot open a window ({cause}); check the display, and that libxcb-cursor0 "
            "and libegl1 are installed"
        )


def run(widget: str, start: Callable[[Any], object]) -> None:
    """Until the window is closed. `start` is given the widget."""
    import napari

    viewer: Any = napari.Viewer(title="jaxbind")
    start(viewer.window.add_plugin_dock_widget("jaxbind-clm", widget)[1])
    napari.run()
