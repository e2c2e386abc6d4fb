"""Find where a slide shows something, and take its normalisation and diameter from there."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxbind.io.slides import Pixels, Slide
from jaxbind.tasks.cells import seams, tiling
from jaxbind.tasks.cells.diameter.estimate import typical_diameter
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.pipeline import Options, find_cells
from jaxbind.tasks.cells.preprocess.blanks import is_blank
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.repair import repair
from jaxbind.tasks.cells.preprocess.stretch import apparent_stretch
from jaxbind.tasks.cells.tiling import Window
from jaxbind.tasks.cluster import Map

_STEP = 8  # px that the survey averages, a side
# For a plane and for a volume: a patch's size in the survey's pixels, how many patches a side one
# task surveys, and how many the sample has.
_PATCH = {2: (128, 128), 3: (64, 64, 64)}
_SURVEYED = {2: (8, 8), 3: (1, 2, 2)}
_PATCHES = {2: 9, 3: 3}
_OCCUPIED = 0.25  # of the way from the emptiest patch's detail to the fullest one's
_VALUES = 100_000  # that tell where a channel's zero is


class Survey(NamedTuple):
    """Patches that cover a plane or a volume, in the pixels of `slide.grid(_STEP)`."""

    patches: list[Window]
    detail: Float[np.ndarray, "patches channels"]


def _detail(pixels: Pixels) -> Float[np.ndarray, " channels"]:
    """The mean step between neighbours. Unlike a variance, it is hardly moved by one edge."""
    channels = np.moveaxis(pixels, -3, 0).astype(np.float32)
    with np.errstate(invalid="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(channels)), posinf=0)
    return steps.reshape(len(channels), -1).sum(1) / channels[0].size


def _surveyed(slide: Slide, window: Window) -> Survey:
    pixels, corner = slide.read(window, _STEP), seams.bounds_of([window])[0, :, 0]
    patches = tiling.even_cover(tiling.shape_of(window), _PATCH[len(window)])
    detail = [_detail(pixels[*patch[:-2], :, *patch[-2:]]) for patch in patches]
    return Survey([tiling.moved(patch, corner) for patch in patches], np.array(detail))


def survey(slide: Slide, map: Map) -> Survey:
    grid = slide.grid(_STEP)
    windows = tiling.even_cover(grid, np.multiply(_PATCH[len(grid)], _SURVEYED[len(grid)]).tolist())
    patches, detail = zip(*map(functools.partial(_surveyed, slide), windows), strict=True)
    return Survey([patch for own in patches for patch in own], np.concatenate(detail))


def sample_of(slide: Slide, surveyed: Survey, channels: Sequence[int] | None) -> list[Pixels]:
    """Patches of one shape at full size, from sparse to full, where these channels show cells."""
    detail = (surveyed.detail if channels is None else surveyed.detail[:, list(channels)]).sum(1)
    order = np.argsort(detail, kind="stable")
    occupied = order[detail[order] >= detail.min() + _OCCUPIED * np.ptp(detail)]
    count = _PATCHES[len(slide.grid())]
    drawn = np.unique(occupied[(2 * np.arange(count) + 1) * len(occupied) // (2 * count)])
    bounds = seams.bounds_of([surveyed.patches[at] for at in drawn])
    bounds[:, -2:] = np.minimum(_STEP * bounds[:, -2:], np.array(slide.grid()[-2:])[:, None])
    starts, shape = bounds[..., 0], np.diff(bounds)[..., 0].min(0)
    return [slide.read(tiling.window_of(start, start + shape)) for start in starts]


class Statistics(NamedTuple):
    """What all blocks of a plane or a volume share, for one model.

    Attributes:
        zeros: each channel's value that becomes 0.
        spans: the difference that becomes 1; it is negative for a model that inverts.
        diameter: in pixels at full size.
        stretch: how much deeper than wide the cells of a volume are.
    """

    zeros: list[float]
    spans: list[float]
    diameter: float
    gain: float
    stretch: float


def _zero(raw: Real[np.ndarray, "*grid"], normalised: np.ndarray, span: float) -> float:
    """The extremes may be fill or saturation, which normalisation replaces."""
    step = math.ceil((raw.size / _VALUES) ** 0.5)
    raw, normalised = (each[..., ::step, ::step].astype(float) for each in (raw, normalised))
    raw, normalised = raw[np.isfinite(raw)], normalised[np.isfinite(raw)]
    if not raw.size:
        return 0.0
    zeros, inner = raw - span * normalised, (raw > raw.min()) & (raw < raw.max())
    return float(np.median(zeros[inner] if inner.any() else zeros))


def _diameter(model: CellModel, patch: Normalised) -> float:
    if model.adapts_diameter and len(patch.shape) == 2:
        return find_cells(patch, model, Options()).diameter or 0.0
    return typical_diameter(model, patch)


def estimate(
    model: CellModel, sample: Sequence[Pixels], diameter: float | None, z_step: float | None
) -> Statistics | None:
    """From patches of the model's channels, side by side. None if they hold nothing but noise."""
    pixels = np.concatenate(sample, -1)
    image = model.normalise(pixels, z_step)
    if image.blank:
        return None
    spans = [-span if model.inverted else span for span in image.spans]
    zeros = list(map(_zero, np.moveaxis(pixels, -3, 0), image.pixels, spans))
    if not diameter:
        patches = tiling.even_cover(image.shape, (*image.shape[:-1], sample[0].shape[-1]))
        diameter = float(np.median([_diameter(model, image.part(patch)) for patch in patches]))
    gain = model.segmenter(len(image.shape)).basis.gain_of(image, diameter)
    stretch = z_step and (model.volume_parts().stretch or apparent_stretch(image, diameter))
    return Statistics(zeros, list(map(float, spans)), diameter, float(gain), stretch or 1.0)


def normalise_block(pixels: Pixels, statistics: Statistics, z_step: float | None) -> Normalised:
    """Repair a block, and scale it as the sample was."""
    channels = np.moveaxis(pixels, -3, 0)
    scaled = np.zeros(channels.shape, np.float32)
    noises, blank = [], True
    for raw, out, zero, span in zip(channels, scaled, *statistics[:2], strict=True):
        own = []
        for depth in np.ndindex(raw.shape[:-2]):
            if span and np.fmin.reduce(raw[depth], None) < np.fmax.reduce(raw[depth], None):
                image, noise, _, offset, unit = repair(raw[depth], inverted=span < 0)
                out[depth] = image * np.float32(unit / span) + np.float32((offset - zero) / span)
                own.append(noise * abs(unit / span))
                blank = blank and is_blank(out[depth], own[-1])
        noises.append(float(np.median(own)) if own else 0.0)
    return Normalised(scaled, tuple(noises), blank, z_step=z_step or 1.0, gain=statistics.gain)
