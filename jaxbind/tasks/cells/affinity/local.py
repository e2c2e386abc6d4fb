"""Bases of local terms: those of single pixels decide the foreground, and those of pairs of
pixels part it (ours).

Terms saturate, because QCO's square charges for a condition that holds by too much.
"""

import abc
import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy import ndimage

from jaxbind._fusion import once
from jaxbind._traces import kept_jit
from jaxbind.dynamics import clm
from jaxbind.interactions import FigureGround, Rings
from jaxbind.interactions.rings import PairTerms
from jaxbind.learning import Example, PairConditions, Training
from jaxbind.tasks.cells.affinity.base import Affinity, CellBasis, Coefficients, Shape
from jaxbind.tasks.cells.affinity.graph import plane_graph
from jaxbind.tasks.cells.affinity.problems import (
    FOREGROUND_CONDITIONS,
    Encoded,
    Mask,
    Objective,
    Patch,
    Pixels,
    Problem,
    cut,
)
from jaxbind.tasks.cells.encoders.base import CENTRE_OFFSET, RADII
from jaxbind.tasks.cells.squares import in_squares

Features = Float[Array, "h w channels"]
_BAND = 16  # rows whose terms are held at a time, so that they stay in the cache
_PIXEL_TRAINING = Training(layers=2, solver=clm.MeanField(temperature=0.25, steps=6))


class Settings(NamedTuple):
    """Of learning; chosen on training images and simulated tissue."""

    pixel_ridge: float
    pair_ridge: float
    across: float  # the weight of a pair across two cells


class Readout(NamedTuple):
    """What the pixel coefficients make of a tile's features."""

    background: Float[np.ndarray, "h w"]
    pair_features: Float[np.ndarray, "channels h w"]


def steps(value: Array, levels: Sequence[float], width: float) -> Array:
    """Soft steps at several levels: their sum can move a threshold, or bend a response."""
    return jnp.tanh((value[None] - jnp.array(levels, float).reshape(-1, *[1] * value.ndim)) / width)


