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


def sampled(pixels: np.ndarray) -> np.ndarray:
    """Evenly spaced pixels of a plane, or of a volume's planes laid below each other."""
    step = max(1, math.isqrt(pixels.size // _SAMPLE))
    sample = pixels[..., ::step, ::step]
    return sample.reshape(-1, sample.shape[-1])


def _is_apart(level: float, values: np.ndarray) -> bool:
    """Whether no real light comes near the level, as it would if it were clipped there."""
    nearest, next_nearest = np.percentile(np.abs(values - level), [2, 25])
    return bool(nearest > 2 * (next_nearest - nearest))


def find_fill(plane: Plane, outside: Region) -> Region:
    """The black or white that stitching or rotation left `outside` the cells, with its rim."""
    plane, fill = plane.astype(float), np.zeros(plane.shape, bool)
    outside = outside & np.isfinite(plane)
    if not outside.any():
        return fill
    for level in plane[outside].min(), plane[outside].max():
        at_level = plane == level
        live = outside & ~at_level
        if at_level.mean() < 0.001 or live.sum() < max(_FEWEST, 0.1 * (~at_level).sum()):
            continue
        pairs = live[:, 1:] & live[:, :-1]
        noisy = np.count_nonzero(np.diff(plane)[pairs]) > 0.2 * pairs.sum()
        if noisy and _is_apart(level, plane[live]):
            fill |= at_level & outside
    return np.asarray(ndimage.binary_dilation(fill), bool) if fill.any() else fill


def _darkest(plane: Plane, usable: Region) -> np.ndarray:
    """The pixels that lie within the noise of the darkest ground near them."""
    pairs = usable[:, 1:] & usable[:, :-1]
    whole = np.asarray(ndimage.minimum_filter(usable, _BLOCK), bool)
    if not (pairs.any() and whole.any()):
        return plane[usable]
    plane = np.where(usable, plane, 0)
    steps = np.abs(np.diff(plane)[pairs])
    noise = steps[steps <= np.percentile(steps, 75)].mean() / 0.75  # true of Gaussian noise
    smooth, darkest = ndimage.uniform_filter(plane, _BLOCK), []
    for rows in np.array_split(np.arange(plane.shape[0]), _TILES):
        for columns in np.array_split(np.arange(plane.shape[1]), _TILES):
            tile = np.ix_(rows, columns)
            values, levels = plane[tile][whole[tile]], smooth[tile][whole[tile]]
            if levels.size:
                darkest.append(values[levels <= np.percentile(levels, 2) + 1.5 * noise + 1e-9])
    # A tile with no gap between its cells is far brighter than uneven light would make it.
    medians = np.array([np.median(values) for values in darkest])
    limit = medians.min() + max(noise, 0.15 * (np.percentile(plane[usable], 95) - medians.min()))
    return np.concatenate(
        [own for own, level in zip(darkest, medians, strict=True) if level <= limit]
    )


def background(channel: np.ndarray, outside: np.ndarray, among_cytoplasm: bool) -> float:
    """The median `outside` the cells, in a plane or a volume; NaN if cells cover it all.

    Where only nuclei are labelled, what lies outside them is `among_cytoplasm`, and may be mostly
    that. The median is then of its darkest parts.
    """
    plane, outside = sampled(channel).astype(float), sampled(outside)
    usable = outside & np.isfinite(plane) & ~find_fill(plane, outside)
    if usable.sum() < _FEWEST:
        return math.nan
    return float(np.median(_darkest(plane, usable) if among_cytoplasm else plane[usable]))
