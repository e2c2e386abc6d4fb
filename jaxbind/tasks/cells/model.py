"""What is learned about one kind of image, and how it is stored."""

import abc
import dataclasses
import functools
from pathlib import Path
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Real

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike, reading
from jaxbind.io.models import Arrays, read_model, write_model
from jaxbind.tasks import storage
from jaxbind.tasks.cells.bases.angular import AngularBasis
from jaxbind.tasks.cells.bases.base import CellBasis, Coefficients
from jaxbind.tasks.cells.bases.filters import FilterBasis
from jaxbind.tasks.cells.bases.neural import GeneralBasis, MirroredBasis, NucleiBasis, with_mirrors
from jaxbind.tasks.cells.grouping.classifier import Classifier
from jaxbind.tasks.cells.grouping.judging import BySize, FixedRules, Judge
from jaxbind.tasks.cells.networks.size import GeneralSizer, NucleiSizer, SizeNetwork
from jaxbind.tasks.cells.planes.limits import Limit, within
from jaxbind.tasks.cells.planes.plane import Plane, prepare
from jaxbind.tasks.cells.volumes.depth import Depth, blank_depth

BasisName = Literal["angular", "filters", "neural"]


class Kind(NamedTuple):
    """The parts that a stored model is made of."""

    basis: type[CellBasis]
    judge: type[Judge]
    sizer: Any = NucleiSizer


# By the name in the file. A release that does not know a name asks for an upgrade.
KINDS = {
    "angular": Kind(AngularBasis, BySize),
    "filters": Kind(FilterBasis, BySize),
    "neural": Kind(NucleiBasis, FixedRules),
    "neural-nuclei": Kind(NucleiBasis, Classifier),
    "neural-general": Kind(GeneralBasis, Classifier, GeneralSizer),
    "neural-mirrored": Kind(MirroredBasis, Classifier, GeneralSizer),
}
SHIPPED = "nuclei", "cells"


class Model(eqx.Module):
    """A basis and its coefficients. Made by `jaxbind.learn` and `jaxbind.load_model`.

    Attributes:
        pixel_coefficients: of the ground layer's self-coupling; for `angular`, the intensity
            below which a pixel is left out.
        pair_coefficients: of the lateral interaction; for `angular`, the paper's 74.
        diameter: of the typical cell that was learned from, in pixels; None in a shipped model.
        channel: the one that was learned from, in images that have several.
        channels: those that were learned from, if more than one.
        inverted: whether images are inverted for the basis, as their cells are dark.
    """

    pixel_coefficients: Float[Array, "fields terms"]
    pair_coefficients: Float[Array, " k"]
    diameter: float | None = None
    channel: int | None = None
    inverted: bool = False
    channels: tuple[int, ...] | None = None

    @property
    @abc.abstractmethod
    def basis(self) -> str:
        """`neural`, `filters` or `angular`."""

    @abc.abstractmethod
    def save(self, path: PathLike) -> None:
        """Write the model, with its network's weights, so that it outlives the shipped one."""


class CellModel(Model):
    """A `Model` with the parts that the pipeline reads. They are not public."""

    cell_basis: CellBasis = eqx.field(kw_only=True)
    judge: Judge = eqx.field(kw_only=True)
    sizer: SizeNetwork | None = None  # if the size is estimated for each image
    follows: bool = False  # whether `diameter` gives way to that of the cells that it finds
    unchanged: bool = False  # whether learning kept an untaught model as it was
    depth: Depth | None = None
    limits: tuple[Limit, ...] = ()  # of the exposure, for each channel
    # A file without the setting `levelled` keeps the pipeline that it was learned with, and so its
    # cells: no levelling, one size from the wide survey, and nothing skipped.
    legacy: bool = False

    @property
    def basis(self) -> str:
        return self.cell_basis.name

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.pixel_coefficients, self.pair_coefficients)

    @property
    def thrifty(self) -> bool:
        """Whether it may pass over what is dark, as only an untaught model of nuclei can know."""
        untaught = self.diameter is None or self.unchanged
        return untaught and not self.legacy and isinstance(self.cell_basis, NucleiBasis)

    @property
    def first_look(self) -> bool:
        """Whether it is the untaught generalist."""
        return self.diameter is None and isinstance(self.cell_basis, GeneralBasis)

    def prepare(self, channels: Real[np.ndarray, "*channels h w"]) -> Plane:
        plane = prepare(channels, self.cell_basis.exposure, self.inverted, not self.legacy)
        return within(plane, self.limits)

    def save(self, path: PathLike) -> None:
        write_model(path, *contents(self))


