"""Losses that train a feature network through QCO's solve, or through the dynamics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbind.dynamics import clm
from jaxbind.learning import Example, losses
from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.affinity.problems import Objective, Problem
from jaxbind.tasks.cells.encoders.base import DEPTH_UNIT, FeatureNetwork
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.train.network.crops import Augment, Source
from jaxbind.tasks.cells.train.network.targets import SIDE, Targets, draw_targets, output_loss
from jaxbind.tasks.cells.train.solve import Statistics, solve

_MIDDLE = slice(SIDE // 2 - 20, SIDE // 2 + 20)  # pairs are many: only this part is used for them


class Episode(NamedTuple):
    """Four crops of one image, and by how many pixels its imagined labeller draws wider."""

    targets: Targets
    wider: Float[Array | np.ndarray, ""]


def draw_episode(rng: np.random.Generator, source: Source, augment: Augment) -> Episode:
    targets = [draw_targets(rng, source, augment) for _ in range(4)]
    return Episode(jax.tree.map(lambda *x: np.stack(x), *targets), np.array(rng.uniform(-1, 1.5)))


def _encode(basis: NeuralBasis, problem: Problem, targets: Targets) -> tuple[Array, Example, Array]:
    """The crops' features, their examples for pairs, and the pretraining loss."""
    features = basis.network(jnp.asarray(targets.image), jnp.asarray(targets.inside))
    cells = jnp.where(targets.depths[:, 0] > 0, targets.cells, -1)[:, _MIDDLE, _MIDDLE]
    middle = features[:, _MIDDLE, _MIDDLE, : basis.network.outputs]
    pairs = problem.examples(middle, cells.reshape(len(cells), -1))
    # Without this loss the features would drift from the meaning that the basis's terms assume.
    anchor = jax.vmap(output_loss, (None, 0, 0))(basis.network, features, targets)
    return features, pairs, anchor.mean()


def _held_out(objective: Objective, examples: Example, prior: Array) -> Array:
    """Solve on the first two examples, and score the others."""
    z, weights = jax.vmap(objective.conditions)(examples)
    found = Statistics.of(objective, jax.tree.map(lambda x: x[:2], examples))
    table = solve(objective, found, prior).reshape(z.shape[1:3])
    values = jnp.einsum("bt,ebtc->ebc", table, z[2:])
    return jnp.sum(weights[2:] * jax.nn.softplus(4 * values)) / (weights[2:].sum() + 1000)


def through_qco(model: CellModel, network: FeatureNetwork, episode: Episode) -> Float[Array, ""]:
    """Adapt `model`'s coefficients to two crops by QCO, and score them on the other two."""
    basis, (targets, wider) = model.segmenter().planes.with_network(network), episode
    (of_pixels,), (of_pairs,) = (
        basis.pixel_problems(),
        basis.pair_problems(model.pixel_coefficients),
    )
    features, pairs, anchor = _encode(basis, of_pairs, targets)
    labels = jnp.where(targets.weight > 0, DEPTH_UNIT * targets.depths[:, 0] + wider > 0, -1)
    pixels = of_pixels.examples(features, labels.reshape(len(labels), -1))
    pixel_loss = _held_out(of_pixels.objective, pixels, model.pixel_coefficients[0])
    return anchor + 2 * pixel_loss + _held_out(of_pairs.objective, pairs, model.pair_coefficients)


def through_dynamics(
    model: CellModel, network: FeatureNetwork, episode: Episode
) -> Float[Array, ""]:
    """Run the CLM with `model`'s coefficients, and score its groups."""
    basis = model.segmenter().planes.with_network(network)
    (of_pairs,) = basis.pair_problems(model.pixel_coefficients)
    _, pairs, anchor = _encode(basis, of_pairs, episode.targets)
    solver = clm.MeanField(temperature=2.0, steps=20)

    def grouping(example: Example) -> Array:
        interaction = example.basis.interaction(model.pair_coefficients)
        key = jax.random.key(0)
        end = clm.solve(interaction, 5, key, strengths=example.strengths, solver=solver)
        return losses.grouping_loss(end.activity, example, basis.settings.across)

    return anchor + jax.lax.map(grouping, pairs).mean() / 30_000
