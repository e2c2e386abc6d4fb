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
    from jaxbind.tasks.cells.api import Segmentation, predict, segment
    from jaxbind.tasks.cells.batch import segment_files
    from jaxbind.tasks.cells.checkpoint import load_model
    from jaxbind.tasks.cells.encoders.custom import Encoder
    from jaxbind.tasks.cells.interactive.annotator import Annotator
    from jaxbind.tasks.cells.learn import learn, train
    from jaxbind.tasks.cells.model import Model
    from jaxbind.tasks.cells.train.result import Trained, ValidationScore
    from jaxbind.tasks.measuring import measure_files
    from jaxbind.tasks.tracking.api import track
    from jaxbind.tasks.tracking.batch import track_files
    from jaxbind.tasks.tracking.training import learn_tracks

__version__ = "0.2.0"

__all__ = [
    "Annotator",
    "Encoder",
    "InputError",
    "InputWarning",
    "Model",
    "Score",
    "Segmentation",
    "Trained",
    "ValidationScore",
    "clm",
    "learn",
    "learn_tracks",
    "load_model",
    "measure",
    "measure_files",
    "report",
    "predict",
    "score",
    "segment",
    "segment_files",
    "track",
    "track_files",
    "train",
]

_HOMES = {
    "Annotator": "tasks.cells.interactive.annotator",
    "Encoder": "tasks.cells.encoders.custom",
    "Model": "tasks.cells.model",
    "Score": "metrics",
    "Segmentation": "tasks.cells.api",
    "Trained": "tasks.cells.train.result",
    "ValidationScore": "tasks.cells.train.result",
    "learn": "tasks.cells.learn",
    "learn_tracks": "tasks.tracking.training",
    "measure": "analysis.api",
    "measure_files": "tasks.measuring",
    "report": "analysis.report",
    "load_model": "tasks.cells.checkpoint",
    "predict": "tasks.cells.api",
    "score": "metrics",
    "segment": "tasks.cells.api",
    "segment_files": "tasks.cells.batch",
    "track": "tasks.tracking.api",
    "track_files": "tasks.tracking.batch",
    "train": "tasks.cells.learn",
}
_MODULES = (
    {name: f"dynamics.{name}" for name in ("clm", "macrocolumn", "oscillator")}
    | {name: f"tasks.{name}" for name in ("contours", "drawings", "textures", "tracking")}
    | {"cells": "tasks.cells.batched"}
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
