"""The pipeline from pixels to cells, on a whole padded image at once."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxbind._checks import known, warn
from jaxbind.dynamics import clm
from jaxbind.interactions import Rings, Stencil
from jaxbind.io.files import PathLike
from jaxbind.learning import Training
from jaxbind.tasks.cells.affinity.graph import OFFSETS, link_sums, within_pieces
from jaxbind.tasks.cells.affinity.local import LocalBasis
from jaxbind.tasks.cells.batched.batches import Batch, finite, local_model
from jaxbind.tasks.cells.encoders.base import RADII
from jaxbind.tasks.cells.instances.dense import Dense
from jaxbind.tasks.cells.instances.features import Members
from jaxbind.tasks.cells.instances.partition import LAYERS, split_and_merge
from jaxbind.tasks.cells.model import CellModel, Model

_SOFTNESS = 0.25  # of the choice between foreground and background, in margins


def _over_images(function: Callable[[Batch], PyTree], batch: Batch) -> PyTree:
    for _ in batch.diameter.shape:
        function = jax.vmap(function)
    return function(batch)


def _read(model: CellModel, image: Batch) -> tuple[Array, Array, Float[Array, "offsets h w"]]:
    """The background's field, the features for pairs, and the interaction's weights."""
    basis = model.cell_basis.for_prediction()
    assert isinstance(basis, LocalBasis)
    background, features = basis.read(
        model.pixel_coefficients, basis.features(image.pixels, image.inside)
    )
    stencil = Rings(features, basis.pair_terms(), RADII).interaction(model.pair_coefficients)
    return background, features, stencil.weights


def _label(model: CellModel, key: PRNGKeyArray, most: int, image: Batch) -> tuple[Array, Array]:
    background, features, weights = _read(model, image)
    layout = Dense(weights, (background < 0) & image.inside, key, most)
    objects = split_and_merge(layout)
    within = within_pieces(layout.weights, objects)
    members = Members(
        own=objects.ravel(),
        labels=objects.size + 1,
        places=jnp.indices(objects.shape).reshape(2, -1),
        last=jnp.stack([image.inside[:, 0].sum(), image.inside[0].sum()]) - 1,
        background=background.ravel(),
        outputs=features.reshape(len(features), -1),
        link_sums=link_sums(layout.weights, within).reshape(3, -1),
    )
    classifier = model.classifier
    kept = jnp.asarray(
        classifier.keeps(classifier.measure(members, image.diameter), members.total())
    )
    kept = kept.at[0].set(False) & (members.total() > 0)
    return (jnp.cumsum(kept) * kept)[objects], layout.complete


@eqx.filter_jit
def _labels(model: CellModel, batch: Batch, key: PRNGKeyArray, most: int) -> tuple[Array, Array]:
    return _over_images(functools.partial(_label, model, key, most), batch)


def label(
    batch: Batch,
    model: Model | PathLike | None = None,
    key: PRNGKeyArray | None = None,
    *,
    most: int = 512,
) -> Int[Array, "*batch h w"]:
    """Number the cells from 1, at the batch's scale. Can be jitted and vmapped.

    Args:
        batch: prepared for this model, or for the one that it was fitted from.
        model: see `jaxbind.segment`.
        key: seeds the dynamics' noise.
        most: groups in an image that may touch another; see `clm.merge`. Those beyond it are
            not merged, which outside `jit` gives a warning.
    """
    model, key = local_model(model)[0], jax.random.key(0) if key is None else key
    labels, complete = _labels(model, finite(batch), key, most)
    if known(complete) is not None and not complete.all():
        warn(f"more than {most} groups touch another, and the rest stay apart; raise `most`")
    return labels


@eqx.filter_jit
def _soft_groups(
    model: CellModel, batch: Batch, key: PRNGKeyArray, layers: int, solver: clm.MeanField
) -> Array:
    def one(image: Batch) -> Array:
        background, _, weights = _read(model, image)
        foreground = jnp.where(image.inside, jax.nn.sigmoid(-background / _SOFTNESS), 0).ravel()
        end = clm.solve(Stencil(weights, OFFSETS), layers, key, strengths=foreground, solver=solver)
        return jnp.column_stack([1 - foreground, end.activity]).reshape(*background.shape, -1)

    return _over_images(one, batch)


def soft_groups(
    batch: Batch,
    model: Model | PathLike | None = None,
    key: PRNGKeyArray | None = None,
    *,
    layers: int = LAYERS,
    solver: clm.MeanField | None = None,
) -> Float[Array, "*batch h w 1+layers"]:
    """Each pixel's shares of the background, first, and of the CLM's layers; they sum to 1.

    It can be differentiated in the pixels, the coefficients and the network. Cells that touch
    part into different layers, but distant ones share a layer. `solver` is by default that of
    `learning.Training`; the other arguments are as in `label`.
    """
    model, key = local_model(model)[0], jax.random.key(0) if key is None else key
    return _soft_groups(model, finite(batch), key, layers, solver or Training().solver)
