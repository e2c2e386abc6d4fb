"""Cell models in files. Those of an older format are translated here, and nowhere else."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbind._checks import known
from jaxbind.errors import InputError
from jaxbind.io.files import PathLike, reading
from jaxbind.io.models import Arrays, read_model, write_model
from jaxbind.tasks import storage
from jaxbind.tasks.cells.affinity.angular import AngularBasis
from jaxbind.tasks.cells.affinity.base import CellBasis
from jaxbind.tasks.cells.affinity.filters import FilterBasis
from jaxbind.tasks.cells.affinity.neural import CustomBasis, GeneralBasis, NucleiBasis
from jaxbind.tasks.cells.affinity.volume import untrained_in_volumes
from jaxbind.tasks.cells.encoders.base import REFITTED, FeatureNetwork
from jaxbind.tasks.cells.encoders.custom import CustomNetwork, Encoder
from jaxbind.tasks.cells.encoders.general import GeneralNetwork
from jaxbind.tasks.cells.encoders.nuclei import NucleiNetwork
from jaxbind.tasks.cells.encoders.size import GeneralSizeModel, NucleiSizeModel
from jaxbind.tasks.cells.instances import features
from jaxbind.tasks.cells.instances.classifier import BySize, Classifier, FixedWeights, Logistic
from jaxbind.tasks.cells.model import CellModel, InVolumes, Model
from jaxbind.tasks.cells.preprocess.limits import Limit

Settings = dict[str, Any]

SHIPPED = "nuclei", "cells"
_VERSION = 2
# By their names in a file. A release that does not know a name asks for an upgrade.
_BASES: dict[str, type[CellBasis]] = {
    "angular": AngularBasis,
    "filters": FilterBasis,
    "nuclei": NucleiBasis,
    "general": GeneralBasis,
    "custom": CustomBasis,
}
_CLASSIFIERS: dict[str, Callable[..., Classifier]] = {
    "size": BySize,
    "fixed": FixedWeights,
    "logistic": Logistic,
}
_PLAIN = "diameter", "channel", "channels", "inverted", "adapts_diameter", "skips_empty", "limits"


def _name_of(part: object, table: dict[str, Any]) -> str:
    return next(name for name, kind in table.items() if type(part) is kind)


def _classifier_settings(classifier: Classifier) -> Settings:
    return {"kind": _name_of(classifier, _CLASSIFIERS), **dataclasses.asdict(classifier)}


def _weights(model: CellModel) -> dict[str, Any]:
    """All arrays but the basis's own, under their names in a file."""
    return {
        "pixel_coefficients": model.pixel_coefficients,
        "pair_coefficients": model.pair_coefficients,
        "size_model": model.size_model,
        "in_volumes": model.in_volumes and model.in_volumes.coefficients,
    }


def contents(model: CellModel) -> tuple[Arrays, Settings]:
    """The arrays and the settings that a model's file holds."""
    settings = {
        "task": "cells",
        "basis": _name_of(model.cell_basis, _BASES),
        "classifier": _classifier_settings(model.classifier),
        **{name: getattr(model, name) for name in _PLAIN},
    }
    if model.channel_names:
        settings["channel_names"] = model.channel_names
    if isinstance(model.cell_basis, NucleiBasis):
        settings["background_ceiling"] = model.cell_basis.background_ceiling
    if parts := model.in_volumes:
        classifier = _classifier_settings(parts.classifier)
        settings["in_volumes"] = {
            "classifier": classifier,
            "stretch": parts.stretch,
            "z_step": parts.z_step,
        }
    return storage.flatten(_weights(model)) | storage.flatten(model.cell_basis), settings


def save(model: CellModel, path: PathLike) -> None:
    if np.ndim(model.pair_coefficients) != 1:
        raise InputError("this is a batch of models; take one of them with jax.tree.map")
    write_model(path, *contents(as_model(model)), version=_VERSION)


