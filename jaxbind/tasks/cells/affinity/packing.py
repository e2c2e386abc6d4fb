"""Pack the foreground's components into small squares, so that no work goes to the background."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer
from scipy import ndimage

from jaxbind.tasks.cells.tiling import cover

_SIDE = 96
_MARGIN = 12  # px that the pieces of a component larger than a square overlap: a stencil's reach
_STEP = 3  # px; a square's free space is a grid of such blocks, held as the bits of one integer
_BLOCKS = _SIDE // _STEP
_OPEN = 8  # squares that a piece is tried on


class Pack(NamedTuple):
    source: Integer[np.ndarray, "rows side"]  # the flat index of the image's pixel shown here
    piece: Integer[np.ndarray, "rows side"]  # numbers the pieces; 0 off their components
    core: Bool[np.ndarray, "rows side"]  # each pixel of a component is core on one square


def _blank() -> Pack:
    return Pack(*(np.zeros((_SIDE, _SIDE), kind) for kind in (np.int32, np.int32, bool)))


@functools.cache
def _corners(h: int, w: int) -> int:
    """The blocks at which a box of this size can begin."""
    row = (1 << (_SIDE - w) // _STEP + 1) - 1
    return sum(row << y * _BLOCKS for y in range((_SIDE - h) // _STEP + 1))


def _place(taken: list[int], shown: Bool[np.ndarray, "h w"]) -> tuple[int, int, int]:
    """The first square, row and column with room for these pixels, which is then taken."""
    y, x = np.nonzero(shown)
    blocks = np.flatnonzero(np.bincount(y // _STEP * _BLOCKS + x // _STEP)).tolist()
    square, free = max(len(taken) - _OPEN, 0) - 1, 0
    while not free:
        square += 1
        taken += [0] * (square == len(taken))
        clashes = functools.reduce(operator.or_, map(taken[square].__rshift__, blocks))
        free = _corners(*shown.shape) & ~clashes
    first = (free & -free).bit_length() - 1
    taken[square] |= sum(map((1).__lshift__, blocks)) << first
    return square, first // _BLOCKS * _STEP, first % _BLOCKS * _STEP


def pack(components: Integer[np.ndarray, "h w"], boxes: bool = False) -> list[Pack]:
    """Fit the components into each other's gaps, the largest first.

    With `boxes`, each brings along the whole of its bounding box.
    """
    index = np.arange(components.size, dtype=np.int32).reshape(components.shape)
    pieces = [
        (index[box][tile.window], components[box][tile.window] == number, tile.core)
        for number, box in enumerate(ndimage.find_objects(components), 1)
        if box is not None
        for tile in cover(index[box].shape, _SIDE, _MARGIN)
    ]
    pieces = [piece for piece in pieces if piece[1][piece[2]].any()]
    squares: list[Pack] = []
    taken: list[int] = []
    for number, (source, member, core) in enumerate(sorted(pieces, key=lambda p: -p[0].size), 1):
        shown = member | boxes
        which, y, x = _place(taken, shown)
        if which == len(squares):
            squares.append(_blank())
        square, place = squares[which], (slice(y, y + len(source)), slice(x, x + source.shape[1]))
        square.source[place][shown], square.piece[place][member] = source[shown], number
        square.core[place][core] |= member[core]
    return squares
