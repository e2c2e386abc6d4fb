"""The `filters` and `neural` bases for cells about 18 px across (ours).

Terms saturate, because QCO's square charges for a condition that holds by too much.
Stored models hold a coefficient for each term, in order: a changed term needs a new basis name.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbind.features import filters
from jaxbind.features import network as channels
from jaxbind.features.network import FeatureNetwork
from jaxbind.interactions.rings import PairTerms, Rings

RADII = channels.RADII


class CellBasis(eqx.Module):
    """Terms for single pixels, which decide the figure, and for pairs, which part the cells."""

    # Sums of the pixel terms that are learned: against the figure, then against the cells' cores.
    fields: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def describe(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "channels h w"]:
        """Features of a normalised image; `inside` is false on padding."""

    @abc.abstractmethod
    def pixel_terms(self, features: Float[Array, "channels h w"]) -> list[Array]: ...

    @abc.abstractmethod
    def pair_features(
        self, features: Float[Array, "channels h w"], fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]: ...

    @abc.abstractmethod
    def pair_terms(self) -> PairTerms: ...

    def rings(self, pair_features: Float[Array, "pair_channels h w"]) -> Rings:
        return Rings(pair_features, self.pair_terms(), RADII)


def _steps(value: Array, levels: Sequence[float], width: float) -> list[Array]:
    """Soft steps at several levels: their sum can move a threshold, or bend a response."""
    return [jnp.tanh((value - level) / width) for level in levels]


_LANDSCAPES = 6


def _filter_pair_terms(
    first: Array, middle: Array, second: Array, offset: Array, ring: Array
) -> list[Array]:
    """On each landscape: do the two ends climb to one peak, and how low is the way between?"""
    terms = [jnp.ones_like(first[0])]
    for i in range(0, 4 * _LANDSCAPES, 4):
        gap = sum((second[i + 1 + a] + offset[a] - first[i + 1 + a]) ** 2 for a in range(2))
        apart, far = gap / (gap + 9), gap / (gap + 100)
        pass_height = jnp.minimum(middle[i], jnp.maximum(first[i], second[i]))
        lower_peak = jnp.minimum(first[i + 3], second[i + 3])
        drop = jnp.clip(1 - pass_height / (lower_peak + 1e-2), 0, 1)
        size = lower_peak / (lower_peak + 4)
        terms += [apart, far, apart * jnp.tanh(5 * drop), apart * size, far * drop]
    apart = (terms[1] + terms[6] + terms[11]) / 3
    for i in range(4 * _LANDSCAPES, len(first)):
        dip = jnp.tanh(first[i] + second[i] - 2 * middle[i])
        level, step = jnp.tanh(middle[i]), jnp.tanh(jnp.abs(first[i] - second[i]))
        terms += [apart * dip, apart * level, apart * step, dip]
    return terms


class FilterBasis(CellBasis):
    """A fixed filter bank, with no trained weights."""

    fields: ClassVar[int] = 2

    def describe(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "channels h w"]:
        root = jnp.sqrt(jnp.clip(image, 0, 3) + 0.01)
        fine, medium, coarse, wide = (filters.smooth(root, s) for s in (0.6, 1.2, 2.4, 4.8))
        # An opening takes off bright spots in the chromatin, and a closing fills dark ones.
        opened = filters.dilate(filters.erode(fine, 2), 2)
        closed = filters.erode(filters.dilate(fine, 3), 3)
        floor = filters.smooth(filters.erode(medium, 14), 5.0)
        near, far = (filters.smooth(filters.dilate(coarse, r), r / 2) - floor for r in (3, 8))
        near, far = jnp.maximum(near, 0) + 0.02, jnp.maximum(far, 0) + 0.02
        planes = [near, far, floor]
        planes += [(plane - floor) / near for plane in (fine, medium, opened, closed)]
        planes += [(plane - floor) / far for plane in (fine, coarse, closed)]
        for sigma, plane in ((0.6, fine), (1.2, medium), (2.4, coarse), (4.8, wide)):
            down, right = filters.gradient(plane)
            planes.append(2 * sigma * jnp.sqrt(down**2 + right**2 + 1e-12) / near)
            planes += [3 * (sigma**2 + 0.5) * bend / near for bend in filters.curvatures(plane)]
        return jnp.stack(planes)

    def pixel_terms(self, features: Float[Array, "channels h w"]) -> list[Array]:
        near, far, floor = features[:3]
        shapes = [step for plane in features[3:10] for step in _steps(plane, (0.3, 0.6, 0.9), 0.2)]
        shapes += [jnp.tanh(plane) for plane in features[10:]]
        # A shape counts for more where the contrast is more than noise would give.
        gates = [(1 + gate) / 2 for gate in _steps(jnp.log(near), (-2.2, -1.3), 0.4)]
        return [
            jnp.ones_like(near),
            floor,
            *_steps(jnp.log(near), (-3, -2.2, -1.7, -1.3, -0.7), 0.4),
            *_steps(jnp.log(far), (-2.2, -1.3, -0.7), 0.4),
            *_steps(near * features[4], (0.05, 0.1, 0.2, 0.3, 0.45), 0.06),
            *(gate * shape for gate in gates for shape in shapes),
        ]

    def pair_features(
        self, features: Float[Array, "channels h w"], fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]:
        figure, core = fields[0] < 0, (1 - jnp.clip(fields[1], -1, 1)) / 2
        depth, core_depth, strict_depth = (
            filters.distance_inside(figure & (core > level), 10) for level in (-1, 0.45, 0.7)
        )
        heights = jnp.stack([depth, core_depth + depth / 3, strict_depth + depth / 3])
        landscapes = [
            *filters.smooth(heights, 1.3),
            filters.smooth(depth + core_depth, 2.5),
            8 * filters.smooth(core * figure, 2.5),
            8 * filters.smooth(jnp.maximum(features[8], 0) * figure, 2.0),
        ]
        planes = [plane for land in landscapes for plane in (land, *filters.climb(land))]
        return jnp.stack([*planes, 2 * core - 1, 2 * features[3] - 1, features[15], features[14]])

    def pair_terms(self) -> PairTerms:
        return _filter_pair_terms


class _NeuralPairTerms(eqx.Module):
    weights: Float[Array, "rings 7"]

    def __call__(
        self, first: Array, middle: Array, second: Array, offset: Array, ring: Array
    ) -> list[Array]:
        score = channels.pair_score(self.weights[ring], first, second, offset)
        return [jnp.ones_like(score), *_steps(score, (-3, -1.5, 0, 1.5, 3, 5), 2.0)]


class NeuralBasis(CellBasis):
    """Terms of a trained network's features."""

    network: FeatureNetwork
    fields: ClassVar[int] = 1

    def describe(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "channels h w"]:
        return jnp.moveaxis(self.network(image, inside), -1, 0)

    def pixel_terms(self, features: Float[Array, "channels h w"]) -> list[Array]:
        depth = channels.DEPTH_UNIT * features[channels.DEPTH]
        return [
            jnp.ones_like(depth),
            *_steps(features[channels.FIGURE], (-6, -4, -2, 0, 2, 4), 2.0),
            *_steps(depth, (-3, -2, -1, 0, 1, 2), 1.0),
            *(jnp.tanh(plane / 4) for plane in features[channels.HIDDEN]),
        ]

    def pair_features(
        self, features: Float[Array, "channels h w"], fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]:
        return features[: channels.HIDDEN.start]

    def pair_terms(self) -> PairTerms:
        return _NeuralPairTerms(self.network.pair_weights)
