"""From a file or an array to a picture in colour."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io import choices
from jaxbind.io.choices import Choice
from jaxbind.io.decoders.contents import Decoded, Scene
from jaxbind.io.files import PathLike, about
from jaxbind.io.images import arrange, load


def _unit_range(pixels: np.ndarray) -> np.ndarray:
    """Bytes, and floats from 0 to 1, keep their meaning. Anything else is stretched."""
    if pixels.dtype == np.uint8:
        return pixels / np.float32(255)
    pixels = pixels.astype(float)
    finite = pixels[np.isfinite(pixels)]
    if finite.size == 0:
        raise InputError("holds nothing but NaN")
    pixels[~np.isfinite(pixels)] = np.median(finite)
    low, high = np.percentile(finite, [0.01, 99.99])
    if low == high:
        low, high = finite.min(), finite.max()
    if not (0 <= low <= high <= 1 and high - low > 0.05):
        pixels = (pixels - low) / (high - low or 1)
    return np.clip(pixels, 0, 1).astype(np.float32)


def _chosen(channel: Choice, decoded: Decoded, count: int, axes: str) -> list[int]:
    names = choices.naming(count, decoded.channel_names, colour=axes == "YXS")
    if len(chosen := choices.positions(channel, names)) > 3:
        raise InputError("a picture has three colours; give --channel at most three")
    return list(chosen)


def read_picture(
    source: PathLike | ArrayLike | Scene, channel: Choice | None = None
) -> Float[np.ndarray, "h w 3"]:
    """Read one plane as RGB from 0 to 1. Grey is repeated, and transparency shows a plain ground.

    Two or three channels are taken as colours; `channel` chooses them, by number or name.

    Raises:
        InputError: if the file cannot be read, is a stack, or has more channels than that.
    """
    decoded, name = load(source, "the image")
    if decoded.palette is not None:
        colours = decoded.palette.take(decoded.pixels, 0, mode="clip")
        decoded = decoded._replace(pixels=colours, axes=decoded.axes + "S")
    pixels, axes = arrange(decoded, "YXQCS")
    pixels = pixels.reshape(*pixels.shape, 1) if axes == "YX" else pixels
    with about(name):
        if axes not in ("YX", "YXS", "YXC", "YXQ") or axes == "YXQ" and pixels.shape[2] > 4:
            raise InputError(f"is a stack of shape {decoded.pixels.shape}; save one plane of it")
        count, opacity = pixels.shape[2], None
        if channel is not None:
            pixels = pixels[..., _chosen(channel, decoded, count, axes)]
        elif axes == "YXS" and (count == 4 or decoded.alpha):
            alpha, pixels = pixels[..., -1:], pixels[..., :-1]
            opacity = np.nan_to_num(alpha / np.nanmax(alpha)) if np.nanmax(alpha) > 0 else None
        elif count > 3:
            raise InputError(f"has {count} channels; choose one with --channel")
        rgb = _unit_range(pixels)
    if decoded.white_is_zero:
        rgb = 1 - rgb
    if opacity is not None:
        dark = (rgb * opacity).mean() < 0.5 * opacity.mean()
        rgb = (rgb * opacity + dark * (1 - opacity)).astype(np.float32)
    return rgb[..., [0, 1, 0] if rgb.shape[2] == 2 else np.arange(3) % rgb.shape[2]]
