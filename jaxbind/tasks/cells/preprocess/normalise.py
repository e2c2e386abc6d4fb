"""Repair an image or a volume, and bring its brightness to the range that a basis expects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxbind.tasks.cells.preprocess.blanks import is_blank, is_jpeg_blank
from jaxbind.tasks.cells.preprocess.brightness import Range, from_background
from jaxbind.tasks.cells.preprocess.fill import live_box
from jaxbind.tasks.cells.preprocess.illumination import correct
from jaxbind.tasks.cells.preprocess.noise import pixel_noise
from jaxbind.tasks.cells.preprocess.repair import repair
from jaxbind.tasks.cells.tiling import WHOLE, Window

Normalisation = Callable[[Float[np.ndarray, "h w"]], Range]

_SAMPLED = 12  # planes of a volume that set its range
_SAMPLE_SIDE = 512
_BRIGHTEST = 1e4  # within the range of float16
_TYPICAL = 3  # planes of a volume that tell its cells' size and brightness


class Normalised(NamedTuple):
    """The channels of a plane or a volume, with what has been measured of them."""

    pixels: Float[np.ndarray, "channels *grid"]
    noise: tuple[float, ...]  # each channel's standard deviation
    blank: bool  # whether it holds nothing but noise
    live: Window = WHOLE  # beyond it is only constant fill
    spans: tuple[float, ...] = ()  # of each channel: the camera's counts that became 1
    z_step: float = 1.0  # px between a volume's planes
    gain: float | None = None  # the basis's, if a sample of a larger image has set it

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[1:]

    def part(self, window: Window) -> "Normalised":
        return self._replace(pixels=self.pixels[:, *window], live=WHOLE, spans=())

    def dimmed(self, factors: Sequence[float]) -> "Normalised":
        """With each channel's span so many times wider."""
        divisors = np.array(factors, np.float32).reshape(-1, *[1] * len(self.shape))
        return self._replace(
            pixels=self.pixels / divisors,
            noise=tuple(np.divide(self.noise, factors).tolist()),
            spans=tuple(np.multiply(self.spans, factors).tolist()),
        )

    def typical_planes(self) -> list["Normalised"]:
        """A plane itself; of a volume, planes with much light, from all depths that have it."""
        if len(self.shape) == 2:
            return [self]
        light = np.array([np.mean(np.abs(plane[::4, ::4]) > 0.3) for plane in self.pixels[0]])
        shares = np.cumsum(light**2 + 1e-12)
        depths = np.searchsorted(shares, (np.arange(_TYPICAL) + 0.5) / _TYPICAL * shares[-1])
        planes = (self.pixels[:, depth].astype(np.float32) for depth in np.unique(depths))
        return [Normalised(pixels, self.noise, blank=False) for pixels in planes]


def normalise_plane(
    channels: Real[np.ndarray, "*channels h w"],
    normalisation: Normalisation = from_background,
    inverted: bool = False,
) -> Normalised:
    """Repair each channel, correct its illumination, and scale it to its range."""
    images, noises, boxes, spans, blank = [], [], [], [], True
    for channel in channels.reshape(-1, *channels.shape[-2:]):
        image, noise, fill, _, unit = repair(channel, inverted)
        without_glare = correct(image, noise, fill)
        if without_glare is not image:  # the glare's edges counted as noise
            noise = pixel_noise(without_glare, fill)
        live = live_box(fill)
        zero, span = normalisation(without_glare[live])
        image -= zero
        image /= span or np.inf
        images.append(image)
        boxes.append(live)
        spans.append(abs(span * unit))
        noises.append(noise / (span or np.inf))
        blank = blank and (is_blank(image[live], noises[-1]) or is_jpeg_blank(channel))
    pixels = images[0][None] if len(images) == 1 else np.stack(images)  # a large one is not copied
    shared = all(box == boxes[0] for box in boxes)
    return Normalised(pixels, tuple(noises), blank, boxes[0] if shared else WHOLE, tuple(spans))


def _varies(plane: Real[np.ndarray, "h w"]) -> bool:
    """A constant plane is fill, as registration leaves it, or holds no light at all."""
    return bool(np.fmin.reduce(plane, None) < np.fmax.reduce(plane, None))


def _normalise_stack(
    planes: Real[np.ndarray, "d h w"], normalisation: Normalisation, inverted: bool, out: np.ndarray
) -> tuple[float, bool, float]:
    """Write one channel into `out`; return its noise, whether that is all, and its span."""
    step = -(-max(planes.shape[1:]) // _SAMPLE_SIDE)
    measured = [depth for depth, plane in enumerate(planes) if _varies(plane)]
    if not measured:
        return 0.0, True, 0.0
    sampled = np.unique(np.take(measured, np.arange(_SAMPLED) * len(measured) // _SAMPLED))
    repaired = {depth: repair(planes[depth], inverted) for depth in sampled}
    sign, offset = -1 if inverted else 1, repaired[sampled[0]].offset

    def alike(depth: int) -> tuple[np.ndarray, float]:
        """The plane and its noise in the camera's units, which all planes share."""
        each = repaired.get(depth) or repair(planes[depth], inverted)
        image = each.image * np.float32(abs(each.unit)) + np.float32(sign * (each.offset - offset))
        return image, each.noise * abs(each.unit)

    zero, span = normalisation(np.vstack([alike(depth)[0][::step, ::step] for depth in sampled]))
    noises, blank = [], True
    for depth in measured:
        image, noise = alike(depth)
        image, noise = (image - zero) / (span or np.inf), noise / (span or np.inf)
        out[depth] = image.clip(-_BRIGHTEST, _BRIGHTEST)
        blank = blank and is_blank(image, noise)
        noises.append(noise)
    return float(np.median(noises)), blank, span


def normalise_volume(
    planes: Real[np.ndarray, "d channels h w"],
    z_step: float,
    normalisation: Normalisation = from_background,
    inverted: bool = False,
) -> Normalised:
    """All planes share one range, so that an empty one stays dark."""
    channels = planes.swapaxes(0, 1)
    voxels = np.zeros(channels.shape, np.float16)
    pairs = zip(channels, voxels, strict=True)
    noises, blanks, spans = zip(
        *(_normalise_stack(stack, normalisation, inverted, out) for stack, out in pairs),
        strict=True,
    )
    return Normalised(voxels, noises, all(blanks), spans=spans, z_step=z_step)
