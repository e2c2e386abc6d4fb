"""Our texture method from end to end: blocks, regions, pixels."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbind.dynamics import clm
from jaxbind.features.colour import lab
from jaxbind.features.filters import pool
from jaxbind.features.texture import STRIDE, statistics
from jaxbind.tasks import resampling
from jaxbind.tasks.storage import Stored
from jaxbind.tasks.textures import pixels, regions
from jaxbind.tasks.textures.blocks import Blocks, block_basis, describe_blocks
from jaxbind.tasks.textures.regions import LAYERS, Views

_MOST_PIXELS, _LONGEST = 1024**2, 3072  # of the working image; a larger one is shrunk
_MULTIPLE = 64
_MOST_BLOCKS = 1600


class Model(Stored):
    """The coefficients of the interactions between blocks, and between regions."""

    blocks: Float[Array, " k"]
    regions: Float[Array, " j"]
    task: ClassVar[str] = "textures"
    blank: ClassVar[Any] = staticmethod(lambda: Model(jnp.zeros(14), jnp.zeros(16)))


class Description(NamedTuple):
    planes: Float[Array, "3 h w"]  # L, a and b, with unit variance in all
    views: Views
    blocks: Blocks


def block_side(shape: tuple[int, ...]) -> int:
    """The fewest places a side that leave few enough blocks for a dense interaction."""
    return next(s for s in (2, 4, 8, 16) if shape[0] * shape[1] <= _MOST_BLOCKS * s**2 or s == 16)


@jax.jit
def _describe(rgb: Float[Array, "h w 3"], own: Int[Array, " 2"]) -> Description:
    y, x = jnp.indices(rgb.shape[:2])
    inside = pool(1.0 * ((y < own[0]) & (x < own[1])), STRIDE)
    planes = lab(rgb)
    planes -= planes.mean((1, 2), keepdims=True)
    planes /= jnp.sqrt(3 * jnp.mean(planes**2) + 0.25)
    values = statistics(planes)
    blocks = describe_blocks(values, inside, block_side(inside.shape))
    return Description(planes, Views.of(values, inside), blocks)


def describe(rgb: Float[np.ndarray, "h w 3"]) -> tuple[Description, tuple[int, int]]:
    """A picture's features, and the part of the padded working image that is its own."""
    shape = resampling.within(rgb.shape, _MOST_PIXELS, _LONGEST)
    working = resampling.padded(resampling.resample(rgb, shape), _MULTIPLE)
    return _describe(working, np.array(shape)), shape


@jax.jit
def group_blocks(blocks: Blocks, coefficients: Array, sharpness: ArrayLike) -> Array:
    basis = block_basis(blocks._replace(texture=blocks.texture * jnp.sqrt(sharpness)))
    f, key = basis.interaction(coefficients), jax.random.key(0)
    annealing = clm.Annealing(start=0.06, scale=f.magnitude())
    solver = clm.Projected(steps=30, momentum=0.9, annealing=annealing)
    return clm.solve(f, LAYERS, key, strengths=blocks.strength, solver=solver).labels


@jax.jit
def _move_borders(views: Views, labels: Array) -> Array:
    return regions.settle(regions.evidence(views, labels), views.inside)


@jax.jit
def _merge(views: Views, labels: Array, coefficients: Array, detail: ArrayLike) -> Array:
    return regions.merge(regions.sums(views, labels), coefficients, detail)[labels]


def first_regions(described: Description, coefficients: Array, detail: float) -> Int[Array, "h w"]:
    """The CLM's groups of blocks, which are too many on purpose, with their borders moved."""
    (h, w), side = described.views.inside.shape, block_side(described.views.inside.shape)
    groups = np.asarray(group_blocks(described.blocks, coefficients, 1.3 * max(detail, 1)))
    labels = resampling.nearest(groups.reshape(h // side, w // side), (h, w))
    return _move_borders(described.views, labels)


def find_regions(rgb: Float[np.ndarray, "h w 3"], model: Model, detail: float) -> np.ndarray:
    """Each pixel's region, at the working size."""
    described, (h, w) = describe(rgb)
    labels = first_regions(described, model.blocks, detail)
    for _ in range(2):
        labels = _move_borders(
            described.views, _merge(described.views, labels, model.regions, detail)
        )
    labels = pixels.without_islands(np.asarray(labels), np.asarray(described.views.inside) > 0)
    return np.asarray(pixels.refine(described.planes, labels))[:h, :w]
