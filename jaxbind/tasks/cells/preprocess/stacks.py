"""Read a stack as volumes: which axis is depth, and how far apart its planes are."""

import dataclasses
import warnings

from jaxbind.errors import InputError, InputWarning
from jaxbind.io.images import Channels

_STEPS = 0.1, 50  # px


def check_z_step(volume: bool, z_step: float | None) -> None:
    if z_step is not None and not volume:
        raise InputError("--z-step is for volumes; pass --3d too")
    if z_step is not None and not _STEPS[0] <= z_step <= _STEPS[1]:
        raise InputError(
            f"--z-step is the distance between planes in pixels, from {_STEPS[0]} to {_STEPS[1]}, "
            f"not {z_step:.4g}"
        )


def _depth_last(axes: str) -> str:
    """An unnamed axis is depth, and one before it time."""
    if len(axes) == 2:
        raise InputError(
            "is a single plane, and --3d needs a stack; if its 2 to 4 planes were taken for "
            "channels, pass --stack"
        )
    if "Z" in axes[:-3]:
        raise InputError(f"has the axes {axes}; for --3d, save it with depth just before Y and X")
    if axes[-3] == "T":
        raise InputError(
            f"has the axes {axes}, with time and no depth. If these are slices, say so in "
            "ImageJ's Image > Properties"
        )
    return ("T" if axes[:-3] == "Q" else axes[:-3]) + "ZYX"


def _stated_step(picture: Channels) -> float | None:
    if not (picture.z_step and picture.pixel_size):
        return None
    step = picture.z_step / (picture.pixel_size[0] * picture.pixel_size[1]) ** 0.5
    if not _STEPS[0] <= step <= _STEPS[1]:
        raise InputError(f"says that its planes are {step:.4g} pixels apart; give --z-step")
    return step


def as_volumes(
    picture: Channels, z_step: float | None, usual: float, name: object = "the image"
) -> tuple[Channels, float]:
    """The picture with a Z axis, and the pixels between its planes: as given, as the file has
    it, or else the `usual`."""
    picture = dataclasses.replace(picture, axes=_depth_last(picture.axes))
    if z_step is not None and picture.pixel_size:
        pixel = (picture.pixel_size[0] * picture.pixel_size[1]) ** 0.5
        picture = dataclasses.replace(picture, z_step=z_step * pixel)
    if step := z_step or _stated_step(picture):
        return picture, step
    text = f"{name}: its planes are assumed to be {usual:.3g} pixels apart; if not, give --z-step"
    warnings.warn(text, InputWarning, stacklevel=3)
    return picture, usual