def _from_version_1(arrays: Arrays, old: Settings) -> tuple[Arrays, Settings]:
    """There one name stood for basis and classifier, and flags told a model's history."""
    basis = {
        "neural": "nuclei",
        "neural-nuclei": "nuclei",
        "neural-general": "general",
        "neural-mirrored": "general",
    }.get(old["basis"], old["basis"])
    if "weights" in old:
        classifier = {"kind": "logistic", "weights": old["weights"], "threshold": old["least_odds"]}
    else:
        classifier = {name: old[name] for name in ("smallest", "conviction") if name in old}
        classifier["kind"] = "fixed" if old["basis"] == "neural" else "size"
    pretrained = old["diameter"] is None or old.get("unchanged", False)
    settings = {name: old[name] for name in _PLAIN if name in old} | {
        "basis": basis,
        "classifier": classifier,
        "adapts_diameter": old.get("follows", False),
        "skips_empty": pretrained and basis == "nuclei" and old.get("levelled", False),
    }
    arrays = {name.replace("sizer.", "size_model."): array for name, array in arrays.items()}
    if "depth.voxel" in arrays:
        arrays["in_volumes.pixel"] = arrays["depth.voxel"][None]
        arrays["in_volumes.pair"] = arrays["depth.pair"].ravel()
        settings["in_volumes"] = {
            "classifier": {"kind": "logistic", "weights": arrays["depth.judge"].tolist()},
            "stretch": arrays["depth.stretch"].item(),
            "z_step": arrays["depth.z_step"].item(),
        }
    return arrays, settings


def _check(sound: Any, what: str) -> None:
    if not sound:
        raise InputError(f"the model is damaged ({what})")


def _known(table: dict[str, Any], name: str, part: str) -> Any:
    if name not in table:
        raise InputError(f"has the {part} {name}, which this jaxbind cannot use; upgrade jaxbind")
    return table[name]


def _classifier(settings: Settings, count: int) -> Classifier:
    """`count` is that of the object features."""
    fields = dict(settings)
    kind = _known(_CLASSIFIERS, fields.pop("kind"), "classifier")
    _check(np.isfinite(np.hstack([0.0, *fields.values()])).all(), "its classifier is NaN")
    if "weights" in fields:
        fields["weights"] = tuple(fields["weights"])
        _check(len(fields["weights"]) == count, "its classifier is misshapen")
    return kind(**fields)


def _basis(arrays: Arrays, settings: Settings, encoder: Encoder | None) -> CellBasis:
    kind = _known(_BASES, settings["basis"], "basis")
    if (kind is CustomBasis) != (encoder is not None):
        raise InputError(
            "has no encoder of your own; leave out `encoder`"
            if encoder is not None
            else "was trained with your own encoder; open it from Python, with "
            "jaxbind.load_model(path, encoder=module)"
        )
    if encoder is not None:
        like = CustomBasis(CustomNetwork(encoder, len(settings.get("channels") or [0])))
        shapes = {name: array.shape for name, array in storage.flatten(like).items()}
        if shapes != {name: x.shape for name, x in arrays.items() if name.startswith("network.")}:
            raise InputError("its weights do not fit this encoder; build the one that was trained")
        return storage.restore(arrays, like)

    def network(kind: type[NucleiNetwork | GeneralNetwork]) -> FeatureNetwork:
        plain = kind(None)
        if "network.side_heads.0" not in arrays:
            return plain
        channels = plain.hidden + sum(plain.coarser)
        return plain.with_added(jnp.zeros((channels, REFITTED)), jnp.zeros(REFITTED))

    def blank() -> CellBasis:
        if kind is NucleiBasis:
            ceiling = settings.get("background_ceiling")
            _check(ceiling is None or ceiling > 0, "its ceiling of the background is impossible")
            return NucleiBasis(network(NucleiNetwork), ceiling)
        return GeneralBasis(network(GeneralNetwork)) if kind is GeneralBasis else kind()

    return storage.restore(arrays, eqx.filter_eval_shape(blank))


def _in_volumes(arrays: Arrays, settings: Settings) -> InVolumes:
    like = {"in_volumes": eqx.filter_eval_shape(untrained_in_volumes)}
    stretch, z_step = float(settings["stretch"]), float(settings["z_step"])
    _check(0 <= stretch < np.inf and 0 < z_step < np.inf, "its settings for volumes are impossible")
    classifier = _classifier(settings["classifier"], len(features.IN_VOLUMES))
    return InVolumes(storage.restore(arrays, like)["in_volumes"], classifier, stretch, z_step)


