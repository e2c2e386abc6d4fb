"""From a file or an array to the one channel that is to be segmented."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io.decoders import Decoded, decode, from_array
from jaxbind.io.files import PathLike, about

_MOST_UNNAMED_CHANNELS = 4
_JPEG_NOISE = 8  # grey levels by which the colour planes of a grey JPEG can differ


@dataclass(frozen=True, eq=False)
class Image:
    """One channel: a plane, or a stack of planes.

    Attributes:
        pixels: with the plane's axes last.
        axes: such as "YX" or "TZYX"; Q is a stack axis whose meaning the file does not give.
        pixel_size: a pixel's height and width in µm, if the file gives them.
        channel: the one that was taken, if there were several.
    """

    pixels: Real[np.ndarray, "*stack h w"]
    axes: str = "YX"
    pixel_size: tuple[float, float] | None = None
    channel: int | None = None


Source = PathLike | ArrayLike | Image


def load(source: PathLike | ArrayLike, name: str) -> tuple[Decoded, str]:
    """A file's or an array's contents, and what to call it in a message."""
    if isinstance(source, str | os.PathLike):
        return decode(Path(source)), str(source)
    with about(name):
        return from_array(np.asarray(source)), name


def arrange(decoded: Decoded, last: str) -> tuple[np.ndarray, str]:
    """Drop the axes of length one but Y and X, and put those named in `last` at the end."""
    pixels, axes = decoded.pixels, decoded.axes
    kept = [i for i, axis in enumerate(axes) if axis in "YX" or pixels.shape[i] > 1]
    pixels, axes = pixels.reshape([pixels.shape[i] for i in kept]), [axes[i] for i in kept]
    order = sorted(range(len(axes)), key=lambda i: last.find(axes[i]))
    return pixels.transpose(order), "".join(axes[i] for i in order)


def _distinct(channels: np.ndarray, alpha: bool, tolerance: float) -> list[int]:
    """The channels that are neither flat, nor a copy of an earlier one, nor transparency."""
    found: list[int] = []
    for index, channel in enumerate(channels):
        low, high = (float(pick.reduce(channel, None)) for pick in (np.fmin, np.fmax))
        copy = any(
            np.percentile(np.abs(channel.astype(int) - channels[other]), 99) <= tolerance
            if tolerance
            else np.array_equal(channel, channels[other], equal_nan=True)
            for other in found
        )
        if high - low > tolerance and not copy and not (alpha and index == len(channels) - 1):
            found.append(index)
    if tolerance and found:  # JPEG leaks a little of one colour into the others
        spread = [float(channels[index].std()) for index in found]
        return [index for index, own in zip(found, spread, strict=True) if own > 0.15 * max(spread)]
    return found


def _choose(decoded: Decoded, channel: int | None, usual: int | None, stack: bool) -> Image:
    if decoded.palette is not None:
        colours = decoded.palette.take(decoded.pixels, 0, mode="clip")
        decoded = decoded._replace(pixels=colours, axes=decoded.axes + "S")
    pixels, axes = arrange(decoded, "CSYX")
    pixels = pixels.astype(
        np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("="), copy=False
    )
    if decoded.white_is_zero:
        pixels = -pixels if pixels.dtype.kind == "f" else ~pixels
    unnamed = axes.endswith("QYX") and pixels.shape[-3] <= _MOST_UNNAMED_CHANNELS
    # Arrays saved with three or four planes are marked as colour, though nobody meant that.
    unnamed |= decoded.axes.endswith("SYX") and "S" in axes
    if unnamed:
        axes = axes[:-3] + ("Q" if stack else "C") + "YX"
    elif axes.endswith("QYX") and channel is not None and not stack:
        axes = axes[:-3] + "CYX"
    outer = axes[:-2].rstrip("CS")
    channels = np.moveaxis(
        pixels.reshape(*pixels.shape[: len(outer)], -1, *pixels.shape[-2:]), -3, 0
    )
    count = len(channels)
    if channel is None and count > 1:
        # The last plane is transparency if the file says so, or if it is all or nothing.
        alpha = axes[len(outer) :] == "SYX" and count in (2, 4)
        alpha = alpha and (decoded.alpha or len(np.unique(channels[-1])) <= 2)
        distinct = _distinct(channels, alpha, _JPEG_NOISE * decoded.lossy) or [0]
        if len(distinct) > 1 and usual is None:
            names = decoded.channel_names if len(decoded.channel_names) == count else [""] * count
            if axes[len(outer) :] == "SYX" and count >= 3:
                names = ["red", "green", "blue", *[""] * count]
            listed = ", ".join(f"{i} ({names[i]})" if names[i] else str(i) for i in distinct)
            also = ", or pass --stack if they are planes of a stack" if unnamed else ""
            raise InputError(f"has channels that differ: {listed}. Choose one with --channel{also}")
        channel = distinct[0] if len(distinct) == 1 else usual
    if channel is not None and not 0 <= channel < count:
        has = "only channel 0" if count == 1 else f"channels 0 to {count - 1}"
        raise InputError(f"has {has}, not {channel}; set --channel, which counts from 0")
    return Image(
        channels[channel or 0], outer + "YX", decoded.pixel_size, channel if count > 1 else None
    )


def read_image(
    source: Source,
    channel: int | None = None,
    *,
    default_channel: int | None = None,
    stack: bool = False,
) -> Image:
    """Read one channel of a TIFF, PNG, JPEG or .npy file, or of an array.

    Args:
        source: a path or an array.
        channel: counted from 0. Needed only where channels differ.
        default_channel: taken where channels differ and `channel` is not given.
        stack: an unnamed leading axis of up to four planes is time or depth, not channels.

    Raises:
        InputError: if the file cannot be read, or is ambiguous.
    """
    if isinstance(source, Image):
        return source
    decoded, name = load(source, "the image")
    with about(name):
        return _choose(decoded, channel, default_channel, stack)
