"""Feature binding in JAX, and cell segmentation with it.

Names load on first use, so that `jaxbind --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbind.errors import InputError, InputWarning

if TYPE_CHECKING:
    from jaxbind.analysis.api import measure
    from jaxbind.analysis.report import report
    from jaxbind.dynamics import clm
    from jaxbind.metrics import Score, score
    from jaxbind.tasks.cells.annotation.annotator import Annotator
    from jaxbind.tasks.cells.api import segment
    from jaxbind.tasks.cells.batch import segment_files
    from jaxbind.tasks.cells.learn import learn
    from jaxbind.tasks.cells.model import Model, load_model
    from jaxbind.tasks.measuring import measure_files

__version__ = "0.2.0"

__all__ = [
    "Annotator",
    "InputError",
    "InputWarning",
    "Model",
    "Score",
    "clm",
    "learn",
    "load_model",
    "measure",
    "measure_files",
    "report",
    "score",
    "segment",
    "segment_files",
]

_HOMES = {
    "Annotator": "tasks.cells.annotation.annotator",
    "Model": "tasks.cells.model",
    "Score": "metrics",
    "learn": "tasks.cells.learn",
    "load_model": "tasks.cells.model",
    "measure": "analysis.api",
    "measure_files": "tasks.measuring",
    "report": "analysis.report",
    "score": "metrics",
    "segment": "tasks.cells.api",
    "segment_files": "tasks.cells.batch",
}
_MODULES = (
    {name: f"dynamics.{name}" for name in ("clm", "macrocolumn", "oscillator")}
    | {name: f"tasks.{name}" for name in ("contours", "drawings", "textures")}
    | {"cells": "tasks.cells.pure"}
    | {name: name for name in ("comparison", "interactions", "io", "learning")}
    | {name: name for name in ("devices", "metrics", "plots", "synthetic")}
)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxbind.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxbind.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxbind' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
