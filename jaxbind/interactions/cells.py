"""The `filters` and `neural` bases for cells about 18 px across (ours).

Terms saturate, because QCO's square charges for a condition that holds by too much.
Stored models hold a coefficient for each term, in order: a changed term needs a new basis name.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbind._fusion import once
from jaxbind.features import filters
from jaxbind.features import network as channels
from jaxbind.features.network import FeatureNetwork
from jaxbind.interactions.rings import PairTerms

RADII = channels.RADII


class CellBasis(eqx.Module):
    """Terms for single pixels, which decide the figure, and for pairs, which part the cells."""

    # The coefficients' shapes. Each row of pixel coefficients gives a field: the first is
    # negative on the figure, and a second on the cells' cores.
    pixel_shape: ClassVar[tuple[int, int]]
    pair_count: ClassVar[int]

    @abc.abstractmethod
    def describe(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "channels h w"]:
        """Features of a normalised image; `inside` is false on padding."""

    @abc.abstractmethod
    def pixel_terms(self, features: Float[Array, "channels h w"]) -> Float[Array, "terms h w"]: ...

    @abc.abstractmethod
    def pair_features(
        self, features: Float[Array, "channels h w"], fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]: ...

    @abc.abstractmethod
    def pair_terms(self) -> PairTerms: ...

    def analyse(
        self,
        coefficients: Float[Array, "fields terms"],
        image: Float[Array, "h w"],
        inside: Bool[Array, "h w"],
    ) -> tuple[Float[Array, "h w"], Float[Array, "pair_channels h w"]]:
        """The ground's self-coupling, negative on the figure, and the features for pairs."""
        features, (h, w) = once(lambda: self.describe(image, inside)), image.shape

        def on_band(top: Array) -> Array:  # a band at a time keeps the terms in the cache
            terms = self.pixel_terms(jax.lax.dynamic_slice_in_dim(features, top, 16, 1))
            return jnp.tensordot(coefficients, terms, 1, precision="highest")

        fields = jax.lax.map(on_band, jnp.arange(0, h, 16)).swapaxes(0, 1).reshape(-1, h, w)
        return fields[0], self.pair_features(features, fields)


def _steps(value: Array, levels: Sequence[float], width: float) -> Array:
    """Soft steps at several levels: their sum can move a threshold, or bend a response."""
    return jnp.tanh((value[None] - jnp.array(levels, float).reshape(-1, *[1] * value.ndim)) / width)


_LANDSCAPES = 6


def _filter_pair_terms(
    first: Array, middle: Array, second: Array, offset: Array, ring: Array
) -> Array:
    """On each landscape: do the two ends climb to one peak, and how low is the way between?"""
    height, down, right, peak = (slice(i * _LANDSCAPES, (i + 1) * _LANDSCAPES) for i in range(4))
    gap = (second[down] - first[down] + offset[:1]) ** 2 + (
        second[right] - first[right] + offset[1:]
    ) ** 2
    apart, far = gap / (gap + 9), gap / (gap + 100)
    pass_height = jnp.minimum(middle[height], jnp.maximum(first[height], second[height]))
    lower_peak = jnp.minimum(first[peak], second[peak])
    drop = jnp.clip(1 - pass_height / (lower_peak + 1e-2), 0, 1)
    terms = [
        apart,
        far,
        apart * jnp.tanh(5 * drop),
        apart * lower_peak / (lower_peak + 4),
        far * drop,
    ]
    apart = (apart[:1] + apart[1:2] + apart[2:3]) / 3
    first, middle, second = (end[peak.stop :] for end in (first, middle, second))
    dip, step = jnp.tanh(first + second - 2 * middle), jnp.tanh(jnp.abs(first - second))
    terms += [apart * dip, apart * jnp.tanh(middle), apart * step, dip]
    return jnp.concatenate([jnp.ones_like(apart), *terms])


