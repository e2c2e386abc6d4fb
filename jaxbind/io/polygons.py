"""Between pixels and outlines, for ImageJ and GeoJSON alike."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.errors import InputError
from jaxbind.io import pieces
from jaxbind.io.files import PathLike, note
from jaxbind.io.images import Channels, Image, as_channels

Loop = Float[np.ndarray, "corners 2"]  # x and y, counted from the top left pixel's corner
Place = int | tuple[int, int] | None  # a page of the stack, or a time and a depth; from 0


class Outline(NamedTuple):
    """A region as it was drawn. A loop inside another is a hole.

    Attributes:
        on_pixels: its corners are the centres of pixels that belong to it.
        is_one: its pieces are known to be one cell, as a program found it.
    """

    name: str
    loops: list[Loop]
    place: Place
    holds: Literal["cell", "background", "unlabelled"] = "cell"
    on_pixels: bool = False
    is_one: bool = False


def usual_axes(dimensions: int) -> str:
    """The axes to assume where no image gives them."""
    return "TZYX" if dimensions == 4 else "YX".rjust(dimensions, "Q")


def is_time_and_depth(axes: str) -> bool:
    return axes[:-2] in ("T", "Z", "TZ", "ZT")


def time_and_depth(index: Sequence[int], axes: str) -> tuple[int, int]:
    along = dict(zip(axes[:-2], index, strict=True))
    return along.get("T", 0), along.get("Z", 0)


def _index(outline: Outline, stack: tuple[int, ...], axes: str) -> tuple[int, ...]:
    """The plane of the stack that a region lies on."""
    place, size = outline.place, " x ".join(map(str, stack))
    if place is None:
        raise InputError(f"region {outline.name!r} is not tied to a plane of the stack")
    if isinstance(place, int):
        if 0 <= place < np.prod(stack):
            return tuple(map(int, np.unravel_index(place, stack)))
        where = f"plane {place + 1}"
    else:
        time, depth = place
        if not is_time_and_depth(axes):  # a lone unnamed axis is whichever of the two is used
            axes = "TZYX" if len(stack) > 1 else "TYX" if time else "ZYX"
        index = tuple(time if axis == "T" else depth for axis in axes[:-2])
        inside = len(index) == len(stack) and all(0 <= index[i] < n for i, n in enumerate(stack))
        if inside and time_and_depth(index, axes) == place:
            return index
        where = f"frame {time + 1}, slice {depth + 1}"
    raise InputError(
        f"region {outline.name!r} lies on {where}, outside the {axes[:-2]} stack of {size} planes"
    )


def check(outline: Outline) -> Outline:
    """Refuse one that cannot be filled."""
    if not sum(map(len, outline.loops)):
        raise InputError(f"region {outline.name!r} has no corners")
    if not all((np.abs(loop) < 1e9).all() for loop in outline.loops):
        raise InputError(f"region {outline.name!r} has a corner that is no number, or far away")
    return outline


def _covered(outline: Outline, shape: tuple[int, ...]) -> tuple[tuple[slice, slice], np.ndarray]:
    """A box in the plane, and its pixels whose centres are inside by the even-odd rule."""
    loops = outline.loops
    start, end = np.concatenate(loops), np.concatenate([np.roll(loop, -1, 0) for loop in loops])
    limit = shape[::-1]
    left, top = np.clip(np.floor(start.min(0)), 0, limit).astype(int)
    right, bottom = np.clip(np.ceil(start.max(0)), 0, limit).astype(int)
    crossings = np.zeros((bottom - top, right - left + 1), int)
    for row in range(top, bottom):
        crosses = (start[:, 1] <= row + 0.5) != (end[:, 1] <= row + 0.5)
        (x0, y0), (x1, y1) = start[crosses].T, end[crosses].T
        x = np.floor(x0 + (row + 0.5 - y0) * (x1 - x0) / (y1 - y0) + 0.5)
        np.add.at(crossings[row - top], np.clip(x - left, 0, right - left).astype(int), 1)
    inside = crossings.cumsum(1)[:, :-1] % 2 == 1
    if outline.on_pixels:
        x, y = start[((start >= 0) & (start < limit)).all(1)].astype(int).T
        inside[y - top, x - left] = True
    if not inside.any():
        size = " x ".join(map(str, shape))
        raise InputError(f"region {outline.name!r} covers no pixel of an image of {size}")
    return (slice(top, bottom), slice(left, right)), inside


def paint(
    outlines: Sequence[Outline],
    shape: tuple[int, ...],
    axes: str | None,
    undrawn: int,
    name: object,
) -> Integer[np.ndarray, "*stack h w"]:
    """Number the cells from 1 in each plane. Later ones cover earlier ones, and cells all else."""
    labels, counts, stack = np.full(shape, undrawn, np.int32), Counter(), tuple(shape[:-2])
    flat = np.prod(stack) == 1
    if flat and len({each.place for each in outlines if isinstance(each.place, tuple)}) > 1:
        raise InputError("the regions lie on several planes of a stack, but the image is one plane")
    axes = axes or usual_axes(len(shape))
    in_pieces, nested = defaultdict(list), 0
    for outline in sorted(outlines, key=lambda outline: outline.holds == "cell"):
        index = (0,) * len(stack) if flat else _index(outline, stack, axes)
        counts[index] += outline.holds == "cell"
        number = {"cell": counts[index], "background": 0, "unlabelled": -1}[outline.holds]
        box, inside = _covered(outline, shape[-2:])
        below = labels[index][box][inside]
        nested += 0 < below.min() == below.max()
        labels[index][box][inside] = number
        if number > 0 and len(outline.loops) > 1 and not outline.is_one:
            in_pieces[index].append(number)
    nested += sum(count - np.count_nonzero(np.unique(labels[i]) > 0) for i, count in counts.items())
    if nested > 1:
        note(name, f"{nested} regions lie wholly inside others; if they are nuclei, remove them")
    if added := sum(pieces.split_some(labels[i], numbers) for i, numbers in in_pieces.items()):
        note(name, f"separate cells share a region; {added} of them got their own number")
    return labels


def cells(plane: Integer[np.ndarray, "h w"]) -> Iterator[tuple[int, np.ndarray, list[int]]]:
    """Each cell's number, its pixels within its box, and the x and y of the box's corner."""
    for number, box in enumerate(ndimage.find_objects(np.maximum(plane, 0)), 1):
        if box is not None:
            yield number, plane[box] == number, [box[1].start, box[0].start]


Add = Callable[[tuple[int, ...], int, Any], None]


class Format(NamedTuple):
    """How outlines go into a kind of file. Tracing is the slow part, and can be done elsewhere.

    Attributes:
        outline: of a cell's pixels within its box, and the x and y of the box's corner.
        writer: opens a path for an image, and gives a function to add a plane's index, a cell's
            number and its outline.
    """

    outline: Callable[[np.ndarray, list[int]], Any]
    writer: Callable[[PathLike, Channels], AbstractContextManager[Add]]

    def write(
        self,
        path: PathLike,
        labels: Integer[np.ndarray, "*stack h w"],
        like: Image | Channels | None,
    ) -> None:
        image = as_channels(like or Image(labels, usual_axes(labels.ndim)))
        with self.writer(path, image) as add:
            for index in np.ndindex(labels.shape[:-2]):
                for number, cell, corner in cells(labels[index]):
                    add(index, number, self.outline(cell, corner))


def trace(cell: Bool[np.ndarray, "h w"]) -> list[Loop]:
    """The outlines of a cell and of its holes, along the pixels' edges. None touches itself."""
    padded = np.pad(cell, 1)
    onward = defaultdict(list)
    sides = (
        (padded[:-2, 1:-1], (0, 0), (1, 0)),
        (padded[1:-1, 2:], (1, 0), (1, 1)),
        (padded[2:, 1:-1], (1, 1), (0, 1)),
        (padded[1:-1, :-2], (0, 1), (0, 0)),
    )
    for neighbour, start, end in sides:
        for y, x in np.argwhere(cell & ~neighbour).tolist():
            onward[x + start[0], y + start[1]].append((x + end[0], y + end[1]))
    loops = []
    for first in list(onward):
        path, visited = [first], {first}
        while onward[path[-1]]:
            corner = onward[path[-1]].pop()
            if corner in visited:
                begin = path.index(corner)
                loop = np.array(path[begin:])
                loops.append(loop[(np.roll(loop, 1, 0) != np.roll(loop, -1, 0)).all(1)])
                visited.difference_update(path[begin:])
                del path[begin:]
            path.append(corner)
            visited.add(corner)
    return loops


def area(loop: Loop) -> float:
    """Positive around a cell that `trace` outlined, and negative around a hole."""
    (x, y), (next_x, next_y) = loop.T, np.roll(loop, -1, 0).T
    return float((x * next_y - next_x * y).sum() / 2)
