"""Learn a model's coefficients from a batch, without leaving the device."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Shaped

from jaxbind import learning
from jaxbind.errors import InputError
from jaxbind.io.files import PathLike
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.affinity.problems import PATCH
from jaxbind.tasks.cells.batched.batches import Batch, finite, local_model
from jaxbind.tasks.cells.model import Model
from jaxbind.tasks.cells.train.solve import Statistics, solve, stiffer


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

    QCO learns the foreground, and `method` the lateral interaction. The network and the object
    classifier stay as they are; `jaxbind.learn` trains those too.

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
    batch = finite(batch)
    features = _patches(basis.features(batch.pixels, batch.inside), 0.0)
    labels = _patches(batch.masks[..., None], -1).reshape(len(features), -1)

    (problem,) = basis.pixel_problems()
    objective = stiffer(problem.objective, strength)
    found = Statistics.of(objective, problem.examples(features, jnp.sign(labels)))
    pixel = solve(objective, found, model.pixel_coefficients[0])[None]

    (problem,) = basis.pair_problems(pixel)
    objective = stiffer(problem.objective, strength)
    outputs, cells = features[..., : basis.network.outputs], jnp.where(labels > 0, labels, -1)
    found = Statistics.of(objective, problem.examples(outputs, cells))
    training = training or objective.training
    pair = solve(
        objective, found, model.pair_coefficients, method, training=training, cold=cold, key=key
    )
    return dataclasses.replace(model, pixel_coefficients=pixel, pair_coefficients=pair)
