"""The weights of the terms, and their files."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike, reading
from jaxbind.io.models import Arrays, checksum, read_model, write_model
from jaxbind.tasks.storage import SHIPPED, check_task

_TASK = "tracking"


@dataclass(frozen=True)
class Model:
    """A weight for each term, by its name, such as `link.overlap_union`. One left out is 0."""

    weights: dict[str, float]

    def _contents(self) -> tuple[Arrays, dict[str, Any]]:
        values = np.array(list(self.weights.values()), np.float32)
        return {"weights": values}, {"task": _TASK, "terms": list(self.weights)}

    @property
    def checksum(self) -> str:
        return checksum(*self._contents())

    def save(self, path: PathLike) -> None:
        """Write the model to a file."""
        write_model(path, *self._contents())

    @classmethod
    def load(cls, path: PathLike | None = None) -> "Model":
        """Read a model file, or without a path the shipped model."""
        shipped = _shipped()
        if path is None:
            return cls(dict(shipped))
        weights = _read(Path(path))
        if unknown := sorted(weights.keys() - shipped.keys()):
            raise InputError(f"{path}: has the unknown term {unknown[0]}; upgrade jaxbind")
        return cls(weights)


def _read(path: Path) -> dict[str, float]:
    arrays, settings = read_model(path)
    with reading(path, "a jaxbind model"):
        check_task(settings, _TASK)
        if not np.isfinite(arrays["weights"]).all():
            raise InputError("the model is damaged (a weight is NaN)")
        return dict(zip(settings["terms"], arrays["weights"].tolist(), strict=True))


@functools.cache
def _shipped() -> dict[str, float]:
    return _read(SHIPPED / f"{_TASK}.safetensors")


def as_model(model: Model | PathLike | None) -> Model:
    """The model itself, the one in a file, or the shipped one."""
    if model is None or isinstance(model, str | Path):
        return Model.load(model)
    if not isinstance(model, Model):
        raise InputError(f"the model is not one for {_TASK}")
    return model