class LocalBasis(CellBasis):
    """Each row of pixel coefficients gives a field. The first is the background's."""

    settings: ClassVar[Settings]

    @abc.abstractmethod
    def features(self, image: Float[Array, "c h w"], inside: Bool[Array, "h w"]) -> Features:
        """Of a padded tile; `inside` is false on the padding."""

    @abc.abstractmethod
    def pixel_terms(self, features: Features) -> Float[Array, "terms h w"]: ...

    @abc.abstractmethod
    def pair_features(
        self, features: Features, fields: Float[Array, "fields h w"]
    ) -> Float[Array, "pair_channels h w"]: ...

    @abc.abstractmethod
    def pair_terms(self) -> PairTerms: ...

    def augmented(self, encoded: Sequence[Encoded]) -> list[Encoded]:
        """Further tiles for the foreground to be learned from."""
        return []

    def read(
        self, coefficients: Float[Array, "fields terms"], features: Features
    ) -> tuple[Float[Array, "h w"], Float[Array, "pair_channels h w"]]:
        """The background's field, negative on the foreground, and the features for pairs."""
        (h, w, _), stored = features.shape, once(lambda: features)

        def on_band(top: Array) -> Array:
            terms = self.pixel_terms(jax.lax.dynamic_slice_in_dim(stored, top, _BAND))
            return jnp.tensordot(coefficients, terms, 1, precision="highest")

        fields = jax.lax.map(on_band, jnp.arange(0, h, _BAND)).swapaxes(0, 1).reshape(-1, h, w)
        return fields[0], self.pair_features(stored, fields)

    def encode(self, pixels: Pixels) -> Float[np.ndarray, "h w channels"]:
        def on_square(image: np.ndarray, inside: np.ndarray) -> list[np.ndarray]:
            return [np.moveaxis(np.asarray(_encode(self, image, inside)), -1, 0)]

        (padded,) = in_squares(on_square, self.network_input(pixels))
        return np.moveaxis(padded, 0, -1)[: pixels.shape[1], : pixels.shape[2]]

    def read_features(self, pixel: Array, features: Float[np.ndarray, "h w channels"]) -> Readout:
        """`read`, on the host."""

        def on_square(square: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
            return [*map(np.asarray, _read(self, pixel, np.moveaxis(square, 0, -1)))]

        return _unpadded(in_squares(on_square, np.moveaxis(features, -1, 0)), features.shape[:2])

    def read_tile(
        self, pixel: Array, pixels: Pixels, gaps: Bool[np.ndarray, "h w"] | None = None
    ) -> Readout:
        """`encode` and `read_features` in one program. The `gaps` count as padding."""

        def on_square(image: np.ndarray, inside: np.ndarray) -> list[np.ndarray]:
            return [*map(np.asarray, _read_tile(self, pixel, image, inside))]

        return _unpadded(in_squares(on_square, self.network_input(pixels), gaps), pixels.shape[1:])

    def _affinity(self, pair: Array, readout: Readout) -> Affinity:
        background, features = readout
        graph = plane_graph(self.pair_terms(), pair, features, background < 0)
        outputs = features[: CENTRE_OFFSET.stop, *np.divmod(graph.pixels, background.shape[1])]
        return Affinity(background, graph, outputs.astype(float))

    def affinity(self, coefficients: Coefficients, features: np.ndarray) -> Affinity:
        return self._affinity(coefficients.pair, self.read_features(coefficients.pixel, features))

    def tile_affinity(self, coefficients: Coefficients, pixels: Pixels) -> Affinity:
        return self._affinity(coefficients.pair, self.read_tile(coefficients.pixel, pixels))

    def _pixel_patches(self, depth: int, encoded: Sequence[Encoded]) -> Iterator[Patch]:
        for tile in *encoded, *self.augmented(encoded):
            yield from cut(tile.features, _deeper_than(tile.mask, depth))

    def pixel_problem(self, depth: int) -> Problem:
        """For a field that is negative so many pixels deep in the cells."""
        return Problem(
            Objective(FOREGROUND_CONDITIONS, self.settings.pixel_ridge, training=_PIXEL_TRAINING),
            functools.partial(self._pixel_patches, depth),
            functools.partial(_pixel_examples, self),
        )

    def pixel_problems(self) -> list[Problem]:
        return [self.pixel_problem(0)]

    def features_of_pairs(self, pixel: Array, features: np.ndarray) -> np.ndarray:
        """`pair_features`, on the host and with the channels last."""
        return np.moveaxis(self.read_features(pixel, features).pair_features, 0, -1)

    def pair_problems(
        self, pixel: Float[Array, "fields terms"], across: float | None = None
    ) -> list[Problem]:
        def patches(encoded: Sequence[Encoded]) -> Iterator[Patch]:
            for tile in encoded:
                cells = np.where(tile.mask > 0, tile.mask, -1)
                yield from cut(self.features_of_pairs(pixel, tile.features), cells)

        conditions = PairConditions(np.asarray(across or self.settings.across, np.float32))
        examples = functools.partial(_pair_examples, self.pair_terms())
        return [Problem(Objective(conditions, self.settings.pair_ridge), patches, examples)]


@kept_jit
def _encode(basis: LocalBasis, image: ArrayLike, inside: ArrayLike) -> Array:
    return basis.features(jnp.asarray(image), jnp.asarray(inside))


@kept_jit
def _read(basis: LocalBasis, pixel: Array, features: ArrayLike) -> tuple[Array, Array]:
    return basis.read(pixel, jnp.asarray(features))


@kept_jit
def _read_tile(
    basis: LocalBasis, pixel: Array, image: ArrayLike, inside: ArrayLike
) -> tuple[Array, Array]:
    return basis.read(pixel, basis.features(jnp.asarray(image), jnp.asarray(inside)))


def _unpadded(read: Sequence[np.ndarray], shape: Shape) -> Readout:
    (background, features), (h, w) = read, shape
    return Readout(background[:h, :w].copy(), features[:, :h, :w])


def _deeper_than(mask: Mask, depth: int) -> Mask:
    """1 on the pixels that lie so deep in a cell, 0 on the other labelled ones."""
    if depth == 0:
        return np.sign(mask)
    size = 1 + 2 * depth
    disc = np.hypot(*(np.indices((size, size)) - depth)) <= size / 2 - 0.3
    lowest = ndimage.minimum_filter(mask, footprint=disc)
    return np.where(mask > 0, lowest == ndimage.maximum_filter(mask, footprint=disc), np.sign(mask))


@eqx.filter_jit
def _pixel_examples(basis: LocalBasis, features: Array, labels: Array) -> Example:
    """Stacked examples for the choice between background, 0, and foreground, 1."""

    def one(features: Array, labels: Array) -> Example:
        terms = basis.pixel_terms(features).reshape(-1, labels.size)
        return Example(FigureGround(terms), labels, ground=True)

    return jax.vmap(one)(features, labels)


@eqx.filter_jit
def _pair_examples(terms: PairTerms, features: Array, labels: Array) -> Example:
    """Stacked examples for parting the foreground, from features whose channels are last."""

    def one(features: Array, labels: Array) -> Example:
        basis = Rings(jnp.moveaxis(features, -1, 0), terms, RADII)
        return Example(basis, labels, strengths=1.0 * (labels >= 0))

    return eqx.filter_vmap(one)(features, labels)
