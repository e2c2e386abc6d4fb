"""Learn a model's coefficients from a batch, without leaving the device."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Shaped

from jaxbind import learning
from jaxbind.errors import InputError
from jaxbind.io.files import PathLike
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.bases.local import FIGURE_CONDITIONS, figure_examples, pair_examples
from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.bases.stages import PATCH
from jaxbind.tasks.cells.model import Model
from jaxbind.tasks.cells.pure.batches import Batch, local_model


def _patches(
    values: Shaped[Array, "*batch h w c"], fill: ArrayLike
) -> Shaped[Array, "patches side side c"]:
    *_, h, w, c = values.shape
    widths = (0, 0), (0, -h % PATCH), (0, -w % PATCH), (0, 0)
    padded = jnp.pad(values.reshape(-1, h, w, c), widths, constant_values=fill)
    rows = padded.reshape(-1, PATCH, padded.shape[2] // PATCH, PATCH, c)
    return rows.swapaxes(1, 2).reshape(-1, PATCH, PATCH, c)


def fit(
    batch: Batch,
    prior: Model | PathLike | None = None,
    method: Method = "qco",
    *,
    key: PRNGKeyArray | None = None,
    training: learning.Training | None = None,
    strength: ArrayLike = 1.0,
    cold: bool = False,
) -> Model:
    """The prior with new coefficients, from the batch's masks. Can be jitted and vmapped.

    QCO learns the figure, and `method` the lateral interaction. The network, and which groups are
    cells, stay as they are; `jaxbind.learn` teaches those too.

    Args:
        batch: prepared for the prior, with masks.
        prior: a model with the neural basis; see `jaxbind.segment`.
        method: see `learning.fit`, also for `key` and `training`.
        strength: of the pull toward the prior, as a multiple of that in `jaxbind.learn`.
        cold: a learner that iterates starts from the prior, and not from QCO's answer.
    """
    model, basis = local_model(prior)
    if not isinstance(basis, NeuralBasis):
        raise InputError(f"the prior must have the neural basis, not {model.basis}")
    features = _patches(basis.features(batch.pixels, batch.inside), 0.0)
    labels = _patches(batch.masks[..., None], -1).reshape(len(features), -1)
    pixel_ridge, pair_ridge, across = basis.settings
    pixel = learning.fit(
        figure_examples(basis, features, jnp.sign(labels)),
        FIGURE_CONDITIONS,
        ridge=strength * pixel_ridge,
        prior=model.pixel_coefficients[0],
    )
    outputs, cells = features[..., : basis.network.outputs], jnp.where(labels > 0, labels, -1)
    pair = learning.fit(
        pair_examples(basis.pair_terms(), outputs, cells),
        learning.PairConditions(across),
        method,
        ridge=strength * pair_ridge,
        prior=model.pair_coefficients,
        start=model.pair_coefficients if cold else None,
        training=training,
        key=jax.random.key(0) if key is None else key,
    )
    return dataclasses.replace(model, pixel_coefficients=pixel[None], pair_coefficients=pair)
