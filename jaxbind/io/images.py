"""From a file or an array to the channels that are to be segmented."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io import choices
from jaxbind.io.axes import doubt_last_axis, with_axes
from jaxbind.io.choices import Choice, Learned
from jaxbind.io.decoders import decode
from jaxbind.io.decoders.contents import Decoded, Scene, from_array
from jaxbind.io.files import PathLike, about, note

MOST_CHANNELS = 3  # that are taken unasked
_MOST_UNNAMED_CHANNELS = 4


@dataclass(frozen=True, eq=False)
class Image:
    """One channel: a plane, or a stack of planes.

    Attributes:
        pixels: with the plane's axes last.
        axes: such as "YX" or "TZYX"; Q is a stack axis that is not known as time or depth.
        pixel_size: a pixel's height and width in µm, if the file gives them.
        channel: the one that was taken, if there were several.
        z_step: between planes in µm, if the file gives it.
        frame_interval: in seconds, if the file gives it.
    """

    pixels: Real[np.ndarray, "*stack h w"]
    axes: str = "YX"
    pixel_size: tuple[float, float] | None = None
    channel: int | None = None
    z_step: float | None = None
    frame_interval: float | None = None
    whole: "Channels | None" = dataclasses.field(default=None, repr=False)  # as in `Channels`


@dataclass(frozen=True, eq=False)
class Channels:
    """Several channels of a plane or a stack. What is not listed here is as in `Image`.

    Attributes:
        axes: those of one channel, and so of the labels.
        channels: which of the file's were taken; None if it has only one.
        names: the file's for them, or none.
        colour: whether the file holds them as red, green and blue.
        whole: all the channels that these were taken from, for the table of cells.
        times: in seconds from the first frame to each, if the file recorded them all.
        orientation: the TIFF or EXIF tag by which it was turned upright; 1 if it was not.
    """

    pixels: Real[np.ndarray, "*stack channels h w"]
    axes: str = "YX"
    pixel_size: tuple[float, float] | None = None
    channels: tuple[int, ...] | None = None
    z_step: float | None = None
    frame_interval: float | None = None
    names: tuple[str, ...] = ()
    colour: bool = False
    whole: "Channels | None" = dataclasses.field(default=None, repr=False)
    times: tuple[float, ...] = ()
    orientation: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one channel, and so of the labels."""
        return self.pixels[..., 0, :, :].shape


Source = PathLike | ArrayLike | Scene | Image | Channels


def load(
    source: PathLike | ArrayLike | Scene, name: str, scene: int | None = None
) -> tuple[Decoded, str]:
    """A file's or an array's contents, and what to call it in a message."""
    if isinstance(source, str | os.PathLike):
        return decode(Path(source), scene), str(source)
    if isinstance(source, Scene):
        return source.read(), str(source)
    with about(name):
        return from_array(np.asarray(source)), name


def arrange(decoded: Decoded, last: str) -> tuple[np.ndarray, str]:
    """Drop the axes of length one but Y and X, and put those named in `last` at the end."""
    pixels, axes = decoded.pixels, decoded.axes
    kept = [i for i, axis in enumerate(axes) if axis in "YX" or pixels.shape[i] > 1]
    pixels, axes = pixels.reshape([pixels.shape[i] for i in kept]), [axes[i] for i in kept]
    order = sorted(range(len(axes)), key=lambda i: last.find(axes[i]))
    return pixels.transpose(order), "".join(axes[i] for i in order)


def _intensities(decoded: Decoded) -> tuple[np.ndarray, str]:
    """Numbers that grow with the light, with the channels just before the plane."""
    if decoded.palette is not None:
        # What colour a transparent entry has is chance; it gives no light.
        shown = decoded.palette[:, :3] * np.all(decoded.palette[:, 3:], 1, keepdims=True)
        colours = shown.take(decoded.pixels, 0, mode="clip")
        decoded = decoded._replace(pixels=colours, axes=decoded.axes + "S")
    pixels, axes = arrange(decoded, "CSYX")
    native = np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
    pixels = pixels.astype(native, copy=False)
    if decoded.white_is_zero:
        pixels = -pixels if pixels.dtype.kind == "f" else ~pixels
    return pixels, axes


