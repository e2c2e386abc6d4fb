"""From an image and its labels to a table with a row for each cell."""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxbind.analysis import geometry, quality, relate
from jaxbind.analysis.background import background
from jaxbind.analysis.geometry import Columns
from jaxbind.analysis.intensity import Regions
from jaxbind.errors import InputError
from jaxbind.io.images import Channels
from jaxbind.io.results import whole_numbers

Labels = Integer[np.ndarray, "*stack h w"]

_AXIS_NAMES = {"T": "time", "Z": "depth"}
_WIDEST_RING = 1000  # px


@dataclass(frozen=True)
class Options:
    """How cells are measured, and which are kept. See `jaxbind.measure`."""

    ring: float | None = None
    pixel_size: float | None = None
    min_area: float | None = None
    max_area: float | None = None
    exclude_edge: bool = False

    def __post_init__(self):
        if self.ring is not None and not 1 <= self.ring <= _WIDEST_RING:
            raise InputError(f"--ring is in pixels, from 1 to {_WIDEST_RING}, not {self.ring:g}")
        if self.pixel_size is not None and not 1e-6 <= self.pixel_size <= 1e6:
            raise InputError(f"--pixel-size is a pixel's side in µm, not {self.pixel_size:g}")
        for flag, area in ("--min-area", self.min_area), ("--max-area", self.max_area):
            if area is not None and not 0 <= area < math.inf:
                raise InputError(f"{flag} is a number of pixels, not {area:g}")
        if self.max_area is not None and (self.min_area or 0) > self.max_area:
            raise InputError("--min-area is above --max-area, so no cell would be kept")

    def calibrated(self, image: Channels) -> Channels:
        """The image with the given pixel size in place of its own."""
        if self.pixel_size is None:
            return image
        return dataclasses.replace(image, pixel_size=(self.pixel_size, self.pixel_size))

    def keeps(self, areas: np.ndarray, touches_edge: np.ndarray) -> Bool[np.ndarray, " cells"]:
        most = math.inf if self.max_area is None else self.max_area
        fits = (areas >= (self.min_area or 0)) & (areas <= most)
        return fits & ~(self.exclude_edge & (touches_edge > 0))


class Measured(NamedTuple):
    """An image's cells, without those that were excluded.

    Attributes:
        table: a row for each cell.
        frames: a row for each plane or volume, with its count.
        labels: of the cells.
        nuclei: under their cells' numbers, if they were given.
        rings: likewise, if the labels are nuclei and a ring around each is its cytoplasm.
        excluded: how many cells the options left out.
        quality: of the field, with those cells.
    """

    table: Columns
    frames: Columns
    labels: Labels
    nuclei: Labels | None
    rings: Labels | None
    excluded: int
    quality: quality.Quality


class _Parts(NamedTuple):
    """One plane or volume, with its cells counted from 1.

    Attributes:
        numbers: those that the cells had.
        outside: what is known to be no cell and no nucleus.
        nuclei: the cells themselves, if a ring around them is their cytoplasm.
    """

    numbers: Integer[np.ndarray, " cells"]
    cells: Labels
    outside: Bool[np.ndarray, "*d h w"]
    nuclei: Labels | None = None
    cytoplasm: Labels | None = None
    nucleus_counts: Integer[np.ndarray, " cells"] | None = None

    @property
    def only_nuclei(self) -> bool:
        return self.nuclei is self.cells


def _parts(labels: Labels, nuclei: Labels | None, ring: float | None, z_step: float) -> _Parts:
    (numbers, cells), outside = relate.consecutive(labels), labels == 0
    spacing = (z_step, 1, 1)[-labels.ndim :]
    if nuclei is None and ring is None:
        return _Parts(numbers, cells, outside)
    if nuclei is None:
        return _Parts(numbers, cells, outside, cells, relate.rings(cells, ring or 0, spacing))
    own, counts = relate.assign_nuclei(cells, nuclei)
    no_nucleus = nuclei <= 0
    cytoplasm = cells * no_nucleus
    if ring is not None:
        cytoplasm *= relate.rings(own, ring, spacing) == cells
    return _Parts(numbers, cells, outside & no_nucleus, own, cytoplasm, counts)


