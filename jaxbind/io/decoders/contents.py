"""What every decoder gives, and the units that it converts to."""

import importlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.files import check_size

JPEG_NOISE = 8  # grey levels by which the colour planes of a grey JPEG can differ
_MICRONS = {"å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3, "mm": 1e3}
_MICRONS |= dict.fromkeys(["µm", "μm", "um", "\\u00b5m", "micron", "micrometer"], 1.0)
_MICRONS |= {"millimeter": 1e3, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6}
_MICRONS |= {"pm": 1e-6, "picometer": 1e-6} | dict.fromkeys(["in", "inch", "inches"], 25400.0)
_SECONDS = dict.fromkeys(["µs", "μs", "us", "microsecond"], 1e-6)
_SECONDS |= dict.fromkeys(["ms", "msec", "millisecond"], 1e-3)
_SECONDS |= dict.fromkeys(["s", "sec", "second"], 1.0) | {"min": 60.0, "minute": 60.0}
_SECONDS |= dict.fromkeys(["h", "hr", "hour"], 3600.0) | {"d": 86400.0, "day": 86400.0}


class Decoded(NamedTuple):
    """Pixels with a letter for each axis.

    The letters are Y, X, T, Z, C (channel), S (colour), P (anything else that is known to be no
    channel, such as a position) and Q (unknown).
    """

    pixels: np.ndarray
    axes: str
    pixel_size: tuple[float, float] | None = None  # µm, down and right
    z_step: float | None = None  # µm
    frame_interval: float | None = None  # seconds
    channel_names: tuple[str, ...] = ()
    palette: np.ndarray | None = None  # if the pixels are indices: RGB or RGBA, one a row
    white_is_zero: bool = False
    alpha: bool = False  # whether the last of S is transparency
    noise: int = 0  # grey levels by which compression or conversion may have changed the colours
    times: tuple[float, ...] = ()  # seconds from the first frame to each, if they were recorded
    orientation: int = 1  # the tag by which `upright` turned it


Window = tuple[slice, ...]


class Pyramid(NamedTuple):
    """A scene that can be read a part at a time, at each resolution that its file holds.

    Attributes:
        shapes: of each level, the full size first.
        axes: as in `Decoded`.
        read: gives a window of a level, with all its axes and the full size's calibration.
        check: refuses a file that cannot hold what it claims. It is too slow for every `read`.
    """

    shapes: Sequence[tuple[int, ...]]
    axes: str
    read: Callable[[int, Window], Decoded]
    check: Callable[[], None]


def no_pyramid() -> Pyramid | None:
    """For a scene that can only be read whole."""
    return None


@dataclass(frozen=True)
class Scene:
    """One image of a file that may hold several: a position, a well's field, a series.

    Attributes:
        path: the file that it is named after; of a series over several files, the first.
        read: gives its pixels, while the file is open.
        name: from `telling`, so empty unless `path` has several.
        files: all that hold its pixels, if that is not just `path`.
        others: the files of those scenes of its acquisition that were not opened with it.
        pyramid: gives the way to read it in parts, while the file is open.
    """

    path: Path
    read: Callable[[], Decoded]
    name: str = ""
    files: tuple[Path, ...] = ()
    others: frozenset[Path] = frozenset()
    pyramid: Callable[[], Pyramid | None] = no_pyramid

    def __str__(self) -> str:
        return f"{self.path} ({self.name})" if self.name else str(self.path)


def telling(names: Sequence[str]) -> list[str]:
    """Names that tell the scenes of one file apart. A lone scene needs none."""
    if len(names) == 1:
        return [""]
    counts = Counter(names)
    return [name if name and counts[name] == 1 else f"scene{i}" for i, name in enumerate(names)]


def _converted(value: Any, unit: Any, factors: dict[str, float]) -> float | None:
    """None for what is missing, no number or in an unknown unit: such a file still has pixels."""
    unit = str(unit).strip().lower().replace("metre", "meter")
    factor = factors.get(unit) or factors.get(unit.removesuffix("s"), 0)
    try:
        amount = abs(float(value)) * factor
    except (TypeError, ValueError, OverflowError):
        return None
    return amount if 0 < amount < math.inf else None


def microns(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _MICRONS)


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def _interval(times: Sequence[float]) -> float | None:
    """A rare pause is left out. Frames that were taken at several rates have no interval."""
    gaps = np.diff(times)
    usual = np.quantile(gaps, 0.5, method="lower")
    regular = gaps[np.abs(gaps - usual) <= usual / 2]
    return seconds(regular.mean(), "s") if len(regular) >= 0.75 * len(gaps) else None


def timing(times: Sequence[float], planned: float | None) -> dict[str, Any]:
    """Fields of `Decoded`, from the frames' own times in seconds.

    A microscope often takes longer than was planned, so the plan counts only where the times are
    missing, or all 0.
    """
    if len(times) < 2 or not np.isfinite(times).all() or times[-1] <= times[0]:
        return {"frame_interval": planned}
    return {"frame_interval": _interval(times), "times": tuple(t - times[0] for t in times)}


def both(down: float | None, right: float | None) -> tuple[float, float] | None:
    return (down, right) if down and right else None


def check_is_image(axes: str, dtype: Any) -> None:
    if np.dtype(dtype).kind not in "biuf":
        raise InputError(f"holds values of type {np.dtype(dtype)}, not real numbers")
    if "Y" not in axes or "X" not in axes:
        raise InputError(f"has the axes {axes}, with no image plane")


def check_claim(shape: Sequence[int], axes: str, dtype: Any) -> None:
    """Refuse by a header what is no image or is too large, before any memory is taken."""
    check_is_image(axes, dtype)
    plane = [int(shape[axes.index(axis)]) for axis in "YX"]
    check_size(plane, math.prod(map(int, shape)) * np.dtype(dtype).itemsize)


def guess_axes(shape: Sequence[int]) -> str:
    """An array says nothing of its axes: the last two are the plane, unless the last is short."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"has shape {tuple(shape)}; an image needs a height and a width")
    last = len(shape) > 2 and shape[-1] <= 4 < min(shape[-3:-1])
    return ("YXS" if last else "YX").rjust(len(shape), "Q")


def from_array(array: np.ndarray) -> Decoded:
    if array.dtype.kind not in "biuf":
        raise InputError(f"holds values of type {array.dtype}, not real numbers")
    return Decoded(array, guess_axes(array.shape))


def upright(decoded: Decoded, orientation: int) -> Decoded:
    """Turn and mirror the plane as an orientation tag of TIFF or EXIF says."""
    pixels, size = decoded.pixels, decoded.pixel_size
    y, x = decoded.axes.index("Y"), decoded.axes.index("X")
    if orientation in (5, 6, 7, 8):
        pixels, size = pixels.swapaxes(y, x), size and (size[1], size[0])
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, x)
    if orientation in (3, 4, 7, 8):
        pixels = np.flip(pixels, y)
    turned = orientation if orientation in range(1, 9) else 1
    return decoded._replace(pixels=pixels, pixel_size=size, orientation=turned)


def library(name: str, kind: str) -> Any:
    """The library that reads a kind of file, imported only when such a file turns up."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{kind} files need another library: pip install {name}") from error