class FilterBasis(CellBasis):
    """A fixed filter bank, with no trained weights."""

    pixel_shape: ClassVar[tuple[int, int]] = 2, 81
    pair_count: ClassVar[int] = 47 * len(RADII)

    def describe(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "channels h w"]:
        root = jnp.sqrt(jnp.clip(image, 0, 20) + 0.01)
        sigmas = jnp.array([0.6, 1.2, 2.4, 4.8])
        blurred = jax.lax.map(lambda sigma: filters.smooth(root, sigma), sigmas)
        fine, medium, coarse, _ = blurred
        # An opening takes off bright spots in the chromatin, and a closing fills dark ones.
        opened = filters.dilate(filters.erode(fine, 2), 2)
        closed = filters.erode(filters.dilate(fine, 3), 3)
        floor = filters.smooth(filters.erode(medium, 14), 5.0)
        near, far = (filters.smooth(filters.dilate(coarse, r), r / 2) - floor for r in (3, 8))
        near, far = jnp.maximum(near, 0) + 0.02, jnp.maximum(far, 0) + 0.02
        planes = [near, far, floor]
        planes += [(plane - floor) / near for plane in (fine, medium, opened, closed)]
        planes += [(plane - floor) / far for plane in (fine, coarse, closed)]

        def derivatives(plane: Array, sigma: Array) -> Array:
            slope = 2 * sigma * jnp.hypot(*filters.gradient(plane))
            bends = (3 * (sigma**2 + 0.5) * bend for bend in filters.curvatures(plane))
            return jnp.stack([slope, *bends]) / near[None]

        return jnp.concatenate(
            [jnp.stack(planes), *jax.lax.map(lambda x: derivatives(*x), (blurred, sigmas))]
        )

    def pixel_terms(self, features: Float[Array, "channels h w"]) -> Float[Array, "terms h w"]:
        near, far, floor = features[:3]
        shapes = jnp.concatenate(
            [*_steps(features[3:10], (0.3, 0.6, 0.9), 0.2), jnp.tanh(features[10:])]
        )
        # A shape counts for more where the contrast is more than noise would give.
        gates = (1 + _steps(jnp.log(near), (-2.2, -1.3), 0.4)) / 2
        return jnp.concatenate(
            [
                jnp.stack([jnp.ones_like(near), floor]),
                _steps(jnp.log(near), (-3, -2.2, -1.7, -1.3, -0.7), 0.4),
                _steps(jnp.log(far), (-2.2, -1.3, -0.7), 0.4),
                _steps(near * features[4], (0.05, 0.1, 0.2, 0.3, 0.45), 0.06),
                *(gates[:, None] * shapes[None]),
            ]
        )

    def pair_features(
        self, features: Float[Array, "channels h w"], fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]:
        figure, core = fields[0] < 0, (1 - jnp.clip(fields[1], -1, 1)) / 2
        regions = jnp.stack([figure & (core > level) for level in (-1, 0.45, 0.7)])
        depth, core_depth, strict_depth = jax.lax.map(
            lambda r: filters.distance_inside(r, 10), regions
        )
        heights = jnp.stack([depth, core_depth + depth / 3, strict_depth + depth / 3])
        wide = jnp.stack([depth + core_depth, 8 * core * figure, 8 * jnp.abs(features[8]) * figure])
        landscapes = jnp.concatenate([filters.smooth(heights, 1.3), filters.smooth(wide, 2.4)])
        climbs = jax.lax.map(filters.climb, landscapes).swapaxes(0, 1)
        shades = jnp.stack([2 * core - 1, 2 * features[3] - 1, features[15], features[14]])
        return jnp.concatenate([landscapes, *climbs, shades])

    def pair_terms(self) -> PairTerms:
        return _filter_pair_terms


class _NeuralPairTerms(eqx.Module):
    weights: Float[Array, "rings 7"]

    def __call__(
        self, first: Array, middle: Array, second: Array, offset: Array, ring: Array
    ) -> Array:
        score = once(lambda: channels.pair_score(self.weights[ring], first, second, offset))
        return jnp.concatenate(
            [jnp.ones_like(score)[None], _steps(score, (-3, -1.5, 0, 1.5, 3, 5), 2.0)]
        )


def _output_terms(outputs: Float[Array, "channels h w"]) -> Float[Array, "13 h w"]:
    depth = channels.DEPTH_UNIT * outputs[channels.DEPTH]
    figure = _steps(outputs[channels.FIGURE], (-6, -4, -2, 0, 2, 4), 2.0)
    return jnp.concatenate(
        [jnp.ones_like(depth)[None], figure, _steps(depth, (-3, -2, -1, 0, 1, 2), 1.0)]
    )


class NeuralBasis(CellBasis):
    """Terms of a trained network's features."""

    network: FeatureNetwork
    pixel_shape: ClassVar[tuple[int, int]] = 1, 29
    pair_count: ClassVar[int] = 7 * len(RADII)

    def describe(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "channels h w"]:
        return jnp.moveaxis(self.network(image, inside), -1, 0)

    def pixel_terms(self, features: Float[Array, "channels h w"]) -> Float[Array, "terms h w"]:
        return jnp.concatenate([_output_terms(features), jnp.tanh(features[channels.HIDDEN] / 4)])

    def analyse(
        self,
        coefficients: Float[Array, "fields terms"],
        image: Float[Array, "h w"],
        inside: Bool[Array, "h w"],
    ) -> tuple[Float[Array, "h w"], Float[Array, "pair_channels h w"]]:
        """The same, but a third faster, as the hidden channels stay last."""
        features = self.network(image, inside)
        outputs = jnp.moveaxis(features[..., : channels.HIDDEN.start], -1, 0)
        terms, hidden = _output_terms(outputs), jnp.tanh(features[..., channels.HIDDEN] / 4)
        ground = jnp.matmul(hidden, coefficients[0, len(terms) :], precision="highest")
        return ground + sum(coefficients[0, k] * term for k, term in enumerate(terms)), outputs

    def pair_features(
        self, features: Float[Array, "channels h w"], fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]:
        return features[: channels.HIDDEN.start]

    def pair_terms(self) -> PairTerms:
        return _NeuralPairTerms(self.network.pair_weights)
