"""Find the lines in a picture, and redraw each figure at the scale that the features know."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from skimage import filters, measure, morphology

from jaxbind.tasks.resampling import resample

ROOMS = 5.4, 5.8, 6.2, 6.6, 7.0, 7.5, 8.0  # px: the scales at which a figure is looked at
_LINE = 0.25  # of full ink; fainter pixels are off the lines
_WIDTH = 1.5  # px, of a line at working scale
_THICKEST = 1.9  # px at working scale, before thinning: thicker lines hide their crossings
_LONGEST = 150  # px, of a figure at working scale
_FAITHFUL_ROOM = 10  # px
_SPECK = 6  # px


class Figure(NamedTuple):
    """Lines that touch or nearly so: where they are, and their shape."""

    box: tuple[slice, slice]
    lines: Bool[np.ndarray, "h w"]
    ink: Float[np.ndarray, "h w"]
    distance: Float[np.ndarray, "h2 w2"]  # from the lines' edge, negative within, on a finer grid
    width: float  # of a line, on that grid
    room: float  # the radius there of the largest empty circle within the figure

    def redrawn(self, room: float) -> Float[np.ndarray, "h3 w3"]:
        """At the scale where `self.room` becomes `room` pixels, with lines of the known width."""
        thickest = _THICKEST * room / 7
        zoom = min(room / self.room, thickest / self.width, _LONGEST / max(self.distance.shape))
        drawn = (self.distance < (_WIDTH / zoom - self.width) / 2).astype(np.float32)
        shape = [max(1, round(size * zoom)) for size in drawn.shape]
        return resample(drawn[..., None], shape)[..., 0]

    def faithful(self) -> tuple[Float[np.ndarray, "h3 w3"], float]:
        """A small picture whose lines are never thinned, and their width there. It is the ink
        itself if that is small enough: its greys tell two close lines from one."""
        own_zoom = max(self.ink.shape) / max(self.distance.shape)
        zoom = min(_FAITHFUL_ROOM / self.room, _LONGEST / max(self.distance.shape))
        if own_zoom < 1.5 * zoom:
            return self.ink, self.width * own_zoom
        shape = [max(1, round(size * zoom)) for size in self.distance.shape]
        zooms = np.divide(shape, self.distance.shape)
        distance = zoom * np.asarray(
            ndimage.zoom(self.distance, zooms, order=1, mode="nearest", grid_mode=True)
        )
        added = max(_WIDTH - zoom * self.width, 0)
        picture = np.clip(0.5 + added / 2 - distance, 0, 1).astype(np.float32)
        return picture, zoom * self.width + added

    def places(self, shape: tuple[int, ...]) -> Float[np.ndarray, "2 n"]:
        """Where the line pixels lie in a picture of the figure that has this shape."""
        zooms = np.divide(shape, self.lines.shape)[:, None]
        return (np.array(np.nonzero(self.lines)) + 0.5) * zooms - 0.5


def find_ink(rgb: Float[np.ndarray, "h w 3"]) -> Float[np.ndarray, "h w"]:
    """How far each pixel is from the paper's colour: 0 on paper and about 1 on a line."""
    (h, w), tiles = rgb.shape[:2], np.clip(np.array(rgb.shape[:2]) // 64, 1, 8)
    step = max(1, min(h, w) // 256)
    paper = [
        [np.median(tile, (0, 1)) for tile in np.array_split(band, tiles[1], 1)]
        for band in np.array_split(rgb[::step, ::step], tiles[0])
    ]
    ink = np.abs(rgb - resample(np.array(paper), (h, w))).max(2)
    if np.ptp(ink) < 0.02:
        return np.zeros_like(ink)
    full = np.percentile(ink[ink > filters.threshold_otsu(ink)], 75)
    floor = 2 * np.median(ink)
    return np.clip((ink - floor) / max(full - floor, floor), 0, 1)


def _distance(mask: np.ndarray) -> np.ndarray:
    return np.asarray(ndimage.distance_transform_edt(mask))


def _line_width(mask: Bool[np.ndarray, "h w"]) -> float:
    """Crossings are thicker than lines, so this takes a low quantile along the skeleton."""
    padded = np.pad(mask, 1)
    depth = _distance(padded)[morphology.skeletonize(padded)]
    return max(2 * float(np.percentile(depth, 40)) - 0.7, 1.0) if depth.size else 1.0


def is_drawing(ink: Float[np.ndarray, "h w"]) -> bool:
    """Whether the picture is mostly plain paper, with its ink in long thin strokes."""
    lines = ink > 0.5
    if not lines.any():
        return False
    halo = np.asarray(ndimage.binary_dilation(ink > _LINE, iterations=2), bool)
    shading = np.mean((ink > 0.1) & ~halo)
    parts = np.asarray(measure.label(lines))
    largest = parts == np.bincount(parts[lines]).argmax()
    deepest = np.percentile(_distance(np.pad(largest, 1))[1:-1, 1:-1][largest], 98)
    long = largest.sum() > 10 * deepest**2
    thin = deepest < 2 + 0.03 * max(ink.shape)
    return bool(lines.mean() < 0.45 and shading < 0.04 and long and thin)


def _measure(ink: Float[np.ndarray, "h w"]) -> tuple[np.ndarray, float, float]:
    fine = 150 / max(ink.shape)
    fine = min(fine, 5) if fine > 1 else min(1, 1500 / max(ink.shape))
    mask = resample(ink[..., None], [max(1, round(size * fine)) for size in ink.shape])[..., 0]
    mask = mask >= 0.45 * np.percentile(mask[mask > 0], 90)
    width, outside = _line_width(mask), _distance(~mask)
    room = outside[morphology.convex_hull_image(mask)].max() + width / 2
    return outside - _distance(mask) + np.where(mask, 0.5, -0.5), width, room


def figures(ink: Float[np.ndarray, "h w"]) -> Iterator[Figure]:
    """Figures that are apart never compete, so each runs alone, at its own scale."""
    lines = ink > _LINE
    reach = 1 + round(0.008 * max(ink.shape))  # bridges small gaps
    near = np.asarray(measure.label(ndimage.maximum_filter(lines, 2 * reach + 1)))
    for number, tight in enumerate(ndimage.find_objects(near), 1):
        rows, columns = (
            slice(max(0, s.start - (s.stop - s.start) // 12), s.stop + (s.stop - s.start) // 12)
            for s in tight
        )
        own = near[rows, columns] == number
        if (lines[rows, columns] & own).sum() >= _SPECK:
            alone = ink[rows, columns] * own
            yield Figure((rows, columns), lines[rows, columns] & own, alone, *_measure(alone))
