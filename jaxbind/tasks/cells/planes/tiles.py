"""Cut images into tiles of a few sizes, since each new size compiles again."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Window = tuple[slice, ...]
WHOLE: Window = slice(None), slice(None)
_SIDES = (128, 192, 256, 320, 384, 512, 640)
LARGEST = _SIDES[-1]
MARGIN = 48  # px: the network's reach, and more than a cell's length


class Tile(NamedTuple):
    """A window of the image, and the part that it answers for, in the window's coordinates."""

    window: Window
    core: Window


def cover(shape: Sequence[int], side: int = LARGEST, margin: int = MARGIN) -> list[Tile]:
    """Windows of at most `side` whose cores cover the image once, `margin` from any cut."""

    def along(length: int) -> Iterator[tuple[slice, slice]]:
        start = core = 0
        while core < length:
            stop = min(start + side, length)
            end = length if stop == length else stop - margin
            yield slice(start, stop), slice(core - start, end - start)
            start, core = end - margin, end

    return [Tile(*zip(*axes, strict=True)) for axes in itertools.product(*map(along, shape))]


def even_cover(shape: Sequence[int], side: int) -> list[Window]:
    """Windows of like size, at most `side`, that cover the image once."""

    def along(length: int) -> list[slice]:
        cuts = np.linspace(0, length, -(-length // side) + 1).round().astype(int).tolist()
        return [slice(*ends) for ends in itertools.pairwise(cuts)]

    return list(itertools.product(along(shape[0]), along(shape[1])))


def padding(shape: Sequence[int], sides: Sequence[int] = _SIDES) -> list[tuple[int, int]]:
    """What `np.pad` must add to reach the next of `sides`."""
    return [(0, min(side for side in sides if side >= size) - size) for size in shape]


def pad(
    image: Float[np.ndarray, "c h w"],
    sides: Sequence[int] = _SIDES,
    room: tuple[int, int] | None = None,
) -> tuple[Float[np.ndarray, "c h2 w2"], Bool[np.ndarray, "h2 w2"]]:
    """The image mirrored out to that shape or the next of `sides`, and which pixels are its own."""
    if room:
        widths = [(0, full - size) for full, size in zip(room, image.shape[1:], strict=True)]
    else:
        widths = padding(image.shape[1:], sides)
    inside = np.ones(image.shape[1:], bool)
    if not any(after for _, after in widths):
        return image, inside
    return np.pad(image, [(0, 0), *widths], mode="symmetric"), np.pad(inside, widths)