def untaught(basis: CellBasis) -> CellModel:
    return CellModel(*basis.untaught(), cell_basis=basis, judge=BySize())


def mirrored(model: CellModel, wanted: bool = True) -> CellModel:
    return dataclasses.replace(model, cell_basis=with_mirrors(model.cell_basis, wanted))


def _weights(
    coefficients: Coefficients, sizer: SizeNetwork | None, depth: Depth | None
) -> dict[str, Any]:
    pixel, pair = coefficients
    return {"pixel_coefficients": pixel, "pair_coefficients": pair, "sizer": sizer, "depth": depth}


def contents(model: CellModel) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the settings that a model's file holds."""
    parts = type(model.cell_basis), type(model.judge)
    name = next(name for name, kind in KINDS.items() if (kind.basis, kind.judge) == parts)
    arrays = storage.flatten(_weights(model.coefficients, model.sizer, model.depth))
    settings = {key: getattr(model, key) for key in ("diameter", "channel", "inverted")}
    if not model.legacy:
        settings["levelled"] = True
    settings |= {flag: True for flag in ("follows", "unchanged") if getattr(model, flag)}
    if model.limits:
        settings["limits"] = [list(limit) for limit in model.limits]
    if model.channels:
        settings["channels"] = list(model.channels)
    settings |= {"task": "cells", "basis": name, **dataclasses.asdict(model.judge)}
    return arrays | storage.flatten(model.cell_basis), settings


def _restore(arrays: Arrays, settings: dict[str, Any]) -> CellModel:
    storage.check_task(settings, "cells")
    name, diameter, channel = settings["basis"], settings["diameter"], settings["channel"]
    if name not in KINDS:
        raise InputError(f"has the basis {name}, which this jaxbind cannot use; upgrade jaxbind")
    if not (diameter is None or 0 < diameter < np.inf) or not isinstance(channel, int | None):
        raise InputError("the model is damaged (its diameter or channel is impossible)")
    kind, channels = KINDS[name], tuple(settings.get("channels", ()))
    if len(channels) > kind.basis.most_channels or not all(isinstance(c, int) for c in channels):
        raise InputError("the model is damaged (its channels are impossible)")
    limits = tuple(Limit(*map(float, each)) for each in settings.get("limits", ()))
    if not all(0 <= span < np.inf and 1 <= peak < np.inf for span, peak in limits):
        raise InputError("the model is damaged (its limits of exposure are impossible)")
    estimates = diameter is None or any(key.startswith("sizer.") for key in arrays)
    deep = any(key.startswith("depth.") for key in arrays)

    def blank() -> tuple[CellBasis, dict[str, Any]]:
        basis = kind.basis()
        sizer, depth = kind.sizer(None) if estimates else None, blank_depth() if deep else None
        return basis, _weights(basis.untaught(), sizer, depth)

    basis, weights = (storage.restore(arrays, like) for like in eqx.filter_eval_shape(blank))
    return CellModel(
        **weights,
        diameter=diameter,
        channel=channel,
        channels=channels or None,
        limits=limits,
        follows=bool(settings.get("follows")),
        unchanged=bool(settings.get("unchanged")),
        inverted=bool(settings["inverted"]),
        legacy=not settings.get("levelled"),
        cell_basis=basis,
        judge=kind.judge.from_settings(settings),
    )


def _read(path: Path) -> CellModel:
    stored = read_model(path)
    with reading(path, "a jaxbind model"):
        return _restore(*stored)


@functools.cache
def shipped(name: str) -> CellModel:
    return _read(storage.SHIPPED / f"{name}.safetensors")


def as_model(model: Model | PathLike | None) -> CellModel:
    if isinstance(model, Model):
        assert isinstance(model, CellModel)
        return model
    if model is None:
        return shipped("nuclei")
    if str(model) in SHIPPED and not Path(model).is_file():
        return shipped(str(model))
    return _read(Path(model))


def load_model(path: PathLike | None = None) -> Model:
    """Read a model file, or the shipped model `"nuclei"` (the default) or `"cells"`.

    A file of such a name wins over the shipped model.

    Raises:
        InputError: if the file is damaged, or is no model.
    """
    return as_model(path)