def all_channels(decoded: Decoded, name: str, asked: int, stack: bool) -> tuple[Channels, bool]:
    """Every channel, and whether they might be planes of a stack. `asked` counts those chosen."""
    pixels, axes = _intensities(decoded)
    unnamed = axes.endswith("QYX") and pixels.shape[-3] <= _MOST_UNNAMED_CHANNELS
    # Arrays saved with three or four planes are marked as colour, though nobody meant that.
    unnamed |= decoded.axes.endswith("SYX") and "S" in axes
    if unnamed:
        axes = axes[:-3] + ("Q" if stack else "C") + "YX"
    elif axes.endswith("QYX") and asked and not stack:
        axes = axes[:-3] + "CYX"
        note(
            name,
            f"its {pixels.shape[-3]} unnamed planes are taken for channels, and "
            f"{pixels.shape[-3] - asked} are left out; for all, pass --stack or drop --channel",
        )
    outer = axes[:-2].rstrip("CS")
    pixels = pixels.reshape(*pixels.shape[: len(outer)], -1, *pixels.shape[-2:])
    count = pixels.shape[-3]
    frames = pixels.shape[outer.index("T")] if "T" in outer else 0
    whole = Channels(
        pixels,
        outer.replace("P", "Q") + "YX",
        decoded.pixel_size,
        channels=tuple(range(count)) if count > 1 else None,
        z_step=decoded.z_step if {"Z", "Q"} & set(outer) else None,
        frame_interval=decoded.frame_interval if {"T", "Q"} & set(outer) else None,
        names=decoded.channel_names if len(decoded.channel_names) == count else (),
        colour=axes[len(outer) :] == "SYX",
        times=decoded.times if len(decoded.times) == frames else (),
        orientation=decoded.orientation,
    )
    return whole, unnamed


