"""The `neural` bases: terms of a trained network's features (ours)."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbind._fusion import once
from jaxbind.features.convolution import Key
from jaxbind.interactions.rings import PairTerms
from jaxbind.tasks.cells.bases.base import CellBasis, Coefficients, Tile
from jaxbind.tasks.cells.bases.local import Features, LocalBasis, Settings, steps
from jaxbind.tasks.cells.networks.general import GeneralNetwork
from jaxbind.tasks.cells.networks.nuclei import NucleiNetwork
from jaxbind.tasks.cells.networks.outputs import (
    DEPTH_UNIT,
    FIGURE,
    RADII,
    FeatureNetwork,
    pair_score,
)
from jaxbind.tasks.cells.planes.brightness import Range, from_median
from jaxbind.tasks.cells.planes.scaling import three_channels

_FIGURE_LEVELS = -6, -4, -2, 0, 2, 4  # log-odds
_DEPTH_LEVELS = -3, -2, -1, 0, 1, 2  # px
_PAIR_LEVELS = -3, -1.5, 0, 1.5, 3, 5  # log-odds


class _PairTerms(eqx.Module):
    weights: Float[Array, "rings weights"]
    network: type[FeatureNetwork] = eqx.field(static=True)

    def __call__(
        self, first: Array, middle: Array, second: Array, offset: Array, ring: Array
    ) -> Array:
        terms = self.network.pair_terms(first, middle, second, offset)
        score = once(lambda: pair_score(self.weights[ring], terms))
        return jnp.concatenate([jnp.ones_like(score)[None], steps(score, _PAIR_LEVELS, 2.0)])


class NeuralBasis(LocalBasis):
    """Steps of the network's outputs, and its last hidden layer."""

    name: ClassVar[str] = "neural"
    settings: ClassVar[Settings] = Settings(pixel_ridge=300.0, pair_ridge=2000.0, across=1.5)

    network: FeatureNetwork

    def untaught(self) -> Coefficients:
        depths = len(self.network.depths) * len(_DEPTH_LEVELS)
        pixel_terms = 1 + len(_FIGURE_LEVELS) + depths + self.network.hidden
        pair_terms = len(RADII) * (1 + len(_PAIR_LEVELS))
        return Coefficients(pixel=jnp.zeros((1, pixel_terms)), pair=jnp.zeros(pair_terms))

    def plain(self) -> Coefficients:
        """What the network says itself: the steps at log-odds of 0, for figure and pairs."""
        pixel, pair = (np.zeros(each.shape, np.float32) for each in self.untaught())
        pixel[0, 1 + _FIGURE_LEVELS.index(0)] = -1
        pair.reshape(len(RADII), -1)[:, 1 + _PAIR_LEVELS.index(0)] = 1
        return Coefficients(jnp.asarray(pixel), jnp.asarray(pair))

    def features(self, image: Float[Array, "c h w"], inside: Bool[Array, "h w"]) -> Features:
        return self.network(image, inside)

    def _output_terms(self, outputs: Float[Array, "outputs h w"]) -> Float[Array, "terms h w"]:
        figure = steps(outputs[FIGURE], _FIGURE_LEVELS, 2.0)
        depths = [steps(DEPTH_UNIT * outputs[i], _DEPTH_LEVELS, 1.0) for i in self.network.depths]
        return jnp.concatenate([jnp.ones_like(figure[:1]), figure, *depths])

    def _split(self, features: Features) -> tuple[Array, Array]:
        """The outputs, channels first, and the hidden layer's terms, channels last."""
        outputs, hidden = jnp.split(features, [self.network.outputs], -1)
        return jnp.moveaxis(outputs, -1, 0), jnp.tanh(hidden / 4)

    def pixel_terms(self, features: Features) -> Float[Array, "terms h w"]:
        outputs, hidden = self._split(features)
        return jnp.concatenate([self._output_terms(outputs), jnp.moveaxis(hidden, -1, 0)])

    def read(
        self, coefficients: Float[Array, "fields terms"], features: Features
    ) -> tuple[Float[Array, "h w"], Float[Array, "outputs h w"]]:
        """The same, but a third faster, as the hidden channels stay last."""
        outputs, hidden = self._split(features)
        terms = self._output_terms(outputs)
        ground = jnp.matmul(hidden, coefficients[0, len(terms) :], precision="highest")
        return ground + sum(coefficients[0, k] * term for k, term in enumerate(terms)), outputs

    def pair_features(
        self, features: Features, fields: Float[Array, "fields h w"]
    ) -> Float[Array, "outputs h w"]:
        return self._split(features)[0]

    def pair_terms(self) -> PairTerms:
        return _PairTerms(self.network.pair_weights, type(self.network))


class NucleiBasis(NeuralBasis):
    """For fluorescent nuclei."""

    def __init__(self, key: Key = None):
        self.network = NucleiNetwork(key)

    def gain(self, working: Tile, noise: float) -> float:
        """The network knows bright cells from its training, and only needs help with dim ones."""
        return max(1.0, super().gain(working, noise))


class GeneralBasis(NeuralBasis):
    """For any cell."""

    most_channels: ClassVar[int] = 3
    any_sign: ClassVar[bool] = True
    by_cell: ClassVar[bool] = False

    def __init__(self, key: Key = None):
        self.network = GeneralNetwork(key)

    def exposure(self, image: Float[np.ndarray, "h w"]) -> Range:
        return from_median(image)

    def shown(self, image: Tile) -> Tile:
        return three_channels(image)


class MirroredBasis(GeneralBasis):
    """The generalist as it segments planes: its errors differ between an image's reflections,
    and partly cancel. Learning and volumes do without, as it is four times as slow."""

    def features(self, image: Float[Array, "c h w"], inside: Bool[Array, "h w"]) -> Features:
        assert isinstance(self.network, GeneralNetwork)
        return self.network.in_mirrors(image, inside)


@functools.cache
def _blank(kind: type[GeneralBasis]) -> GeneralBasis:
    return eqx.filter_eval_shape(kind)


def with_mirrors(basis: CellBasis, wanted: bool) -> CellBasis:
    """A generalist's basis with or without them; any other as it is."""
    if not isinstance(basis, GeneralBasis):
        return basis
    blank = _blank(MirroredBasis if wanted else GeneralBasis)
    return eqx.tree_at(lambda each: each.network, blank, basis.network)
