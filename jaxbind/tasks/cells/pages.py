"""Pack the figure's connected components onto square pages, so that no work goes to the ground."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer
from scipy import ndimage

from jaxbind.tasks.cells.tiles import cover

_SIDE = 96
_MARGIN = 12  # px that the pieces of a component larger than a page overlap: a stencil's reach


class Page(NamedTuple):
    source: Integer[np.ndarray, "side side"]  # the flat index of the image's pixel shown here
    piece: Integer[np.ndarray, "side side"]  # numbers the pieces; 0 off their components
    core: Bool[np.ndarray, "side side"]  # each pixel of a component is core on one page


def _blank() -> Page:
    return Page(*(np.zeros((_SIDE, _SIDE), kind) for kind in (np.int32, np.int32, bool)))


def pack(components: Integer[np.ndarray, "h w"]) -> Iterator[Page]:
    """Lay the components' bounding boxes in shelves, the tallest first."""
    index = np.arange(components.size, dtype=np.int32).reshape(components.shape)
    pieces = [
        (index[box][tile.window], components[box][tile.window] == number, tile.core)
        for number, box in enumerate(ndimage.find_objects(components), 1)
        if box is not None
        for tile in cover(index[box].shape, _SIDE, _MARGIN)
    ]
    pieces = [piece for piece in pieces if piece[1][piece[2]].any()]
    page, x, y, shelf = _blank(), 0, 0, 0
    for number, (source, member, core) in enumerate(sorted(pieces, key=lambda p: -len(p[0])), 1):
        h, w = source.shape
        if x + w > _SIDE:
            x, y, shelf = 0, y + shelf, 0
        if y + h > _SIDE:
            yield page
            page, x, y, shelf = _blank(), 0, 0, 0
        place = slice(y, y + h), slice(x, x + w)
        page.source[place], page.piece[place] = source, number * member
        page.core[place][core] = member[core]
        x, shelf = x + w, max(shelf, h)
    if pieces:
        yield page
