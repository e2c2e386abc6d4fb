"""Read an image that is too large for memory a window at a time, at full size or reduced."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxbind.errors import InputError
from jaxbind.io import images, surveys
from jaxbind.io.decoders.contents import Decoded, Pyramid, Scene, Window
from jaxbind.io.files import about
from jaxbind.io.images import Channels
from jaxbind.io.surveys import Item

Pixels = Real[np.ndarray, "*d channels h w"]

# The most pixels that are read whole. A plane or a volume of this size takes about 1.5 GB.
LARGEST_PLANE, LARGEST_VOLUME, LARGEST_STACK = 2**25, 2**27, 2**29
_BAND = 2**23  # pixels that are read at once, where they are then reduced


class _File:
    """An item's pyramid. Another process gets the item alone, and opens the file to read."""

    def __init__(self, item: Item, pyramid: Pyramid | None = None):
        self.item, self._pyramid = item, pyramid

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, (self.item,)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Pyramid]:
        if self._pyramid:
            yield self._pyramid
            return
        with surveys.opened(self.item) as scenes:
            if (pyramid := scenes[self.item.number].pyramid()) is None:
                raise InputError(f"{self.item.scene}: was changed, and cannot be read in parts")
            yield pyramid


def binned(pixels: Pixels, factor: int) -> Pixels:
    """The mean of each square of `factor` pixels a side. The last ones may be smaller."""
    if factor == 1:
        return pixels
    widths = [(0, 0)] * (pixels.ndim - 2) + [(0, -size % factor) for size in pixels.shape[-2:]]
    full = np.pad(pixels, widths, mode="edge") if np.any(widths) else pixels
    rows = full.reshape(*full.shape[:-2], -1, factor, full.shape[-1]).sum(-2, np.float32)
    sums = functools.reduce(np.add, (rows[..., start::factor] for start in range(factor)))
    return sums / np.float32(factor**2)