def _restore(arrays: Arrays, settings: Settings, encoder: Encoder | None) -> CellModel:
    storage.check_task(settings, "cells")
    if "classifier" not in settings:
        arrays, settings = _from_version_1(arrays, settings)
    basis = _basis(arrays, settings, encoder)
    diameter, channel = settings["diameter"], settings["channel"]
    channels = tuple(settings.get("channels") or ())
    names = tuple(settings.get("channel_names", ()))
    limits = tuple(Limit(*map(float, each)) for each in settings.get("limits", ()))
    _check(diameter is None or 0 < diameter < np.inf, "its diameter is impossible")
    _check(isinstance(channel, int | None), "its channel is impossible")
    _check(len(channels) <= basis.most_channels, "it has too many channels")
    _check(all(isinstance(each, int) for each in channels), "its channels are impossible")
    _check(all(isinstance(each, str) for each in names), "its channels' names are impossible")
    for span, peak in limits:
        _check(0 <= span < np.inf and 1 <= peak < np.inf, "its limits of range are impossible")

    def blank() -> dict[str, Any]:
        estimates = diameter is None or any(name.startswith("size_model.") for name in arrays)
        size_model = GeneralSizeModel if basis.general else NucleiSizeModel
        pixel, pair = basis.untrained()
        return {
            "pixel_coefficients": pixel,
            "pair_coefficients": pair,
            "size_model": size_model(None) if estimates else None,
        }

    weights, in_volumes = storage.restore(arrays, eqx.filter_eval_shape(blank)), None
    if "in_volumes" in settings:
        in_volumes = _in_volumes(arrays, settings["in_volumes"])
    elif basis.name == "neural":  # it is from before volumes, and borrows what fits any network
        in_volumes = shipped("nuclei").in_volumes
    return CellModel(
        **weights,
        diameter=diameter,
        channel=channel,
        channels=channels or None,
        channel_names=names,
        inverted=bool(settings["inverted"]),
        cell_basis=basis,
        classifier=_classifier(settings["classifier"], len(features.IN_PLANES)),
        in_volumes=in_volumes,
        adapts_diameter=bool(settings["adapts_diameter"]),
        skips_empty=bool(settings["skips_empty"]),
        limits=limits,
    )


def _read(path: Path, encoder: Encoder | None = None) -> CellModel:
    stored = read_model(path)
    with reading(path, "a jaxbind model"):
        return _restore(*stored, encoder)


@functools.cache
def shipped(name: str) -> CellModel:
    return _read(storage.SHIPPED / f"{name}.safetensors")


def _with_plain_settings(model: CellModel) -> CellModel:
    """A model that comes out of `jax.jit` has its settings as arrays."""

    def plain(leaf: Any) -> Any:
        is_setting = isinstance(leaf, jax.Array) and leaf.ndim == 0 and known(leaf) is not None
        return leaf.item() if is_setting else leaf

    if not isinstance(model.inverted, jax.Array):
        return model
    parts = (*_PLAIN, "classifier", "in_volumes")
    return dataclasses.replace(model, **{x: jax.tree.map(plain, getattr(model, x)) for x in parts})


def as_model(model: Model | PathLike | None) -> CellModel:
    if isinstance(model, Model):
        assert isinstance(model, CellModel)
        return _with_plain_settings(model)
    if model is None:
        return shipped("nuclei")
    if isinstance(model, eqx.Module):
        raise InputError(f"a {type(model).__name__} is no model of cells")
    if str(model) in SHIPPED and not Path(model).is_file():
        return shipped(str(model))
    return _read(Path(model))


def load_model(path: PathLike | None = None, *, encoder: Encoder | None = None) -> Model:
    """Read a model file, or the shipped model `"nuclei"` (the default) or `"cells"`.

    A file of such a name wins over the shipped model. A file holds weights and no code, so one
    that was trained with your own `encoder` needs a module of the same build, with any weights.

    Raises:
        InputError: if the file is damaged, or is no model.
    """
    if encoder is None:
        return as_model(path)
    if path is None:
        raise InputError("give the path of the model that was trained with this encoder")
    return _read(Path(path), encoder)
