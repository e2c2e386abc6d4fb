"""Bases of local terms: those of single pixels decide the figure, those of pairs part it (ours).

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
from jaxbind.learning import Example, PairConditions, PaperConditions, Training
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.bases.base import CellBasis, Coefficients, Described, Labelled, Mask, Tile
from jaxbind.tasks.cells.bases.stages import Patch, Stage, cut, gather, sample_size
from jaxbind.tasks.cells.grouping.binding import Grouper, group
from jaxbind.tasks.cells.grouping.graph import interactions
from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.networks.outputs import RADII
from jaxbind.tasks.cells.planes import tiles

Features = Float[Array, "h w channels"]
_CORE_DEPTH = 2  # px between a cell's outline and its core
_BAND = 16  # rows whose terms are held at a time, so that they stay in the cache


class _EitherLayer(PaperConditions):
    """The figure is the free layer of a patch that has only background. With no rival, that patch
    would set no condition."""

    def check(self, examples: Example) -> None:
        """A patch that has a figure needs no room for a free layer."""


FIGURE_CONDITIONS = _EitherLayer(layers=2, free=1)


class Settings(NamedTuple):
    """Of learning; chosen on training images and simulated tissue."""

    pixel_ridge: float
    pair_ridge: float
    across: float


def steps(value: Array, levels: Sequence[float], width: float) -> Array:
    """Soft steps at several levels: their sum can move a threshold, or bend a response."""
    return jnp.tanh((value[None] - jnp.array(levels, float).reshape(-1, *[1] * value.ndim)) / width)


class LocalBasis(CellBasis):
    """Each row of pixel coefficients gives a field. The first is the ground's self-coupling."""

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

    def variants(self, labelled: Sequence[Labelled]) -> list[Labelled]:
        """Further images for the figure to be learned from."""
        return []

    def read(
        self, coefficients: Float[Array, "fields terms"], features: Features
    ) -> tuple[Float[Array, "h w"], Float[Array, "pair_channels h w"]]:
        """The ground's self-coupling, negative on the figure, and the features for pairs."""
        (h, w, _), stored = features.shape, once(lambda: features)

        def on_band(top: Array) -> Array:
            terms = self.pixel_terms(jax.lax.dynamic_slice_in_dim(stored, top, _BAND))
            return jnp.tensordot(coefficients, terms, 1, precision="highest")

        fields = jax.lax.map(on_band, jnp.arange(0, h, _BAND)).swapaxes(0, 1).reshape(-1, h, w)
        return fields[0], self.pair_features(stored, fields)

    def describe(self, tile: Tile) -> Float[np.ndarray, "h w channels"]:
        padded = _describe(self, *tiles.pad(self.shown(tile)))
        return np.asarray(padded)[: tile.shape[1], : tile.shape[2]]

    def _bound(
        self,
        coefficients: Coefficients,
        ground: Float[np.ndarray, "h w"],
        features: Float[np.ndarray, "pair_channels h w"],
        grouper: Grouper,
    ) -> Groups:
        graph = interactions(self.pair_terms(), coefficients.pair, features, ground < 0)
        return Groups(grouper(graph), ground, features, graph)

    def analyse(
        self,
        pixel: Float[Array, "fields terms"],
        tile: Tile,
        gaps: Bool[np.ndarray, "h w"] | None = None,
        room: tuple[int, int] | None = None,
    ) -> tuple[Float[np.ndarray, "h w"], Float[np.ndarray, "pair_channels h w"]]:
        """`read`, from a tile that is padded to `room`, if given. Its `gaps` count as padding."""
        padded, inside = tiles.pad(self.shown(tile), room=room)
        if gaps is not None:
            inside[: len(gaps), : gaps.shape[1]] = ~gaps
        return _unpadded(_analyse(self, pixel, padded, inside), tile.shape[1:])

    def groups(
        self,
        coefficients: Coefficients,
        tile: Tile,
        grouper: Grouper = group,
        room: tuple[int, int] | None = None,
    ) -> Groups:
        analysed = self.analyse(coefficients.pixel, tile, room=room)
        return self._bound(coefficients, *analysed, grouper)

    def _reread(self, pixel: Array, described: Described) -> tuple[np.ndarray, np.ndarray]:
        widths = tiles.padding(described.mask.shape)
        padded = np.pad(described.features, [*widths, (0, 0)], mode="symmetric")
        return _unpadded(_read(self, pixel, padded), described.mask.shape)

    def regroup(self, coefficients: Coefficients, described: Described) -> Groups:
        return self._bound(coefficients, *self._reread(coefficients.pixel, described), group)

    def _pair_patches(self, pixel: Array, described: Sequence[Described]) -> Iterator[Patch]:
        for each in described:
            features = np.moveaxis(self._reread(pixel, each)[1], 0, -1)
            yield from cut(features, np.where(each.mask > 0, each.mask, -1))

    def _learn_fields(
        self, described: Sequence[Described], prior: Array, method: Method
    ) -> Float[Array, "fields terms"]:
        # The more is left unlabelled, the more the prior must speak for it.
        unlabelled = np.mean([np.mean(each.mask < 0) for each in described])
        ridge = jnp.array(self.settings.pixel_ridge * (1 + 5 * unlabelled))
        variants = self.variants([Labelled(each.image, each.mask) for each in described])
        others = [Described(image, self.describe(image), mask) for image, mask in variants]
        rows = []
        for field, row in enumerate(prior):
            patches = (
                patch
                for each in (*described, *others)
                for patch in cut(each.features, _deeper_than(each.mask, _CORE_DEPTH * field))
            )
            examples = functools.partial(figure_examples, self)
            evidence = gather(patches, examples, FIGURE_CONDITIONS, sample_size(method))
            solver = clm.MeanField(temperature=0.25, steps=6)
            rows.append(Stage(evidence, ridge, row, layers=2, solver=solver).learn(method))
        return jnp.stack(rows)

    def pose(
        self, described: Sequence[Described], prior: Coefficients, method: Method, keep: int
    ) -> tuple[Float[Array, "fields terms"], Stage]:
        pixel = self._learn_fields(described, prior.pixel, method)
        evidence = gather(
            self._pair_patches(pixel, described),
            functools.partial(pair_examples, self.pair_terms()),
            PairConditions(jnp.array(self.settings.across)),
            keep,
        )
        ridge = jnp.array(self.settings.pair_ridge)
        return pixel, Stage(evidence, ridge, prior.pair, layers=5, solver=Training().solver)


