"""A channel's background level, and the constant fill that must not be taken for it."""

import math

import numpy as np
from jaxtyping import Bool, Real
from scipy import ndimage

Plane = Real[np.ndarray, "h w"]
Region = Bool[np.ndarray, "h w"]

_SAMPLE = 2**16  # pixels
_FEWEST = 16  # pixels that a level is taken from
_BLOCK = 3  # sampled pixels a side, whose mean is nearly free of noise
_TILES = 3  # a side; light is about even within each


def sampled(pixels: np.ndarray, most: int = _SAMPLE) -> np.ndarray:
    """Evenly spaced pixels of a plane, or of a volume's planes laid below each other."""
    step = math.ceil(math.sqrt(pixels.size / most))
    sample = np.ascontiguousarray(pixels[..., ::step, ::step])
    return sample.reshape(-1, sample.shape[-1])


def median(values: np.ndarray) -> float:
    """Of a sample. NumPy sorts one faster than it partitions one with many equal values."""
    ordered = np.sort(values, None)
    return (float(ordered[(len(ordered) - 1) // 2]) + float(ordered[len(ordered) // 2])) / 2


def _percentile(values: np.ndarray, percent: int) -> float:
    """By sorting, as `median` does."""
    return float(np.sort(values, None)[percent * (values.size - 1) // 100])


def _is_apart(level: float, values: np.ndarray) -> bool:
    """Whether no real light comes near the level, as it would if it were clipped there."""
    distances = np.sort(np.abs(values[:: 1 + len(values) // 4096].astype(float) - level))
    nearest, next_nearest = distances[len(distances) // 50], distances[len(distances) // 4]
    return bool(nearest > 2 * (next_nearest - nearest))


def _is_noisy(plane: Plane, region: Region) -> bool:
    """In a drawing, the flat background would pass for fill."""
    pairs = region[:, 1:] & region[:, :-1]
    return bool((plane[:, 1:] != plane[:, :-1])[pairs].sum() > 0.2 * pairs.sum())


def find_fill(plane: Plane, outside: Region) -> Region:
    """The black or white that stitching or rotation left `outside` the cells, with its rim."""
    fill, outside = np.zeros(plane.shape, bool), outside & np.isfinite(plane)
    values = plane[outside]
    for level in (values.min(), values.max()) if values.size else ():
        at_level = outside & (plane == level)
        area = np.count_nonzero(at_level)
        has_own_background = values.size - area >= max(_FEWEST, 0.1 * (plane.size - area))
        if area < 0.001 * plane.size or not has_own_background:
            continue
        live = outside & ~at_level
        if _is_apart(float(level), plane[live]) and _is_noisy(plane, live):
            fill |= at_level
    return np.asarray(ndimage.binary_dilation(fill), bool) if fill.any() else fill


def _darkest(plane: Plane, usable: Region) -> np.ndarray:
    """The pixels that lie within the noise of the darkest ground near them."""
    pairs = usable[:, 1:] & usable[:, :-1]
    whole = np.asarray(ndimage.minimum_filter(usable, _BLOCK), bool)
    if not (pairs.any() and whole.any()):
        return plane[usable]
    plane = np.where(usable, plane, 0)
    steps = np.abs(np.diff(plane)[pairs])
    noise = steps[steps <= _percentile(steps, 75)].mean() / 0.75  # true of Gaussian noise
    smooth, darkest = ndimage.uniform_filter(plane, _BLOCK), []
    for rows in np.array_split(np.arange(plane.shape[0]), _TILES):
        for columns in np.array_split(np.arange(plane.shape[1]), _TILES):
            tile = np.ix_(rows, columns)
            values, levels = plane[tile][whole[tile]], smooth[tile][whole[tile]]
            if levels.size:
                darkest.append(values[levels <= _percentile(levels, 2) + 1.5 * noise + 1e-9])
    # A tile with no gap between its cells is far brighter than uneven light would make it.
    medians = np.array([median(values) for values in darkest])
    limit = medians.min() + max(noise, 0.15 * (_percentile(plane[usable], 95) - medians.min()))
    return np.concatenate(
        [own for own, level in zip(darkest, medians, strict=True) if level <= limit]
    )


def background(channel: np.ndarray, outside: np.ndarray, among_cytoplasm: bool) -> float:
    """The median `outside` the cells, in a plane or a volume; NaN if cells cover it all.

    Where only nuclei are labelled, what lies outside them is `among_cytoplasm`, and may be mostly
    that. The median is then of its darkest parts.
    """
    plane, outside = sampled(channel), sampled(outside)
    usable = outside & np.isfinite(plane) & ~find_fill(plane, outside)
    if np.count_nonzero(usable) < _FEWEST:
        return math.nan
    return median(_darkest(plane.astype(float), usable) if among_cytoplasm else plane[usable])
