"""Run a jitted function of a tile on squares of three sizes, since each new shape compiles again.

A tile that no square fits well is covered by several that overlap. That costs little time,
because a small square stays in the processor's cache and a large tile does not.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbind.tasks.cells import tiling

SIDES = 208, 256, 352  # px; two of the largest span the largest tile
_MARGIN = 32  # px that a network sees beyond any cut: more than a cell's length

# From a square, and which of its pixels are the tile's own, to arrays whose last two axes are its
# rows and columns, at any resolution.
OnSquare = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]


class Cover(NamedTuple):
    """Equal squares, in rows and columns."""

    side: int
    counts: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count * (self.side - 2 * _MARGIN) + 2 * _MARGIN for count in self.counts)


def cheapest_cover(shape: Sequence[int]) -> Cover:
    """The one with the fewest pixels."""

    def with_side(side: int) -> Cover:
        counts = (math.ceil((size - 2 * _MARGIN) / (side - 2 * _MARGIN)) for size in shape)
        return Cover(side, tuple(max(count, 1) for count in counts))

    return min(map(with_side, SIDES), key=lambda cover: cover.side**2 * math.prod(cover.counts))


def _coarser(window: tiling.Window, stride: int) -> tiling.Window:
    return tuple(slice(side.start // stride, side.stop // stride) for side in window)


def in_squares(
    function: OnSquare,
    image: Float[np.ndarray, "c h w"],
    gaps: Bool[np.ndarray, "h w"] | None = None,
) -> Sequence[np.ndarray]:
    """The function's arrays for the whole image, with padding below and to the right.

    The `gaps` count as padding too.
    """
    cover = cheapest_cover(image.shape[1:])
    padded, inside = tiling.pad(image, cover.shape)
    if gaps is not None:
        inside[: len(gaps), : gaps.shape[1]] = ~gaps
    if cover.counts == (1, 1):
        return function(padded, inside)

    def blank(part: np.ndarray) -> np.ndarray:
        grid = (size * part.shape[-1] // cover.side for size in cover.shape)
        return np.empty_like(part, shape=(*part.shape[:-2], *grid))

    wholes: list[np.ndarray] = []
    for window, core in tiling.cover(cover.shape, cover.side, _MARGIN):
        parts = function(padded[:, *window], inside[window])
        wholes = wholes or [*map(blank, parts)]
        for whole, part in zip(wholes, parts, strict=True):
            stride = cover.side // part.shape[-1]
            own = ..., *_coarser(core, stride)
            whole[..., *_coarser(window, stride)][own] = part[own]
    return wholes
