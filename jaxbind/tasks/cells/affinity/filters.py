"""The `filters` basis: a fixed filter bank, with no trained weights (ours)."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbind.features import filters
from jaxbind.interactions.rings import PairTerms
from jaxbind.tasks.cells.affinity.base import Coefficients
from jaxbind.tasks.cells.affinity.local import Features, LocalBasis, Settings, steps
from jaxbind.tasks.cells.affinity.problems import Encoded, Problem
from jaxbind.tasks.cells.encoders.base import RADII

_LANDSCAPES = 6
_CORE_DEPTH = 2  # px between a cell's outline and its core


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


class FilterBasis(LocalBasis):
    """Its first field is negative on the foreground, and its second on the cells' cores."""

    name: ClassVar[str] = "filters"
    settings: ClassVar[Settings] = Settings(pixel_ridge=50.0, pair_ridge=300.0, across=1.0)

    def untrained(self) -> Coefficients:
        """Without evidence all pairs attract, which gives the foreground's connected components."""
        pair = jnp.zeros((len(RADII), 47)).at[:, 0].set(0.5)
        return Coefficients(pixel=jnp.zeros((2, 81)), pair=pair.ravel())

    def augmented(self, encoded: Sequence[Encoded]) -> list[Encoded]:
        """Two images seldom show how dim a cell can be, and fixed filters know nothing else."""
        dimmed = ((0.4 * tile.pixels, tile.mask) for tile in encoded[::2])
        return [Encoded(pixels, self.encode(pixels), mask) for pixels, mask in dimmed]

    def pixel_problems(self) -> list[Problem]:
        return [self.pixel_problem(depth) for depth in (0, _CORE_DEPTH)]

    def features(self, image: Float[Array, "1 h w"], inside: Bool[Array, "h w"]) -> Features:
        root = jnp.sqrt(jnp.clip(image[0], 0, 20) + 0.01)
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

        bends = jax.lax.map(lambda x: derivatives(*x), (blurred, sigmas))
        return jnp.moveaxis(jnp.concatenate([jnp.stack(planes), *bends]), 0, -1)

    def pixel_terms(self, features: Features) -> Float[Array, "terms h w"]:
        features = jnp.moveaxis(features, -1, 0)
        near, far, floor = features[:3]
        shapes = jnp.concatenate(
            [*steps(features[3:10], (0.3, 0.6, 0.9), 0.2), jnp.tanh(features[10:])]
        )
        # A shape counts for more where the contrast is more than noise would give.
        gates = (1 + steps(jnp.log(near), (-2.2, -1.3), 0.4)) / 2
        return jnp.concatenate(
            [
                jnp.stack([jnp.ones_like(near), floor]),
                steps(jnp.log(near), (-3, -2.2, -1.7, -1.3, -0.7), 0.4),
                steps(jnp.log(far), (-2.2, -1.3, -0.7), 0.4),
                steps(near * features[4], (0.05, 0.1, 0.2, 0.3, 0.45), 0.06),
                *(gates[:, None] * shapes[None]),
            ]
        )

    def pair_features(
        self, features: Features, fields: Float[Array, "fields h w"]
    ) -> Float[Array, "channels h w"]:
        features = jnp.moveaxis(features, -1, 0)
        foreground, core = fields[0] < 0, (1 - jnp.clip(fields[1], -1, 1)) / 2
        regions = jnp.stack([foreground & (core > level) for level in (-1, 0.45, 0.7)])
        depth, core_depth, strict_depth = jax.lax.map(
            lambda r: filters.distance_inside(r, 10), regions
        )
        heights = jnp.stack([depth, core_depth + depth / 3, strict_depth + depth / 3])
        wide = jnp.stack(
            [depth + core_depth, 8 * core * foreground, 8 * jnp.abs(features[8]) * foreground]
        )
        landscapes = jnp.concatenate([filters.smooth(heights, 1.3), filters.smooth(wide, 2.4)])
        climbs = jax.lax.map(filters.climb, landscapes).swapaxes(0, 1)
        shades = jnp.stack([2 * core - 1, 2 * features[3] - 1, features[15], features[14]])
        return jnp.concatenate([landscapes, *climbs, shades])

    def pair_terms(self) -> PairTerms:
        return _filter_pair_terms
