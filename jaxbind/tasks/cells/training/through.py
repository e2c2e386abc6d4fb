"""Losses that train a feature network through QCO's solve, or through the dynamics."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbind.dynamics import clm
from jaxbind.learning import Conditions, Example, PairConditions, losses, qco
from jaxbind.tasks.cells.bases.local import FIGURE_CONDITIONS, figure_examples, pair_examples
from jaxbind.tasks.cells.bases.neural import NeuralBasis
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.networks.outputs import DEPTH_UNIT, FeatureNetwork
from jaxbind.tasks.cells.training.crops import Source, Stain
from jaxbind.tasks.cells.training.targets import SIDE, Targets, draw_targets, output_loss

_MIDDLE = slice(SIDE // 2 - 20, SIDE // 2 + 20)  # pairs are many: only this part is used for them


class Episode(NamedTuple):
    """Four crops of one image, and by how many pixels its imagined labeller draws wider."""

    targets: Targets
    wider: Float[Array | np.ndarray, ""]


def draw_episode(rng: np.random.Generator, source: Source, stain: Stain) -> Episode:
    targets = [draw_targets(rng, source, stain) for _ in range(4)]
    return Episode(jax.tree.map(lambda *x: np.stack(x), *targets), np.array(rng.uniform(-1, 1.5)))


def _describe(basis: NeuralBasis, targets: Targets) -> tuple[Array, Example, Array]:
    """The crops' features, their examples for pairs, and the pretraining loss."""
    features = basis.network(jnp.asarray(targets.image), jnp.asarray(targets.inside))
    cells = jnp.where(targets.depths[:, 0] > 0, targets.cells, -1)[:, _MIDDLE, _MIDDLE]
    middle = features[:, _MIDDLE, _MIDDLE, : basis.network.outputs]
    pairs = pair_examples(basis.pair_terms(), middle, cells.reshape(len(cells), -1))
    # Without this loss the features would drift from the meaning that the basis's terms assume.
    anchor = jax.vmap(output_loss, (None, 0, 0))(basis.network, features, targets)
    return features, pairs, anchor.mean()


def _with_network(model: CellModel, network: FeatureNetwork) -> NeuralBasis:
    return eqx.tree_at(lambda basis: basis.network, model.cell_basis, network)


def _held_out(examples: Example, conditions: Conditions, ridge: float, prior: Array) -> Array:
    """Solve on the first two examples, and score the others."""
    z, weights = jax.vmap(conditions)(examples)
    moments = qco.moments(jax.tree.map(lambda x: x[:2], examples), conditions)
    table = qco.solve(moments, ridge=ridge, prior=prior).reshape(z.shape[1:3])
    values = jnp.einsum("bt,ebtc->ebc", table, z[2:])
    return jnp.sum(weights[2:] * jax.nn.softplus(4 * values)) / (weights[2:].sum() + 1000)


def through_qco(model: CellModel, network: FeatureNetwork, episode: Episode) -> Float[Array, ""]:
    """Adapt `model`'s coefficients to two crops by QCO, and score them on the other two."""
    basis, (targets, wider) = _with_network(model, network), episode
    features, pairs, anchor = _describe(basis, targets)
    labels = jnp.where(targets.weight > 0, DEPTH_UNIT * targets.depths[:, 0] + wider > 0, -1)
    figure = figure_examples(basis, features, labels.reshape(len(labels), -1))
    pixel_ridge, pair_ridge, across = basis.settings
    of_figure = _held_out(figure, FIGURE_CONDITIONS, pixel_ridge, model.pixel_coefficients[0])
    of_pairs = _held_out(pairs, PairConditions(across), pair_ridge, model.pair_coefficients)
    return anchor + 2 * of_figure + of_pairs


def through_dynamics(
    model: CellModel, network: FeatureNetwork, episode: Episode
) -> Float[Array, ""]:
    """Run the CLM with `model`'s coefficients, and score its groups."""
    basis = _with_network(model, network)
    _, pairs, anchor = _describe(basis, episode.targets)
    solver = clm.MeanField(temperature=2.0, steps=20)

    def grouping(example: Example) -> Array:
        interaction = example.basis.interaction(model.pair_coefficients)
        key = jax.random.key(0)
        end = clm.solve(interaction, 5, key, strengths=example.strengths, solver=solver)
        return losses.grouping_loss(end.activity, example, basis.settings.across)

    return anchor + jax.lax.map(grouping, pairs).mean() / 30_000