def _all_channels(image: Channels) -> Channels:
    """An image whose pixels were replaced by a crop no longer fits the file's other channels."""
    return image.whole if image.whole and image.whole.shape == image.shape else image


def _titled_channels(image: Channels, index: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Every channel of one plane or volume, by what its columns end in: `c0`, `c1_GFP`."""
    whole = _all_channels(image)
    channels = np.moveaxis(whole.pixels[index], -3, 0)
    numbers, names = whole.channels or range(len(channels)), whole.names or [""] * len(channels)
    return {
        "_".join([f"c{number}", *re.findall(r"[^\W_]+", name)]): channel
        for number, name, channel in zip(numbers, names, channels, strict=True)
    }


def _ratio(nucleus: np.ndarray, cytoplasm: np.ndarray, level: float) -> np.ndarray:
    """NaN where the cytoplasm is no brighter than the background."""
    return (nucleus - level) / np.where(cytoplasm > level, cytoplasm - level, np.nan)


class _Compartments(NamedTuple):
    """The cells' nuclei and cytoplasm; and the core of each, which blur does not mix."""

    nucleus: Regions
    cytoplasm: Regions
    nucleus_core: Regions
    cytoplasm_core: Regions

    @classmethod
    def of(cls, parts: _Parts) -> "_Compartments | None":
        nuclei, cytoplasm = parts.nuclei, parts.cytoplasm
        if nuclei is None or cytoplasm is None:
            return None
        # Around bare nuclei the cytoplasm goes on beyond the ring; a whole cell's ends with it.
        around = nuclei == 0 if parts.only_nuclei else (nuclei == 0) & (parts.cells > 0)
        cores = nuclei * relate.interior(nuclei > 0), cytoplasm * relate.interior(around)
        return cls(*(Regions.of(each, len(parts.numbers)) for each in (nuclei, cytoplasm, *cores)))

    def columns(self, channel: np.ndarray, level: float) -> Columns:
        """For one channel, whose background is at this level."""
        nucleus, cytoplasm, *cores = (regions.intensity(channel) for regions in self)
        columns = {f"nucleus_{kind}": each for kind, each in nucleus._asdict().items()}
        columns |= {f"cytoplasm_{kind}": each for kind, each in cytoplasm._asdict().items()}
        columns["nc_ratio"] = _ratio(nucleus.mean, cytoplasm.mean, level)
        columns["nc_core_ratio"] = _ratio(cores[0].median, cores[1].median, level)
        return columns


def _columns(image: Channels, index: tuple[int, ...], parts: _Parts) -> tuple[Columns, Columns]:
    """The columns of one plane or volume: those that every release has, and the later ones."""
    count, volume = len(parts.numbers), parts.cells.ndim == 3
    cells, compartments = Regions.of(parts.cells, count), _Compartments.of(parts)
    first, rest = (geometry.in_volume if volume else geometry.in_plane)(parts.cells, image)
    columns = first | {"mean_intensity": cells.mean(image.pixels[index][..., 0, :, :])} | rest
    later = {} if parts.nucleus_counts is None else {"nuclei": parts.nucleus_counts}
    if compartments:
        size = "volume_px" if volume else "area_px"
        later[f"nucleus_{size}"] = compartments.nucleus.areas
        later[f"cytoplasm_{size}"] = compartments.cytoplasm.areas
    for title, channel in _titled_channels(image, index).items():
        whole, level = (
            cells.intensity(channel),
            background(channel, parts.outside, parts.only_nuclei),
        )
        columns |= {f"mean_{title}": whole.mean, f"total_{title}": whole.total}
        own = {"background": np.full(count, level), "median": whole.median}
        own |= compartments.columns(channel, level) if compartments else {}
        later |= {f"{name}_{title}": values for name, values in own.items()}
    return columns, later


def _position(image: Channels, index: tuple[int, ...]) -> tuple[dict[str, int], dict[str, float]]:
    """A plane's or a volume's place in its stack, and its time in seconds if that is known."""
    axes = image.axes[: len(index)]
    place = {_AXIS_NAMES.get(axis, f"axis{i}"): index[i] for i, axis in enumerate(axes)}
    if "T" not in axes or not (image.times or image.frame_interval):
        return place, {}
    frame = place["time"]
    return place, {
        "time_s": image.times[frame] if image.times else frame * (image.frame_interval or 0)
    }


def _checked(name: str, labels: np.ndarray, image: Channels, volume: bool) -> Labels:
    if labels.shape != image.shape:
        own, other = (" x ".join(map(str, shape)) for shape in (labels.shape, image.shape))
        raise InputError(f"the {name} are {own} pixels, but the image is {other}")
    if volume and labels.ndim < 3:
        raise InputError("is a single plane, and --3d needs a stack")
    return whole_numbers(labels, name)


def depth_step(image: Channels) -> float:
    """Between the planes, in pixels; 1 if the image does not say."""
    if not (image.z_step and image.pixel_size):
        return 1.0
    return image.z_step / math.sqrt(math.prod(image.pixel_size))


def concatenated(tables: list[Columns]) -> Columns:
    return {title: np.concatenate([table[title] for table in tables]) for title in tables[0]}


def _assess(
    image: Channels, index: tuple[int, ...], cells: Labels, areas: np.ndarray
) -> quality.Quality:
    """Of a volume, by its fullest plane."""
    if cells.ndim == 3:
        depth = int(np.argmax([np.count_nonzero(plane) for plane in cells]))
        index, cells = (*index, depth), cells[depth]
    return quality.assess(image.pixels[index][0], _all_channels(image).pixels[index], cells, areas)


def _rows(columns: dict[str, Any], kept: Bool[np.ndarray, " rows"]) -> Columns:
    """A single value fills its column."""
    return {title: np.broadcast_to(each, kept.shape)[kept] for title, each in columns.items()}


def measure_cells(
    image: Channels,
    labels: Labels,
    options: Options,
    *,
    nuclei: Labels | None = None,
    scores: Float[np.ndarray, "*outer largest"] | None = None,
    volume: bool = False,
    z_step: float | None = None,
    renumber: bool = False,
) -> Measured:
    """Measure every cell, and then leave out those that the options exclude: so these never count
    as background, or as a part of their neighbours' rings.

    Args:
        scores: `scores[..., k - 1]` is that of cell k in its plane or volume.
        volume: a number is one cell through all planes.
        z_step: between a volume's planes in pixels, for the rings. By default the image's.
        renumber: count the cells that are kept from 1, instead of keeping their numbers.
    """
    image, labels = options.calibrated(image), _checked("labels", labels, image, volume)
    nuclei = None if nuclei is None else _checked("nuclei", nuclei, image, volume)
    kept_cells = np.zeros_like(labels)
    kept_nuclei = None if nuclei is None else np.zeros_like(labels)
    kept_rings = np.zeros_like(labels) if options.ring and nuclei is None else None
    tables, frames, areas = [], [], {}
    for index in np.ndindex(labels.shape[: -3 if volume else -2]):
        own_nuclei = None if nuclei is None else nuclei[index]
        parts = _parts(labels[index], own_nuclei, options.ring, z_step or depth_step(image))
        columns, later = _columns(image, index, parts)
        areas[index] = columns["volume_px" if volume else "area_px"]
        kept = options.keeps(areas[index], columns["touches_edge"])
        numbers = np.cumsum(kept) if renumber else parts.numbers

        place, time = _position(image, index)
        score = {} if scores is None else {"score": scores[index][parts.numbers - 1]}
        tables.append(_rows(place | {"label": numbers} | columns | score | time | later, kept))
        frames.append(_rows(place | time | {"cells": kept.sum()}, np.ones(1, bool)))

        renumbered = np.insert(numbers * kept, 0, 0).astype(labels.dtype)
        kept_cells[index] = renumbered[parts.cells]
        for stack, own in (kept_nuclei, parts.nuclei), (kept_rings, parts.cytoplasm):
            if stack is not None:
                stack[index] = renumbered[own]

    table, fullest = concatenated(tables), max(areas, key=lambda index: areas[index].sum())
    excluded = sum(map(len, areas.values())) - len(table["label"])
    field = _assess(image, fullest, labels[fullest], areas[fullest])
    return Measured(
        table, concatenated(frames), kept_cells, kept_nuclei, kept_rings, excluded, field
    )
