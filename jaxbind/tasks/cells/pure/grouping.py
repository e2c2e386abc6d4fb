"""The figure, the CLM, the merge and the judge, on a whole image at once."""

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
from jaxbind.tasks.cells.bases.local import LocalBasis
from jaxbind.tasks.cells.grouping.binding import LAYERS, SLIGHT, SMALLEST, layers_of
from jaxbind.tasks.cells.grouping.graph import OFFSETS, tensions, within_pieces
from jaxbind.tasks.cells.grouping.judging import Members
from jaxbind.tasks.cells.model import CellModel, Model
from jaxbind.tasks.cells.networks.outputs import RADII
from jaxbind.tasks.cells.pure.batches import Batch, local_model

_SOFTNESS = 0.25  # of the choice between figure and ground, in margins


def _over_images(function: Callable[[Batch], PyTree], batch: Batch) -> PyTree:
    if not isinstance(batch, Batch):
        raise TypeError("give a Batch, as jaxbind.cells.prepare makes it")
    for _ in batch.diameter.shape:
        function = jax.vmap(function)
    return function(batch)


def _read(model: CellModel, image: Batch) -> tuple[Array, Array, Float[Array, "offsets h w"]]:
    """The ground's self-coupling, the features for pairs, and the interaction's weights."""
    basis = model.cell_basis
    assert isinstance(basis, LocalBasis)
    ground, features = basis.read(
        model.pixel_coefficients, basis.features(image.pixels, image.inside)
    )
    stencil = Rings(features, basis.pair_terms(), RADII).interaction(model.pair_coefficients)
    return ground, features, stencil.weights


def _connected(labels: Int[Array, "h w"]) -> Int[Array, "h w"]:
    """Number the connected parts from 1; 0 stays."""
    parts = clm.split(Stencil.adjacent(labels.shape), labels.ravel() - 1)
    return parts.reshape(labels.shape) + 1


def _part(weights: Array, groups: Int[Array, "h w"], key: PRNGKeyArray) -> Int[Array, "h w"]:
    """Run the CLM within each group that holds any real inhibition."""
    within = within_pieces(weights, groups)
    inhibition = jnp.zeros(groups.size + 1).at[groups].add(jax.nn.relu(-within).sum(0))
    conflicted = inhibition[groups] > SLIGHT
    layers = layers_of(Stencil(within, OFFSETS), conflicted.ravel(), key).reshape(groups.shape)
    return _connected(groups * LAYERS + jnp.where(conflicted, layers, 0))


def _label(model: CellModel, key: PRNGKeyArray, most: int, image: Batch) -> tuple[Array, Array]:
    ground, features, weights = _read(model, image)
    figure = (ground < 0) & image.inside
    components = _connected(figure.astype(int))
    weights = within_pieces(weights, components)
    parts = jax.lax.fori_loop(0, 2, lambda _, groups: _part(weights, groups, key), components)
    merged = clm.merge(
        Stencil(weights, OFFSETS),
        parts.ravel() - 1,
        touching=Stencil.adjacent(figure.shape),
        smallest=SMALLEST,
        most=most,
    )
    groups = merged.labels.reshape(figure.shape) + 1
    members = Members(
        own=groups.ravel(),
        labels=groups.size + 1,
        places=jnp.indices(groups.shape).reshape(2, -1),
        last=jnp.stack([image.inside[:, 0].sum(), image.inside[0].sum()]) - 1,
        ground=ground.ravel(),
        outputs=features.reshape(len(features), -1),
        tensions=tensions(weights, within_pieces(weights, groups)).reshape(3, -1),
    )
    kept = jnp.asarray(model.judge.keeps(members, image.diameter))
    kept = kept.at[0].set(False) & (members.total() > 0)
    return (jnp.cumsum(kept) * kept)[groups], merged.complete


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
        most: room in an image for groups that touch another; see `clm.merge`. Those beyond it are
            not merged, which outside `jit` gives a warning.
    """
    model, key = local_model(model)[0], jax.random.key(0) if key is None else key
    labels, complete = _labels(model, batch, key, most)
    if known(complete) is not None and not complete.all():
        warn(f"more than {most} groups touch another, and the rest stay apart; raise `most`")
    return labels


@eqx.filter_jit
def _soft_groups(
    model: CellModel, batch: Batch, key: PRNGKeyArray, layers: int, solver: clm.MeanField
) -> Array:
    def one(image: Batch) -> Array:
        ground, _, weights = _read(model, image)
        figure = jnp.where(image.inside, jax.nn.sigmoid(-ground / _SOFTNESS), 0).ravel()
        end = clm.solve(Stencil(weights, OFFSETS), layers, key, strengths=figure, solver=solver)
        return jnp.column_stack([1 - figure, end.activity]).reshape(*ground.shape, -1)

    return _over_images(one, batch)


def soft_groups(
    batch: Batch,
    model: Model | PathLike | None = None,
    key: PRNGKeyArray | None = None,
    *,
    layers: int = LAYERS,
    solver: clm.MeanField | None = None,
) -> Float[Array, "*batch h w 1+layers"]:
    """Each pixel's shares of the ground, first, and of the CLM's layers; they sum to 1.

    It can be differentiated in the pixels, the coefficients and the network. Cells that touch
    part into different layers, but distant ones share a layer. `solver` is by default that of
    `learning.Training`; the other arguments are as in `label`.
    """
    model, key = local_model(model)[0], jax.random.key(0) if key is None else key
    return _soft_groups(model, batch, key, layers, solver or Training().solver)