def _same(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    if tolerance:
        return bool(np.percentile(np.abs(first.astype(int) - second), 99) <= tolerance)
    return np.array_equal(first, second, equal_nan=True)


def _distinct(whole: Channels, decoded: Decoded) -> list[int]:
    """The channels that are neither flat, nor a copy of an earlier one, nor transparency."""
    if whole.channels is None:
        return [0]
    channels, tolerance = np.moveaxis(whole.pixels, -3, 0), decoded.noise
    # The last plane is transparency if the file says so, or if it is all or nothing.
    may_be_alpha = whole.colour and len(channels) in (2, 4)
    if may_be_alpha and (decoded.alpha or len(np.unique(channels[-1])) <= 2):
        channels = channels[:-1]
    found: list[int] = []
    for index, channel in enumerate(channels):
        low, high = (float(pick.reduce(channel, None)) for pick in (np.fmin, np.fmax))
        copy = any(_same(channel, channels[other], tolerance) for other in found)
        if high - low > tolerance and not copy:
            found.append(index)
    if tolerance and found:  # compression leaks a little of one colour into the others
        spread = [float(channels[index].std()) for index in found]
        return [index for index, own in zip(found, spread, strict=True) if own > 0.15 * max(spread)]
    return found or [0]


def channel_names(whole: Channels) -> tuple[str, ...]:
    return choices.naming(whole.pixels.shape[-3], whole.names, whole.colour)


def take(whole: Channels, choice: Choice | Learned) -> Channels:
    """Some of a file's channels, by number or name, in the order given."""
    count, indices = whole.pixels.shape[-3], choices.positions(choice, channel_names(whole))
    chosen = slice(indices[0], indices[0] + 1) if len(indices) == 1 else list(indices)
    return dataclasses.replace(
        whole,
        pixels=whole.pixels[..., chosen, :, :],
        channels=indices if count > 1 else None,
        names=tuple(whole.names[index] for index in indices if whole.names),
        whole=whole,
    )


def learned_from(picture: Channels) -> Learned | None:
    """How a model would remember these channels. It needs nothing for a file with only one."""
    return Learned(picture.channels, picture.names) if picture.channels else None


def _note_other_names(taken: Channels, learned: object, name: str) -> None:
    if not isinstance(learned, Learned) or not taken.channels:
        return
    if any(learned.names) and any(taken.names) and not learned.by_name(taken.names):
        note(name, f"took {learned_from(taken)}, where the model learned from {learned}")


def _take_sole(
    whole: Channels, decoded: Decoded, usual: Choice | Learned | None
) -> Channels | None:
    """The channel of the usual name, or the only one that shows anything, or the usual one."""
    if isinstance(usual, Learned) and usual.by_name(whole.names):
        return take(whole, usual)
    if len(distinct := _distinct(whole, decoded)) == 1:
        return take(whole, distinct)
    return None if usual is None else take(whole, usual)


def _as_image(one: Channels) -> Image:
    if one.pixels.shape[-3] > 1:
        raise InputError("the image has several channels, and one is needed; give --channel one")
    return Image(
        one.pixels[..., 0, :, :],
        one.axes,
        one.pixel_size,
        channel=one.channels[0] if one.channels else None,
        z_step=one.z_step,
        frame_interval=one.frame_interval,
        whole=one.whole,
    )


def as_channels(image: Image | Channels) -> Channels:
    """An `Image` as one channel."""
    if isinstance(image, Channels):
        return image
    whole = image.whole
    return Channels(
        image.pixels[..., None, :, :],
        image.axes,
        image.pixel_size,
        channels=None if image.channel is None else (image.channel,),
        z_step=image.z_step,
        frame_interval=image.frame_interval,
        names=whole.names[image.channel or 0 :][:1] if whole else (),
        whole=whole,
    )


def with_known_axes(decoded: Decoded, axes: str | None, name: str) -> Decoded:
    if axes is not None:
        return with_axes(decoded, axes, name)
    doubt_last_axis(decoded, name)
    return decoded


def read_image(
    source: Source,
    channel: Choice | None = None,
    *,
    default_channel: Choice | Learned | None = None,
    stack: bool = False,
    scene: int | None = None,
    axes: str | None = None,
) -> Image:
    """Read one channel of an image file or an array.

    Args:
        source: a path or an array.
        channel: a number from 0, or a name. Needed only where channels differ.
        default_channel: taken where channels differ and `channel` is not given.
        stack: an unnamed leading axis of up to four planes is time or depth, not channels.
        scene: of a file that holds several, counted from 0. By default they are a stack.
        axes: a letter of "TZCYX" for each of the array's axes, such as "YXC". Needed only where
            the file does not name them, or names them wrongly.

    Raises:
        InputError: if the file cannot be read, or is ambiguous.
    """
    if isinstance(source, Image):
        return source
    if isinstance(source, Channels):
        return _as_image(source)
    decoded, name = load(source, "the image", scene)
    with about(name):
        decoded = with_known_axes(decoded, axes, name)
        whole, unnamed = all_channels(decoded, name, int(channel is not None), stack)
        if channel is not None:
            return _as_image(take(whole, channel))
        if (taken := _take_sole(whole, decoded, default_channel)) is None:
            differing = choices.listed(channel_names(whole), _distinct(whole, decoded))
            also = ", or pass --stack if they are planes of a stack" if unnamed else ""
            raise InputError(
                f"has channels that differ: {differing}. Choose one with --channel{also}"
            )
        _note_other_names(taken, default_channel, name)
        return _as_image(taken)


def read_all_channels(source: Source, *, stack: bool = False, axes: str | None = None) -> Channels:
    """Read every channel, also those that are blank or alike. See `read_image`."""
    if isinstance(source, Image | Channels):
        return as_channels(source)
    decoded, name = load(source, "the image")
    with about(name):
        return all_channels(with_known_axes(decoded, axes, name), name, 0, stack)[0]


def _first_distinct(whole: Channels, decoded: Decoded, name: str) -> list[int]:
    distinct = _distinct(whole, decoded)
    chosen, others = distinct[:MOST_CHANNELS], distinct[MOST_CHANNELS:]
    if others:
        taken, left = (choices.listed(channel_names(whole), c) for c in (chosen, others))
        note(name, f"took the channels {taken}, and left out {left}; see --channel")
    return chosen


def read_channels(
    source: Source,
    channels: Choice | Learned | None = None,
    *,
    stack: bool = False,
    axes: str | None = None,
) -> Channels:
    """Read the `channels` given, or else the first three that differ. See `read_image`."""
    if isinstance(source, Image | Channels):
        return as_channels(source)
    asked = len(choices.as_tuple(channels) or ())
    decoded, name = load(source, "the image")
    with about(name):
        decoded = with_known_axes(decoded, axes, name)
        whole, _ = all_channels(decoded, name, asked, stack)
        taken = take(whole, _first_distinct(whole, decoded, name) if channels is None else channels)
        _note_other_names(taken, channels, name)
        return taken
