"""Trees of weights as model files."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike, reading
from jaxbind.io.models import Arrays, checksum, read_model, write_model

SHIPPED = Path(__file__).parents[1] / "weights"


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def flatten(tree: PyTree) -> Arrays:
    leaves = jax.tree.leaves_with_path(tree)
    return {_name(path): np.array(leaf, np.float32, order="C") for path, leaf in leaves}


def restore(arrays: Arrays, like: PyTree) -> PyTree:
    """The tree `like`, with the stored arrays as its leaves."""

    def stored(path: tuple, leaf: Any) -> Array:
        array = arrays.get(_name(path))
        if array is None or array.shape != leaf.shape or not np.isfinite(array).all():
            raise InputError(f"the model is damaged ({_name(path)} is missing, misshapen or NaN)")
        return jax.device_put(array.astype(np.float32))

    with jax.ensure_compile_time_eval():  # a model that is loaded under `jit` may be kept
        return jax.tree.map_with_path(stored, like)


def check_task(settings: dict[str, Any], task: str) -> None:
    if settings["task"] != task:
        raise InputError(f"is a model for {settings['task']}, not for {task}")


class Stored(eqx.Module):
    """A model that is nothing but arrays of fixed shapes. A file names them by their fields,
    and may lack one whose default is None."""

    task: ClassVar[str]
    blank: ClassVar[Any]  # makes a model of the right shapes

    def save(self, path: PathLike) -> None:
        """Write the model to a file."""
        write_model(path, flatten(self), {"task": self.task})

    @classmethod
    def load(cls, path: PathLike | None = None) -> Self:
        """Read a model file, or without a path the shipped model."""
        if path is None:
            return _shipped(cls)
        arrays, settings = read_model(Path(path))
        with reading(Path(path), "a jaxbind model"):
            check_task(settings, cls.task)
            optional = (field.name for field in dataclasses.fields(cls) if field.default is None)
            absent = {name: None for name in optional if name not in arrays}
            return restore(arrays, dataclasses.replace(eqx.filter_eval_shape(cls.blank), **absent))


@functools.cache
def _shipped(kind: Any) -> Any:
    return kind.load(SHIPPED / f"{kind.task}.safetensors")


def resolve(kind: Any, model: Stored | PathLike | None) -> Any:
    """The model itself, the one in a file, or the shipped one."""
    if isinstance(model, eqx.Module) and not isinstance(model, kind):
        raise InputError(f"the model is not one for {kind.task}")
    return model if isinstance(model, kind) else kind.load(model)


def digest(model: Stored) -> str:
    return checksum(flatten(model), {"task": model.task})
