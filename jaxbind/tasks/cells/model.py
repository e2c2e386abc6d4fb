"""What is learned about one kind of image, and how it is stored."""

import functools
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbind.errors import InputError
from jaxbind.features.network import FeatureNetwork, SizeNetwork
from jaxbind.interactions.cells import CellBasis, FilterBasis, NeuralBasis
from jaxbind.io.files import PathLike, reading
from jaxbind.io.models import Arrays, read_model, write_model
from jaxbind.tasks import storage
from jaxbind.tasks.cells.grouping import SMALLEST

BasisName = Literal["angular", "filters", "neural"]
SHIPPED = storage.SHIPPED / "nuclei.safetensors"


class Model(eqx.Module):
    """A basis and its coefficients. Made by `jaxbind.learn` and `jaxbind.load_model`.

    Attributes:
        pixel_coefficients: of the ground layer's self-coupling; for `angular`, the intensity
            below which a pixel is left out.
        pair_coefficients: of the lateral interaction; for `angular`, the paper's 74.
        diameter: of a typical cell in pixels; None if it is estimated for each image.
        channel: the one that was learned from, in images that have several.
        inverted: whether cells are darker than the background.
    """

    _basis: CellBasis | None  # None is the paper's angular basis, which has a path of its own
    pixel_coefficients: Float[Array, "fields terms"]
    pair_coefficients: Float[Array, " k"]
    diameter: float | None = None
    channel: int | None = None
    inverted: bool = False
    _sizer: SizeNetwork | None = None
    _smallest: float = SMALLEST  # area of a cell, in pixels at working scale
    _conviction: float = 0.0  # the network's least log-odds for a cell

    @property
    def basis(self) -> BasisName:
        if self._basis is None:
            return "angular"
        return "neural" if isinstance(self._basis, NeuralBasis) else "filters"

    def save(self, path: PathLike) -> None:
        """Write the model, with its network's weights, so that it outlives the shipped one."""
        write_model(path, *contents(self))


def _parts(
    basis: CellBasis | None, pixel: Any, pair: Any, sizer: SizeNetwork | None
) -> dict[str, Any]:
    network = basis.network if isinstance(basis, NeuralBasis) else None
    return {
        "pixel_coefficients": pixel,
        "pair_coefficients": pair,
        "network": network,
        "sizer": sizer,
    }


def contents(model: Model) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the settings that a model's file holds."""
    parts = _parts(model._basis, model.pixel_coefficients, model.pair_coefficients, model._sizer)
    settings = {name: getattr(model, name) for name in ("basis", "diameter", "channel", "inverted")}
    if model.basis == "neural":
        settings["conviction"] = model._conviction
    return storage.flatten(parts), {"task": "cells", "smallest": model._smallest, **settings}


def _empty_parts(name: BasisName, with_sizer: bool) -> dict[str, Any]:
    sizer = SizeNetwork(None) if with_sizer else None
    if name == "angular":
        return _parts(None, jnp.zeros((1, 1)), jnp.zeros(74), sizer)
    basis = NeuralBasis(FeatureNetwork(None)) if name == "neural" else FilterBasis()
    return _parts(basis, jnp.zeros(basis.pixel_shape), jnp.zeros(basis.pair_count), sizer)


def _restore(arrays: Arrays, settings: dict[str, Any]) -> Model:
    storage.check_task(settings, "cells")
    name, diameter, channel = settings["basis"], settings["diameter"], settings["channel"]
    if name not in ("angular", "filters", "neural"):
        raise InputError(f"has the basis {name}, which this jaxbind cannot use; upgrade jaxbind")
    if not (diameter is None or 0 < diameter < np.inf) or not isinstance(channel, int | None):
        raise InputError("the model is damaged (its diameter or channel is impossible)")

    parts = storage.restore(arrays, eqx.filter_eval_shape(_empty_parts, name, diameter is None))
    basis = {"angular": None, "filters": FilterBasis(), "neural": NeuralBasis(parts["network"])}[
        name
    ]
    coefficients = parts["pixel_coefficients"], parts["pair_coefficients"]
    least = float(settings["smallest"]), float(settings.get("conviction", 0))
    inverted = bool(settings["inverted"])
    return Model(basis, *coefficients, diameter, channel, inverted, parts["sizer"], *least)


@functools.cache
def _shipped() -> Model:
    return load_model(SHIPPED)


def load_model(path: PathLike | None = None) -> Model:
    """Read a model file, or without a path the shipped nuclei model.

    Raises:
        InputError: if the file is damaged, or is no model.
    """
    if path is None:
        return _shipped()
    stored = read_model(Path(path))
    with reading(Path(path), "a jaxbind model"):
        return _restore(*stored)


def as_model(model: Model | PathLike | None) -> Model:
    return model if isinstance(model, Model) else load_model(model)
