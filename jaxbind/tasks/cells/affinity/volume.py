"""The basis for volumes: a 2D network's three views of each voxel (ours)."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from jaxbind import _threads
from jaxbind.interactions import FigureGround, Links
from jaxbind.learning import Example, PairConditions
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity import volume_terms as terms
from jaxbind.tasks.cells.affinity.base import Affinity, CellBasis, Coefficients, Rescaled, Shape
from jaxbind.tasks.cells.affinity.graph import unweighted
from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.affinity.problems import (
    FOREGROUND_CONDITIONS,
    Encoded,
    Mask,
    Objective,
    Patch,
    Pixels,
    Problem,
)
from jaxbind.tasks.cells.affinity.views import Views, encode_views
from jaxbind.tasks.cells.encoders.base import FeatureNetwork
from jaxbind.tasks.cells.preprocess import voxels
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.stretch import apparent_stretch

_SAMPLE = 2 * terms.CHUNK  # conditions of one kind that are drawn from a block
_FOREGROUND = 1.8  # the weight of a voxel in a cell; at 1, crowded cells come out a sixth too small
_ACROSS = 4.0  # the weight of a pair across two cells
_RIDGE, _RIDGE_PER_CONDITION = 30.0, 0.003


def untrained_in_volumes() -> Coefficients:
    pair = jnp.zeros(len(terms.RINGS) * terms.PAIR_TERMS)
    return Coefficients(jnp.zeros((1, terms.VOXEL_TERMS)), pair)


class VolumeBasis(CellBasis):
    """It reads the sections of a volume with a model of planes."""

    name: ClassVar[str] = "neural"
    diameter: ClassVar[float] = voxels.VOXELS_ACROSS
    tile: ClassVar[int] = 128
    margin: ClassVar[int] = 12  # more than a cell's width

    planes: NeuralBasis
    plane_coefficients: Coefficients
    stretch: float  # how much deeper than wide the typical cell is; if 0, it is measured

    def with_network(self, network: FeatureNetwork) -> "VolumeBasis":
        planes = self.planes.with_network(network)
        return dataclasses.replace(self, planes=planes, plane_coefficients=planes.plain())

    def grid(self, image: Normalised, diameter: float) -> Shape:
        stretch = self.stretch or apparent_stretch(image, diameter)
        return voxels.grid_shape(image.shape, diameter, diameter * stretch / image.z_step)

    def gain_of(self, plane: Normalised, diameter: float) -> np.float32:
        """Of a volume, that of its typical planes."""
        if plane.gain is not None:
            return np.float32(plane.gain)
        gains = [self.planes.gain_of(each, diameter) for each in plane.typical_planes()]
        return np.float32(np.median(gains))

    def rescale(self, image: Normalised, diameter: float) -> Rescaled:
        """Its tiles are `voxels.FINER` times finer than the grid."""
        grid, gain = self.grid(image, diameter), self.gain_of(image, diameter)
        return Rescaled(grid, lambda window: voxels.block_of(image, grid, window) * gain)

    def rescale_labels(self, labels: Mask, grid: Shape) -> Mask:
        return voxels.on_grid(labels, grid)

    def restore(self, cells: tiling.Cells, shape: Shape) -> Mask:
        return voxels.restored(cells.labels, cells.background, shape)

    def untrained(self) -> Coefficients:
        return untrained_in_volumes()

    def encode(self, pixels: Pixels) -> Views:
        return encode_views(self.planes, self.plane_coefficients.pixel, pixels)

    def affinity(self, coefficients: Coefficients, features: Views) -> Affinity:
        background, candidates = (
            np.ones(features.light.shape, np.float32),
            terms.candidates(features),
        )
        of_voxels = terms.voxel_terms(features, candidates)
        background.flat[candidates] = _weighted(np.asarray(coefficients.pixel)[0], of_voxels)

        graph = unweighted(background < 0, terms.OFFSETS)
        linked = graph.neighbours(graph.components) == graph.components.ravel()[graph.pixels]
        by_ring = np.asarray(coefficients.pair).reshape(len(terms.RINGS), -1)
        by_offset = by_ring.repeat([len(ring) for ring in terms.RINGS], 0)

        def weigh(index: int) -> None:
            offset, firsts = terms.OFFSETS[index], graph.pixels[linked[index]]
            of_pairs = terms.pair_terms(self.planes.network, features, offset, firsts)
            graph.weights[index, linked[index]] = _weighted(by_offset[index], of_pairs)

        _threads.run(weigh, range(len(by_offset)))
        return Affinity(background, graph, features.at(graph.pixels))

    def pixel_problems(self) -> list[Problem]:
        return [
            Problem(
                Objective(FOREGROUND_CONDITIONS, _RIDGE, _RIDGE_PER_CONDITION),
                _voxel_patches,
                _voxel_examples,
            )
        ]

    def _ring_patches(self, ring: Sequence[Shape], encoded: Sequence[Encoded]) -> Iterator[Patch]:
        for _, views, mask, linked in encoded:
            graph = unweighted(mask > 0, ring)
            own = mask.flat[graph.pixels]
            for offset, others in zip(ring, graph.neighbours(mask), strict=True):
                if linked or offset[0] == 0:
                    pairs = _sampled(np.flatnonzero(others > 0))
                    found = terms.pair_terms(
                        self.planes.network, views, offset, graph.pixels[pairs]
                    )
                    yield from _patches(found, np.stack([own[pairs], others[pairs]]))

    def pair_problems(self, pixel: Float[Array, "1 terms"]) -> list[Problem]:
        objective = Objective(PairConditions(_ACROSS), _RIDGE, _RIDGE_PER_CONDITION)
        return [
            Problem(objective, functools.partial(self._ring_patches, ring), _pair_examples)
            for ring in terms.RINGS
        ]


def _weighted(coefficients: np.ndarray, chunks: Iterable[np.ndarray]) -> Float[np.ndarray, " n"]:
    return np.concatenate([np.zeros(0, np.float32), *(coefficients @ chunk for chunk in chunks)])


def _sampled(indices: Integer[np.ndarray, " n"]) -> Integer[np.ndarray, " some"]:
    return np.sort(np.random.default_rng(0).permutation(indices)[:_SAMPLE])


def _patches(chunks: Iterable[np.ndarray], labels: np.ndarray) -> Iterator[Patch]:
    """Chunks of terms with their labels, all padded to one size."""

    def padded(chunk: np.ndarray, value: int) -> np.ndarray:
        widths = [(0, 0)] * (chunk.ndim - 1) + [(0, terms.CHUNK - chunk.shape[-1])]
        return np.pad(chunk, widths, constant_values=value)

    for start, chunk in zip(range(0, labels.shape[-1], terms.CHUNK), chunks, strict=True):
        own = labels[..., start : start + terms.CHUNK].astype(np.int32)
        yield padded(chunk, 0), padded(own, -1).ravel()


def _voxel_patches(encoded: Sequence[Encoded]) -> Iterator[Patch]:
    for _, views, mask, _ in encoded:
        candidates = terms.candidates(views)
        chosen = _sampled(candidates[mask.flat[candidates] >= 0])
        yield from _patches(terms.voxel_terms(views, chosen), np.sign(mask.flat[chosen]))


@jax.jit
@jax.vmap
def _voxel_examples(found: Array, labels: Array) -> Example:
    weights = jnp.where(labels > 0, _FOREGROUND, 1.0)
    return Example(FigureGround(found), labels, weights=weights, ground=True)


@jax.jit
@jax.vmap
def _pair_examples(found: Array, labels: Array) -> Example:
    """Each pair is a pattern of its own two features."""
    ends = jnp.arange(2 * terms.CHUNK).reshape(2, -1)
    return Example(Links(ends, found, ends.size), labels)