@kept_jit
def _describe(basis: LocalBasis, image: ArrayLike, inside: ArrayLike) -> Array:
    return basis.features(jnp.asarray(image), jnp.asarray(inside))


@kept_jit
def _read(basis: LocalBasis, pixel: Array, features: ArrayLike) -> tuple[Array, Array]:
    return basis.read(pixel, jnp.asarray(features))


@kept_jit
def _analyse(
    basis: LocalBasis, pixel: Array, image: ArrayLike, inside: ArrayLike
) -> tuple[Array, Array]:
    return basis.read(pixel, basis.features(jnp.asarray(image), jnp.asarray(inside)))


def _unpadded(read: tuple[Array, Array], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    (ground, features), (h, w) = read, shape
    return np.array(ground)[:h, :w], np.asarray(features)[:, :h, :w]


def _deeper_than(mask: Mask, depth: int) -> Mask:
    """1 on the pixels that lie so deep in a cell, 0 on the other labelled ones."""
    if depth == 0:
        return np.sign(mask)
    size = 1 + 2 * depth
    disc = np.hypot(*(np.indices((size, size)) - depth)) <= size / 2 - 0.3
    lowest = ndimage.minimum_filter(mask, footprint=disc)
    return np.where(mask > 0, lowest == ndimage.maximum_filter(mask, footprint=disc), np.sign(mask))


@eqx.filter_jit
def figure_examples(basis: LocalBasis, features: Array, labels: Array) -> Example:
    """Stacked examples for the choice between ground, 0, and figure, 1."""

    def one(features: Array, labels: Array) -> Example:
        terms = basis.pixel_terms(features).reshape(-1, labels.size)
        return Example(FigureGround(terms), labels, ground=True)

    return jax.vmap(one)(features, labels)


@eqx.filter_jit
def pair_examples(terms: PairTerms, features: Array, labels: Array) -> Example:
    """Stacked examples for parting the figure, from channels that are last; no ground."""

    def one(features: Array, labels: Array) -> Example:
        basis = Rings(jnp.moveaxis(features, -1, 0), terms, RADII)
        return Example(basis, labels, strengths=1.0 * (labels >= 0))

    return eqx.filter_vmap(one)(features, labels)
