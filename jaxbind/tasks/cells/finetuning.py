"""Losses that train the feature network through QCO's solve, or through the dynamics."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbind.dynamics import clm
from jaxbind.features.network import DEPTH_UNIT, FeatureNetwork
from jaxbind.interactions.cells import NeuralBasis
from jaxbind.learning import Conditions, Example, PairConditions, losses, qco
from jaxbind.tasks.cells.crops import Crops
from jaxbind.tasks.cells.model import Model
from jaxbind.tasks.cells.pretraining import Targets, draw_targets, output_loss
from jaxbind.tasks.cells.teaching import FIGURE_CONDITIONS, SETTINGS, figure_examples, pair_examples

Episode = tuple[Targets, np.ndarray | Array]
_MIDDLE = slice(20, 60)  # pairs are many: only this part of a crop is used for them


def draw_episode(crops: Crops, rng: np.random.Generator) -> Episode:
    """Four crops of one image, and by how many pixels its imagined labeller draws wider."""
    source = crops.pick(rng)
    targets = [draw_targets(crops, rng, source) for _ in range(4)]
    return jax.tree.map(lambda *x: np.stack(x), *targets), np.array(rng.uniform(-1, 1.5))


def _describe(network: FeatureNetwork, targets: Targets) -> tuple[Array, Example, Array]:
    """The crops' features, their examples for pairs, and the pretraining loss."""
    basis = NeuralBasis(network)
    features = jax.vmap(basis.describe)(jnp.asarray(targets.image), jnp.asarray(targets.inside))
    cells = jnp.where(targets.depth > 0, targets.cells, -1)[:, _MIDDLE, _MIDDLE]
    middle = jax.vmap(basis.pair_features)(features, features[:, :1])[..., _MIDDLE, _MIDDLE]
    pairs = pair_examples(basis.pair_terms(), middle, cells.reshape(len(cells), -1))
    # Without this loss the features would drift from the meaning that the basis's terms assume.
    anchor = jax.vmap(output_loss, (None, 0, 0))(network, jnp.moveaxis(features, 1, -1), targets)
    return features, pairs, anchor.mean()


def through_qco(model: Model, network: FeatureNetwork, episode: Episode) -> Float[Array, ""]:
    """Adapt `model`'s coefficients to two crops by QCO, and score them on the other two."""
    (targets, wider), settings = episode, SETTINGS["neural"]
    features, pairs, anchor = _describe(network, targets)
    labels = jnp.where(targets.weight > 0, DEPTH_UNIT * targets.depth + wider > 0, -1)
    figure = figure_examples(NeuralBasis(network), features, labels.reshape(len(labels), -1))

    def held_out(examples: Example, conditions: Conditions, ridge: float, prior: Array) -> Array:
        z, weights = jax.vmap(conditions)(examples)
        moments = qco.moments(jax.tree.map(lambda x: x[:2], examples), conditions)
        table = qco.solve(moments, ridge=ridge, prior=prior).reshape(z.shape[1:3])
        values = jnp.einsum("bt,ebtc->ebc", table, z[2:])
        return jnp.sum(weights[2:] * jax.nn.softplus(4 * values)) / (weights[2:].sum() + 1000)

    return (
        anchor
        + 2 * held_out(figure, FIGURE_CONDITIONS, settings.pixel_ridge, model.pixel_coefficients[0])
        + held_out(
            pairs, PairConditions(settings.across), settings.pair_ridge, model.pair_coefficients
        )
    )


def through_dynamics(model: Model, network: FeatureNetwork, episode: Episode) -> Float[Array, ""]:
    """Run the CLM with `model`'s coefficients, and score its groups."""
    _, pairs, anchor = _describe(network, episode[0])

    def grouping(example: Example) -> Array:
        interaction, solver = (
            example.basis.interaction(model.pair_coefficients),
            clm.MeanField(temperature=2.0, steps=20),
        )
        end = clm.solve(
            interaction, 5, jax.random.key(0), strengths=example.strengths, solver=solver
        )
        return losses.grouping_loss(end.activity, example, SETTINGS["neural"].across)

    return anchor + jax.lax.map(grouping, pairs).mean() / 30_000
