"""Learn a cell basis's coefficients from labelled images: first the figure, then the pairs."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage
from tqdm import tqdm

from jaxbind.dynamics import clm
from jaxbind.interactions import FigureGround, Rings
from jaxbind.interactions.cells import RADII, CellBasis, FilterBasis
from jaxbind.interactions.rings import PairTerms
from jaxbind.learning import (
    Example,
    PairConditions,
    PaperConditions,
)
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells import angular, tiles
from jaxbind.tasks.cells.conviction import convictions
from jaxbind.tasks.cells.exposure import to_working
from jaxbind.tasks.cells.model import BasisName, Model
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.segmenting import analyse, describe
from jaxbind.tasks.cells.stages import Evidence, Labelled, Patch, Stage, cut, gather, sample_size
from jaxbind.tasks.resampling import nearest

_CORE_DEPTH = 2  # px between a cell's outline and its core
_ASSURED = 2.0  # log-odds that nine in ten of the nuclei that the network knows exceed
_MOST_JUDGED = 8  # images


class _Settings(NamedTuple):
    pixel_ridge: float
    pair_ridge: float
    across: float


# Chosen on DSB 2018 training images and simulated tissue.
SETTINGS = {"filters": _Settings(50.0, 300.0, 1.0), "neural": _Settings(300.0, 2000.0, 1.5)}


def _patches(
    labelled: Iterable[Labelled], features_of: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Patch]:
    for image, labels in labelled:
        for window, core in tiles.cover(image.shape):
            if (labels[window][core] >= 0).any():
                yield from cut(features_of(image[window])[:, *core], labels[window][core])


@eqx.filter_jit
def figure_examples(basis: CellBasis, features: Array, labels: Array) -> Example:
    """Stacked examples for the choice between ground, 0, and figure, 1."""

    def one(features: Array, labels: Array) -> Example:
        terms = basis.pixel_terms(features).reshape(-1, labels.size)
        return Example(FigureGround(terms), labels, ground=True)

    return jax.vmap(one)(features, labels)


@eqx.filter_jit
def pair_examples(terms: PairTerms, features: Array, labels: Array) -> Example:
    """Stacked examples for parting the figure; the ground is unlabelled."""

    def one(features: Array, labels: Array) -> Example:
        return Example(Rings(features, terms, RADII), labels, strengths=1.0 * (labels >= 0))

    return eqx.filter_vmap(one)(features, labels)


FIGURE_CONDITIONS = PaperConditions(layers=2, free=0)


def figure_evidence(
    basis: CellBasis, labelled: Sequence[Labelled], field: int, keep: int
) -> Evidence:
    """The conditions on field 0, the figure, or on field 1, the cells' cores."""

    def target(mask: np.ndarray) -> np.ndarray:
        size = 1 + 2 * _CORE_DEPTH * field
        disc = np.hypot(*(np.indices((size, size)) - size // 2)) <= size / 2 - 0.3
        deep = ndimage.minimum_filter(mask, footprint=disc) == ndimage.maximum_filter(
            mask, footprint=disc
        )
        return np.where(mask > 0, deep, np.maximum(mask, -1))

    patches = _patches(
        ((image, target(mask)) for image, mask in labelled),
        lambda tile: np.asarray(describe(basis, *tiles.pad(tile))),
    )
    return gather(patches, functools.partial(figure_examples, basis), FIGURE_CONDITIONS, keep)


def pair_evidence(
    basis: CellBasis,
    pixel_coefficients: Array,
    labelled: Sequence[Labelled],
    across: float,
    keep: int,
) -> Evidence:
    """The conditions on pairs of pixels in cells."""
    patches = _patches(
        ((image, np.where(mask > 0, mask, -1)) for image, mask in labelled),
        lambda tile: analyse(basis, pixel_coefficients, tile)[1],
    )
    return gather(
        patches,
        functools.partial(pair_examples, basis.pair_terms()),
        PairConditions(jnp.array(across)),
        keep,
    )


def _at_scale(labelled: Iterable[Labelled], zoom: float, name: BasisName) -> list[Labelled]:
    scaled = ((to_working(image, zoom, name), mask) for image, mask in labelled)
    return [(image, nearest(mask, image.shape)) for image, mask in scaled]


def _least_conviction(basis: CellBasis, labelled: Sequence[Labelled], diameter: float) -> float:
    """What the network must think of a new cell: less, if it is unsure of the labelled ones."""
    found = []
    for image, mask in labelled[:_MOST_JUDGED]:
        for window, _ in tiles.cover(image.shape):
            if (mask[window] > 0).any():
                outputs = analyse(basis, jnp.zeros(basis.pixel_shape), image[window])[1]
                cells = np.searchsorted(np.union1d(mask[window].clip(0), 0), mask[window])
                found.extend(convictions(outputs, cells, diameter)[1:])
    return min(0.0, 2 * (float(np.percentile(found, 25)) - _ASSURED)) if found else 0.0


def lateral_stage(
    labelled: Sequence[Labelled],
    diameter: float,
    name: BasisName,
    prior: Model | None,
    method: Method,
    keep: int,
) -> tuple[Model, Stage]:
    """A model whose figure is learned by `method`, and the problem for its pair coefficients."""
    if name == "angular":
        labelled = _at_scale(labelled, angular.DIAMETER / diameter, name)
        threshold = angular.darkest(labelled)
        stage = angular.stage(labelled, threshold, keep)
        return Model(None, jnp.full((1, 1), threshold), stage.prior, diameter), stage
    labelled, settings = _at_scale(labelled, WORKING_DIAMETER / diameter, name), SETTINGS[name]
    if prior is None or prior._basis is None:
        basis = FilterBasis()
        pixel_prior = jnp.zeros(basis.pixel_shape)
        # Without evidence all pairs attract, which gives the figure's connected components.
        pair_prior = jnp.zeros(basis.pair_count).at[:: basis.pair_count // len(RADII)].set(0.5)
    else:
        basis, pixel_prior, pair_prior = (
            prior._basis,
            prior.pixel_coefficients,
            prior.pair_coefficients,
        )
    # Two images seldom show how dim a cell can be, and fixed filters know nothing else.
    dimmed = [(0.4 * image, mask) for image, mask in labelled[::2]] if name == "filters" else []
    # The more is left unlabelled, the more the prior must speak for it.
    ridge = settings.pixel_ridge * (1 + 5 * np.mean([np.mean(mask < 0) for _, mask in labelled]))
    rows = []
    for field, row in enumerate(pixel_prior):
        evidence = figure_evidence(basis, labelled + dimmed, field, sample_size(method))
        rows.append(
            Stage(
                evidence, jnp.array(ridge), row, 2, clm.MeanField(temperature=0.25, steps=6)
            ).learn(method)
        )
    model = Model(basis, jnp.stack(rows), pair_prior, diameter)
    if name == "neural":
        model = dataclasses.replace(model, _conviction=_least_conviction(basis, labelled, diameter))
    evidence = pair_evidence(basis, model.pixel_coefficients, labelled, settings.across, keep)
    return model, Stage(
        evidence,
        jnp.array(settings.pair_ridge),
        pair_prior,
        5,
        clm.MeanField(temperature=2.0, steps=20),
    )


def teach(
    labelled: Sequence[Labelled],
    diameter: float,
    name: BasisName,
    method: Method,
    prior: Model | None,
    progress: bool = False,
) -> Model:
    """A model from normalised images."""
    with tqdm(desc="learning", total=2, leave=False, disable=None if progress else True) as bar:
        model, stage = lateral_stage(labelled, diameter, name, prior, method, sample_size(method))
        bar.update()
        return dataclasses.replace(model, pair_coefficients=stage.learn(method).block_until_ready())
