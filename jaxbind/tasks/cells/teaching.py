"""Learn a cell basis's coefficients from labelled images: first the figure, then the pairs."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer
from scipy import ndimage

from jaxbind.dynamics import clm
from jaxbind.interactions import FigureGround, Rings
from jaxbind.interactions.cells import RADII, CellBasis
from jaxbind.interactions.rings import PairTerms
from jaxbind.learning import Conditions, Example, PairConditions, PaperConditions, Training, fit, qco
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells import tiles
from jaxbind.tasks.cells.segmenting import analyse

PATCH = 40  # px: images are cut into examples of this side
_CHUNK = 32  # patches in one call of QCO
_MOST_PATCHES = 192  # that a gradient learner draws from
_CORE_DEPTH = 2  # px between a cell's outline and its core

Labelled = tuple[Float[np.ndarray, "h w"], Integer[np.ndarray, "h w"]]
Patch = tuple[np.ndarray, np.ndarray]  # features (channels, PATCH, PATCH) and flat labels


class Stage(NamedTuple):
    """One learning problem. It keeps QCO's sums, and a fair sample of patches for the others."""

    conditions: Conditions
    moments: qco.Moments
    sample: Callable[[], Example]
    share: float  # of the patches that the sample holds

    def learn(
        self,
        method: Method,
        ridge: float,
        prior: Array | None,
        training: Training,
        start: Array | None = None,
        seed: int = 0,
    ) -> Array:
        if start is None and method != "descent" or method == "qco":
            start = qco.solve(self.moments, ridge=ridge, prior=prior)
            if method == "qco":
                return start
        return fit(
            self.sample(),
            self.conditions,
            method,
            ridge=ridge * self.share,
            prior=prior,
            start=start,
            training=training,
            key=jax.random.key(seed),
        )


def gather(
    patches: Iterable[Patch], examples: Callable[[np.ndarray, np.ndarray], Example], conditions: Conditions
) -> Stage | None:
    """Pass once over the patches, in memory that does not grow with their number."""

    def stacked(some: list[Patch], size: int) -> Example:
        some = some + [(some[0][0], np.full_like(some[0][1], -1))] * (size - len(some))
        return examples(*(np.stack(part) for part in zip(*some, strict=True)))

    rng, stream = np.random.default_rng(0), iter(patches)
    kept: list[Patch] = []
    moments, seen = None, 0
    while chunk := list(itertools.islice(stream, _CHUNK)):
        more = qco.moments(stacked(chunk, _CHUNK), conditions)
        moments = more if moments is None else moments + more
        for patch in chunk:
            seen += 1
            if len(kept) < _MOST_PATCHES:
                kept.append(patch)
            elif (place := rng.integers(seen)) < _MOST_PATCHES:
                kept[place] = patch
    if moments is None:
        return None
    return Stage(conditions, moments, lambda: stacked(kept, _MOST_PATCHES), len(kept) / seen)


def cut(features: np.ndarray, labels: np.ndarray) -> Iterator[Patch]:
    """The patches that hold any label."""
    for window, _ in tiles.cover(labels.shape, PATCH, 0):
        part = labels[window]
        if (part >= 0).any():
            widths = [(0, PATCH - size) for size in part.shape]
            yield (
                np.pad(features[:, *window], [(0, 0), *widths], mode="edge"),
                np.pad(part, widths, constant_values=-1).ravel().astype(np.int32),
            )


def _patches(
    labelled: Iterable[Labelled], describe: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Patch]:
    for image, labels in labelled:
        for window, core in tiles.cover(image.shape):
            if (labels[window][core] >= 0).any():
                yield from cut(describe(image[window])[:, *core], labels[window][core])


@eqx.filter_jit
def _describe(basis: CellBasis, image: Array, inside: Array) -> Array:
    return basis.describe(image, inside)


@eqx.filter_jit
def figure_examples(basis: CellBasis, features: Array, labels: Array) -> Example:
    """Stacked examples for the choice between ground, 0, and figure, 1."""

    def one(features: Array, labels: Array) -> Example:
        terms = jnp.stack(basis.pixel_terms(features)).reshape(-1, labels.size)
        return Example(FigureGround(terms), labels, ground=True)

    return jax.vmap(one)(features, labels)


@eqx.filter_jit
def pair_examples(terms: PairTerms, features: Array, labels: Array) -> Example:
    """Stacked examples for parting the figure; the ground is unlabelled."""

    def one(features: Array, labels: Array) -> Example:
        return Example(Rings(features, terms, RADII), labels, strengths=1.0 * (labels >= 0))

    return eqx.filter_vmap(one)(features, labels)


FIGURE_CONDITIONS = PaperConditions(layers=2, free=0)


def figure_stage(basis: CellBasis, labelled: Sequence[Labelled], field: int = 0) -> Stage:
    """The conditions on field 0, the figure, or on field 1, the cells' cores."""

    def target(mask: np.ndarray) -> np.ndarray:
        size = 1 + 2 * _CORE_DEPTH * field
        disc = np.hypot(*(np.indices((size, size)) - size // 2)) <= size / 2 - 0.3
        deep = ndimage.minimum_filter(mask, footprint=disc) == ndimage.maximum_filter(mask, footprint=disc)
        return np.where(mask > 0, deep, np.maximum(mask, -1))

    patches = _patches(
        ((image, target(mask)) for image, mask in labelled),
        lambda tile: np.asarray(_describe(basis, *tiles.pad(tile))),
    )
    stage = gather(patches, functools.partial(figure_examples, basis), FIGURE_CONDITIONS)
    assert stage is not None
    return stage


def pair_stage(
    basis: CellBasis, pixel_coefficients: Array, labelled: Sequence[Labelled], across: float
) -> Stage:
    """The conditions on pairs of pixels in cells."""
    patches = _patches(
        ((image, np.where(mask > 0, mask, -1)) for image, mask in labelled),
        lambda tile: analyse(basis, pixel_coefficients, tile)[1],
    )
    stage = gather(patches, functools.partial(pair_examples, basis.pair_terms()), PairConditions(across))
    assert stage is not None
    return stage
