"""Find where a slide shows something, and take its normalisation and diameter from there."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Real
from numpy.typing import ArrayLike

from jaxbind.io.slides import Pixels, Slide
from jaxbind.tasks.cells import seams, tiling
from jaxbind.tasks.cells.diameter import voting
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
_VALUES = 100_000  # that tell where a channel's zero is


class _Sampling(NamedTuple):
    patch: tuple[int, ...]  # its shape, in the survey's pixels
    surveyed: tuple[int, ...]  # patches along each axis that one task reads
    drawn: int  # patches in the sample
    field: tuple[int, ...]  # the shape, at full size, in which the diameter is estimated
    tried: int  # patches around which that field is looked for


_SAMPLING = {  # of a plane, and of a volume
    2: _Sampling((96, 96), (8, 8), 16, (voting.FIELD, voting.FIELD), 6),
    3: _Sampling((64, 64, 64), (1, 2, 2), 3, (64, 512, 512), 1),
}


class Survey(NamedTuple):
    """Patches that cover a plane or a volume, by their first pixels at full size."""

    starts: Integer[np.ndarray, "patches axes"]
    detail: Float[np.ndarray, "patches channels"]

    def by_detail(self, channels: Sequence[int] | None) -> Integer[np.ndarray, "patches axes"]:
        """From the emptiest patch to the fullest, in these channels or in all."""
        detail = self.detail[:, list(channels)] if channels else self.detail
        return self.starts[np.argsort(detail.sum(1), kind="stable")]


def _detail(pixels: Pixels) -> Float[np.ndarray, " channels"]:
    """The mean step between neighbours. Unlike a variance, it is hardly moved by one edge."""
    channels = np.moveaxis(pixels, -3, 0).astype(np.float32)
    with np.errstate(invalid="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(channels)), posinf=0)
    return steps.reshape(len(channels), -1).sum(1) / channels[0].size


def _at_full_size(place: ArrayLike) -> Integer[np.ndarray, "*places axes"]:
    place = np.array(place)
    place[..., -2:] *= _STEP
    return place


def _surveyed(slide: Slide, window: Window) -> Survey:
    pixels, corner = slide.read(window, _STEP), seams.bounds_of([window])[0, :, 0]
    tiles = tiling.cover(tiling.shape_of(window), _SAMPLING[len(window)].patch, 0)
    patches = [tile.window for tile in tiles]
    detail = [_detail(pixels[*patch[:-2], :, *patch[-2:]]) for patch in patches]
    return Survey(_at_full_size(corner + seams.bounds_of(patches)[..., 0]), np.array(detail))


def survey(slide: Slide, map: Map) -> Survey:
    sampling = _SAMPLING[len(slide.grid())]
    sides = np.multiply(sampling.patch, sampling.surveyed).tolist()
    windows = [tile.window for tile in tiling.cover(slide.grid(_STEP), sides, 0)]
    parts = map(functools.partial(_surveyed, slide), windows)
    return Survey(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def sample_of(slide: Slide, surveyed: Survey, channels: Sequence[int] | None) -> Pixels:
    """Patches of all channels side by side, drawn evenly from the emptiest to the fullest. They
    stand for the whole image, and show cells even if it has very few."""
    grid, sampling = np.array(slide.grid()), _SAMPLING[len(slide.grid())]
    starts, shape = surveyed.by_detail(channels), np.minimum(_at_full_size(sampling.patch), grid)
    drawn = np.unique(np.linspace(len(starts) - 1, 0, sampling.drawn).round().astype(int))
    starts = np.minimum(starts[drawn], grid - shape)
    return np.concatenate([slide.read(tiling.window_of(at, at + shape)) for at in starts], -1)


def _full_fields(slide: Slide, surveyed: Survey, channels: Sequence[int]) -> Iterator[Pixels]:
    """Among them is most likely the one from which the whole image would get its diameter."""
    grid, sampling = slide.grid(), _SAMPLING[len(slide.grid())]
    fullest = surveyed.by_detail(channels)[-sampling.tried :]
    for start in np.unique(fullest - fullest % sampling.field, axis=0):
        window = tiling.window_of(start, np.minimum(start + sampling.field, grid))
        yield slide.read(window)[..., list(channels), :, :]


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


def _diameter(model: CellModel, field: Normalised) -> float:
    is_adapted = model.adapts_diameter and len(field.shape) == 2
    adapted = find_cells(field, model, Options()).diameter if is_adapted else None
    return adapted or typical_diameter(model, field)


def estimate(
    slide: Slide,
    surveyed: Survey,
    z_step: float | None,
    model: CellModel,
    channels: Sequence[int],
    diameter: float | None = None,
) -> Statistics | None:
    """For a model that reads these channels. None if they hold nothing but noise."""
    pixels = sample_of(slide, surveyed, channels)[..., list(channels), :, :]
    image = model.normalise(pixels, z_step)
    if image.blank:
        return None
    spans = [float(-span if model.inverted else span) for span in image.spans]
    zeros = list(map(_zero, np.moveaxis(pixels, -3, 0), image.pixels, spans))
    fields = (
        normalise_block(x, zeros, spans, z_step) for x in _full_fields(slide, surveyed, channels)
    )
    field = max(fields, key=lambda each: voting.fullness(each.pixels))
    diameter = diameter or _diameter(model, field)
    gain = model.segmenter(len(image.shape)).basis.gain_of(image, diameter)
    stretch = z_step and (model.volume_parts().stretch or apparent_stretch(field, diameter))
    return Statistics(zeros, spans, float(diameter), float(gain), stretch or 1.0)


def normalise_block(
    pixels: Pixels, zeros: Sequence[float], spans: Sequence[float], z_step: float | None
) -> Normalised:
    """Repair a block, and scale it as the sample was."""
    channels = np.moveaxis(pixels, -3, 0)
    scaled = np.zeros(channels.shape, np.float32)
    noises, blank = [], True
    for raw, out, zero, span in zip(channels, scaled, zeros, spans, strict=True):
        own = []
        for depth in np.ndindex(raw.shape[:-2]):
            if span and np.fmin.reduce(raw[depth], None) < np.fmax.reduce(raw[depth], None):
                image, noise, _, offset, unit = repair(raw[depth], inverted=span < 0)
                out[depth] = image * np.float32(unit / span) + np.float32((offset - zero) / span)
                own.append(noise * abs(unit / span))
                blank = blank and is_blank(out[depth], own[-1])
        noises.append(float(np.median(own)) if own else 0.0)
    return Normalised(scaled, tuple(noises), blank, z_step=z_step or 1.0)
