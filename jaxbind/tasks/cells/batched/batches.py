"""Images of any sizes as one array at working scale, and their labels back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Integer

from jaxbind._checks import known, warn
from jaxbind.errors import InputError
from jaxbind.io import read_mask
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import Source
from jaxbind.tasks.cells.affinity.local import LocalBasis
from jaxbind.tasks.cells.checkpoint import as_model
from jaxbind.tasks.cells.diameter.estimate import typical_diameter
from jaxbind.tasks.cells.inputs import check_options, read_for
from jaxbind.tasks.cells.model import CellModel, Model
from jaxbind.tasks.cells.preprocess.scaling import median_diameter
from jaxbind.tasks.resampling import enlarge, nearest

_MULTIPLE = 16  # px; of the sides that the networks take


class Batch(eqx.Module):
    """Prepared images, padded to one size. Index it as an array, or map over it.

    Attributes:
        pixels: normalised, and rescaled to cells of 18 px.
        inside: false on the padding.
        masks: the true labels at that scale; −1 on the padding, and where there are none.
        diameter: of the typical cell in each image itself.
        size: the height and width of each image itself.
    """

    pixels: Float[Array, "*batch channels h w"]
    inside: Bool[Array, "*batch h w"]
    masks: Int[Array, "*batch h w"]
    diameter: Float[Array, "*batch"]
    size: Int[Array, "*batch 2"]

    def __getitem__(self, index: Any) -> "Batch":
        return jax.tree.map(lambda part: part[index], self)

    def __len__(self) -> int:
        return len(self.diameter)


def local_model(model: Model | PathLike | None) -> tuple[CellModel, LocalBasis]:
    model = as_model(model)
    if not isinstance(model.cell_basis, LocalBasis):
        raise InputError(f"a model with the basis {model.basis} runs only in jaxbind.segment")
    return model, model.cell_basis


def finite(batch: Batch) -> Batch:
    """With missing values as background. A network would spread one over all its outputs."""
    if not isinstance(batch, Batch):
        raise TypeError("give a Batch, as jaxbind.cells.prepare makes it")
    valid = jnp.isfinite(batch.pixels)
    if known(valid) is not None and not valid.all():
        warn(f"{(~valid).sum()} of the batch's pixels are NaN or infinite, and count as background")
    return dataclasses.replace(batch, pixels=jnp.where(valid, batch.pixels, 0))


def _one(
    model: CellModel, image: Source, mask: Any, diameter: float | None, channel: int | None
) -> tuple[np.ndarray, np.ndarray, float, tuple[int, ...]]:
    picture = read_for(model, image, channel, stack=False)
    if len(picture.shape) > 2:
        raise InputError("is a stack; list its planes")
    plane, basis = model.normalise(picture.pixels), model.cell_basis
    labels = np.full(plane.shape, -1) if mask is None else read_mask(mask, plane.shape)
    if diameter is None:
        diameter = median_diameter([labels]) if labels.max() > 0 else typical_diameter(model, plane)
    working = basis.network_input(basis.resized(plane, diameter))
    return working * (not plane.blank), nearest(labels, working.shape[1:]), diameter, plane.shape


def prepare(
    images: Sequence[Source],
    masks: Sequence[PathLike | ArrayLike] | None = None,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: int | None = None,
) -> Batch:
    """Read, repair, normalise and rescale a list of images for a model, as `jaxbind.segment` does.

    Without a `diameter`, an image whose mask has cells is rescaled by their size, as in training.
    Any other is rescaled by the model's diameter, or by its estimate.

    Raises:
        InputError: if an image, a mask or the model cannot be used.
    """
    model, _ = local_model(model)
    check_options(model, diameter, channel)
    if not isinstance(images, list | tuple) or not images:
        raise InputError("images must be a list of one or more files or arrays")
    if masks is not None and len(masks) != len(images):
        raise InputError(f"there are {len(images)} images and {len(masks)} masks")
    prepared = []
    for number, image in enumerate(images):
        with about(f"image {number}"):
            mask = None if masks is None else masks[number]
            prepared.append(_one(model, image, mask, diameter, channel))
    pixels, labels, diameters, sizes = zip(*prepared, strict=True)
    largest = np.max([each.shape for each in labels], 0)
    widths = [
        [(0, side) for side in largest + -largest % _MULTIPLE - each.shape] for each in labels
    ]

    def padded(parts: Sequence[np.ndarray], **how: Any) -> Array:
        pairs = zip(parts, widths, strict=True)
        return jnp.asarray(
            np.stack([np.pad(x, [(0, 0)] * (x.ndim - 2) + w, **how) for x, w in pairs])
        )

    return Batch(
        pixels=padded(pixels, mode="symmetric"),
        inside=padded([np.ones(each.shape, bool) for each in labels]),
        masks=padded(labels, constant_values=-1),
        diameter=jnp.array(diameters),
        size=jnp.array(sizes),
    )


def restore(
    labels: Int[ArrayLike, "batch h w"], batch: Batch
) -> list[Integer[np.ndarray, "_h _w"]]:
    """Each image's labels at its own size."""
    if np.shape(labels) != batch.inside.shape or batch.inside.ndim != 3:
        raise ValueError(f"labels must have the batch's three axes, {batch.inside.shape}")
    restored = []
    for found, inside, size in zip(
        *map(np.asarray, (labels, batch.inside, batch.size)), strict=True
    ):
        own = found[: inside[:, 0].sum(), : inside[0].sum()]
        restored.append(enlarge(own, tuple(size.tolist())))
    return restored
