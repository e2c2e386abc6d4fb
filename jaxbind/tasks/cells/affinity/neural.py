"""The `neural` bases: terms of a trained network's features (ours)."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbind._fusion import once
from jaxbind.interactions.rings import PairTerms
from jaxbind.tasks.cells.affinity.base import Coefficients
from jaxbind.tasks.cells.affinity.local import Features, LocalBasis, Settings, steps
from jaxbind.tasks.cells.affinity.problems import Pixels
from jaxbind.tasks.cells.encoders.base import (
    DEPTH_UNIT,
    FOREGROUND,
    RADII,
    FeatureNetwork,
    pair_score,
)
from jaxbind.tasks.cells.encoders.custom import CustomNetwork, Encoder
from jaxbind.tasks.cells.encoders.general import GeneralNetwork
from jaxbind.tasks.cells.preprocess.brightness import Range, from_median
from jaxbind.tasks.cells.preprocess.scaling import Channels, three_channels

_FOREGROUND_LEVELS = -6, -4, -2, 0, 2, 4  # log-odds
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

    def untrained(self) -> Coefficients:
        depths = len(self.network.depths) * len(_DEPTH_LEVELS)
        pixel_terms = 1 + len(_FOREGROUND_LEVELS) + depths + self.network.hidden
        pair_terms = len(RADII) * (1 + len(_PAIR_LEVELS))
        return Coefficients(pixel=jnp.zeros((1, pixel_terms)), pair=jnp.zeros(pair_terms))

    def plain(self) -> Coefficients:
        """What the network says itself: the steps at log-odds of 0, for foreground and pairs."""
        pixel, pair = (np.zeros(each.shape, np.float32) for each in self.untrained())
        pixel[0, 1 + _FOREGROUND_LEVELS.index(0)] = -1
        pair.reshape(len(RADII), -1)[:, 1 + _PAIR_LEVELS.index(0)] = 1
        return Coefficients(jnp.asarray(pixel), jnp.asarray(pair))

    def with_network(self, network: FeatureNetwork) -> Self:
        return dataclasses.replace(self, network=network)

    def encoder(self) -> Encoder:
        return _AsEncoder(self)

    def features(self, image: Float[Array, "c h w"], inside: Bool[Array, "h w"]) -> Features:
        return self.network(image, inside)

    def _output_terms(self, outputs: Float[Array, "outputs h w"]) -> Float[Array, "terms h w"]:
        foreground = steps(outputs[FOREGROUND], _FOREGROUND_LEVELS, 2.0)
        depths = [steps(DEPTH_UNIT * outputs[i], _DEPTH_LEVELS, 1.0) for i in self.network.depths]
        return jnp.concatenate([jnp.ones_like(foreground[:1]), foreground, *depths])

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
        background = jnp.matmul(hidden, coefficients[0, len(terms) :], precision="highest")
        return background + sum(coefficients[0, k] * term for k, term in enumerate(terms)), outputs

    def pair_features(
        self, features: Features, fields: Float[Array, "fields h w"]
    ) -> Float[Array, "outputs h w"]:
        return self._split(features)[0]

    def features_of_pairs(self, pixel: Array, features: np.ndarray) -> np.ndarray:
        return features[..., : self.network.outputs]

    def pair_terms(self) -> PairTerms:
        return _PairTerms(self.network.pair_weights, type(self.network))


class _AsEncoder(eqx.Module):
    basis: NeuralBasis

    def __call__(self, image: Float[Array, "channels h w"]) -> Float[Array, "features h w"]:
        inside = jnp.ones(image.shape[1:], bool)
        return jnp.moveaxis(self.basis.features(self.basis.network_input(image), inside), -1, 0)


class NucleiBasis(NeuralBasis):
    """For fluorescent nuclei."""

    # How bright the gain may make the background. Brighter, a tissue's own glow looks like cells.
    background_ceiling: float | None = eqx.field(static=True, default=0.07)

    def gain(self, working: Pixels, noise: float) -> float:
        """The network knows bright cells from its training, and only needs help with dim ones."""
        background, most = float(np.percentile(working[0, ::3, ::3], 25)), np.inf
        if self.background_ceiling is not None and background > 0:
            most = self.background_ceiling / background
        return 1.0 if most <= 1 else float(np.clip(super().gain(working, noise), 1, most))


class _AnyCellBasis(NeuralBasis):
    most_channels: ClassVar[int] = 3
    general: ClassVar[bool] = True

    def normalisation(self, image: Float[np.ndarray, "h w"]) -> Range:
        return from_median(image)


class GeneralBasis(_AnyCellBasis):
    """With the generalist's network."""

    flips: bool = eqx.field(static=True, default=False)

    def for_prediction(self) -> Self:
        """Its errors differ between an image's flips, and partly cancel in their mean. Training
        and volumes do without, as that is four times as slow."""
        return dataclasses.replace(self, flips=True)

    def network_input(self, pixels: Channels) -> Channels:
        return three_channels(pixels)

    def features(self, image: Float[Array, "c h w"], inside: Bool[Array, "h w"]) -> Features:
        assert isinstance(self.network, GeneralNetwork)
        return (self.network.flip_averaged if self.flips else self.network)(image, inside)


class CustomBasis(_AnyCellBasis):
    """With a user's encoder."""

    def encoder(self) -> Encoder:
        assert isinstance(self.network, CustomNetwork)
        return self.network.encoder