@dataclass(frozen=True, eq=False)
class Slide:
    """A large image; or with an `index`, one plane or volume of a large stack.

    Attributes:
        shape: of one channel of the whole image, and so of the labels.
        header: all its channels, with their axes and calibration, and one pixel of each.
        levels: those of the file's pyramid, by how many times smaller they are.
        corner: the file's first pixel as it is stored, with P for each axis of a stack.
        channels: those that are segmented; None if it has only one.
    """

    file: _File
    shape: tuple[int, ...]
    header: Channels
    levels: dict[int, int]
    corner: Decoded
    channels: tuple[int, ...] | None = None
    index: tuple[int, ...] = ()

    def at(self, index: tuple[int, ...]) -> "Slide":
        return dataclasses.replace(self, index=index)

    def grid(self, step: int = 1) -> tuple[int, ...]:
        """The shape of its plane or volume, with `step` times fewer rows and columns."""
        *depth, height, width = self.shape[len(self.index) :]
        return *depth, -(-height // step), -(-width // step)

    @property
    def like(self) -> Channels:
        """The segmented channels in the image's shape, for writers. Its pixels take no memory."""

        def spread(image: Channels) -> Channels:
            shape = *self.shape[:-2], image.pixels.shape[-3], *self.shape[-2:]
            return dataclasses.replace(image, pixels=np.broadcast_to(image.pixels, shape))

        taken = images.take(self.header, self.channels or 0)
        return dataclasses.replace(spread(taken), whole=spread(self.header))

    def as_scene(self, pixels: Pixels) -> Scene:
        """Pixels from it as an image of their own, from which a reader can choose channels."""
        axes = "ZCYX"[-pixels.ndim :]
        if self.header.colour:
            pixels, axes = np.moveaxis(pixels, -3, -1), axes.replace("C", "") + "S"
        decoded = self.corner._replace(pixels=pixels, axes=axes, palette=None, white_is_zero=False)
        return dataclasses.replace(self.file.item.scene, read=lambda: decoded)

    def _from_level(self, pyramid: Pyramid, level: int, window: Window) -> Pixels:
        """A level whose size was rounded down lacks its last row or column; that is repeated."""
        *depth, rows, columns = window
        stack = iter([*(slice(at, at + 1) for at in self.index), *depth])
        stored = []
        for axis, size in zip(self.corner.axes, pyramid.shapes[level], strict=True):
            side = next(stack) if axis == "P" else {"Y": rows, "X": columns}.get(axis)
            stored.append(slice(min(side.start, size - 1), side.stop) if side else slice(None))
        decoded = pyramid.read(level, tuple(stored))._replace(axes=self.corner.axes)
        pixels = images.all_channels(decoded, "", 0, False)[0].pixels
        pixels = pixels.reshape(*(side.stop - side.start for side in depth), *pixels.shape[-3:])
        lacking = np.subtract([side.stop - side.start for side in window[-2:]], pixels.shape[-2:])
        if not lacking.any():
            return pixels
        widths = [(0, 0)] * (pixels.ndim - 2) + [(0, count) for count in lacking]
        return np.pad(pixels, widths, mode="edge")

    def read(self, window: Window, step: int = 1) -> Pixels:
        """All channels in a window of `grid(step)`, from the smallest level that can give it."""
        reduction = max(each for each in self.levels if step % each == 0)
        factor, (height, width) = step // reduction, self.grid(reduction)[-2:]
        *depth, rows, columns = window
        across = slice(factor * columns.start, min(factor * columns.stop, width))
        in_row = factor * math.prod(side.stop - side.start for side in (*depth, across))
        band = max(1, _BAND // in_row) if factor > 1 else rows.stop
        bands = []
        with self.file.opened() as pyramid:
            for top in range(rows.start, rows.stop, band):
                down = slice(factor * top, min(factor * min(top + band, rows.stop), height))
                pixels = self._from_level(pyramid, self.levels[reduction], (*depth, down, across))
                bands.append(binned(pixels, factor))
        return bands[0] if len(bands) == 1 else np.concatenate(bands, -2)

    def segmented(self, pixels: Pixels) -> Pixels:
        """Of all the channels that `read` gave."""
        return pixels[..., list(self.channels), :, :] if self.channels else pixels


def _levels(shapes: Sequence[tuple[int, ...]], axes: str) -> dict[int, int]:
    """Those that are a whole number of times smaller in height and width, and in nothing else."""
    levels, full, x = {}, np.array(shapes[0]), axes.index("X")
    in_plane = np.array([axis in "YX" for axis in axes])
    for level, shape in enumerate(shapes):
        ratio = max(1, full[x] / shape[x])
        for reduction in 2 ** round(math.log2(ratio)), round(ratio):
            expected = np.where(in_plane, full / reduction, full)
            if len(shape) == len(full) and (np.abs(expected - shape) < 1).all():
                levels.setdefault(reduction, level)
                break
    return levels


def _with_stack_marked(decoded: Decoded, stack_axes: int) -> str:
    """The axes, with P for those of the stack, and C for any others beside colour and plane."""
    axes, shape = decoded.axes, decoded.pixels.shape
    long = [i for i, axis in enumerate(axes) if shape[i] > 1 and axis not in "YX"]
    stack = sorted(long, key=lambda i: "CS".find(axes[i]))[:stack_axes]
    return "".join(
        "P" if i in stack else axis if axis in "YXS" else "C" for i, axis in enumerate(axes)
    )


def _first_pixel(pyramid: Pyramid, axes: str) -> Decoded:
    return pyramid.read(0, tuple(slice(None if axis in "CS" else 1) for axis in axes))


def is_slide(pyramid: Pyramid, volume: bool) -> bool:
    """Whether it is so large that it is better taken in blocks."""

    def size(axes: str) -> int:
        sizes = zip(pyramid.shapes[0], pyramid.axes, strict=False)
        return math.prod(length for length, axis in sizes if axis in axes)

    large_volume = volume and size("QZYX") > LARGEST_VOLUME
    return size("YX") > LARGEST_PLANE or large_volume or size("PQTZYX") > LARGEST_STACK


def open_slide(item: Item, pyramid: Pyramid, asked: int, stack: bool, axes: str | None) -> Slide:
    """With its axes as `images.read_channels` would take them. `asked` counts chosen channels."""
    shape, name = pyramid.shapes[0], str(item.scene)
    pyramid.check()
    first = _first_pixel(pyramid, pyramid.axes)
    blank = np.broadcast_to(np.uint8(0), shape)
    with about(name):
        stand_in = first._replace(pixels=blank, palette=None, white_is_zero=False)
        stand_in = images.with_known_axes(stand_in, axes, name)
        whole, _ = images.all_channels(stand_in, name, asked, stack)
    marked = _with_stack_marked(stand_in, len(whole.shape) - 2)
    corner = _first_pixel(pyramid, marked)._replace(axes=marked)
    pixel, _ = images.all_channels(corner, name, 0, False)
    header = dataclasses.replace(
        whole,
        pixels=pixel.pixels.reshape(*[1] * marked.count("P"), -1, 1, 1),
        channels=pixel.channels,
        names=pixel.names,
        colour=whole.colour or corner.palette is not None,
    )
    return Slide(_File(item, pyramid), whole.shape, header, _levels(pyramid.shapes, marked), corner)


def read_later(item: Item, asked: int, stack: bool, axes: str | None) -> Slide:
    """`open_slide`, of a file that is opened anew for each window."""
    file = _File(item)
    with file.opened() as pyramid:
        return dataclasses.replace(open_slide(item, pyramid, asked, stack, axes), file=file)
