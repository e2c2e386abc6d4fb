"""How good a field is, and which fields stand out from the rest of their batch."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer, Real

from jaxbind.analysis.background import Plane, Region, find_fill, median, sampled

_SAMPLE = 2**15  # pixels
_LINES = 128  # rows, and columns, along which the focus is measured
_FAR = 12  # px; the lag that stands for coarse structure
_SMOOTH = (3**2 - 1) / (_FAR**2 - 1)  # the fine share of an image that is blurred without limit
_LEAST_FOCUS = 0.01  # of a batch; below it the fields differ mostly by noise
_BLOCKS = 8  # a side, for the background's evenness
_FEWEST_FIELDS = 3  # that can be compared with each other
_NUCLEI_CORRELATION = 0.65
_UNUSUAL = 4.0  # robust standard deviations

FLAGS = {
    "failed": "it could not be read or segmented",
    "empty": "no cell was found",
    "sparse": "it has far fewer cells than the others",
    "defocused": "its edges are much softer than the others'",
    "saturated": "much of its cells is at the camera's highest value",
    "dim": "its cells stand out much less than the others'",
    "uneven": "its background is patchy, as under a bubble or a smear",
    "large-object": "one object is far larger than any cell: a bubble, a clump or debris",
    "cell-size": "its typical cell is much larger or smaller than the others'",
}


class Quality(NamedTuple):
    """What is known of a field, before any cell is excluded; NaN where it is not.

    Attributes:
        cells: how many were found; in a stack, in the fullest plane or volume.
        typical_area: the median cell's, in pixels or voxels.
        largest_area: likewise.
        focus: the share of the image's structure that is fine. Blur takes it to 0.
        saturation: the share of the cells' pixels at the highest value, in the worst channel.
        contrast: between the cells and the background.
        unevenness: of the background, as a share of the contrast.
        correlation: between brightness and being a cell. It is near 1 for fluorescent nuclei.
    """

    cells: float = math.nan
    typical_area: float = math.nan
    largest_area: float = math.nan
    focus: float = math.nan
    saturation: float = math.nan
    contrast: float = math.nan
    unevenness: float = math.nan
    correlation: float = math.nan


def of_areas(areas: Real[np.ndarray, " cells"]) -> Quality:
    if not len(areas):
        return Quality(0)
    return Quality(len(areas), median(areas), float(areas.max()))


def _focus(plane: Plane, fill: Sequence[float]) -> float:
    """From the mean squared difference D(k) between pixels k apart, in which white noise is the
    same at every k: (D(3) - D(1)) / (D(12) - D(1)), less what it is if D grows as k²."""
    if min(plane.shape) < 2 * _FAR:
        return math.nan
    squares = np.zeros(3)
    for lines in plane, plane.T:
        lines = lines[:: -(-len(lines) // _LINES)].astype(float, order="C")
        lines[np.isin(lines, fill) | np.isinf(lines)] = np.nan
        length = lines.shape[1] - _FAR
        steps = np.stack([lines[:, lag : lag + length] - lines[:, :length] for lag in (1, 3, _FAR)])
        steps[:, np.isnan(steps.sum(0))] = 0
        squares += np.einsum("kyx,kyx->k", steps, steps)
    noise, fine, coarse = squares.tolist()
    if not coarse > 1.05 * noise:
        return math.nan
    return max((fine - noise) / (coarse - noise) - _SMOOTH, 0)


def _saturation(channel: Plane, cells: Region) -> float:
    """Real light comes near the limit before it is clipped; a drawing's or a mask's does not."""
    finite = np.isfinite(channel)
    every, values = channel[finite], channel[finite & cells if cells.any() else finite]
    if not values.size or (at_top := np.count_nonzero(values == every.max())) <= 2:
        return 0.0
    low, top = float(every.min()), float(every.max())
    comes_near = np.any((every < top) & (every > top - 0.1 * (top - low)))
    return float(at_top / values.size) if comes_near else 0.0


def _unevenness(plane: Plane, outside: Region) -> float:
    """How far the background's most deviant block lies from a smooth, quadratic illumination."""
    y, x = np.nonzero(outside)
    block = y * _BLOCKS // plane.shape[0] * _BLOCKS + x * _BLOCKS // plane.shape[1]
    counts = np.bincount(block, minlength=_BLOCKS**2)
    (blocks,) = np.nonzero(counts >= max(16, 0.2 * plane.size / _BLOCKS**2))
    if len(blocks) < _BLOCKS**2 / 3:
        return math.nan
    means = np.bincount(block, plane[outside])[blocks] / counts[blocks]
    y, x = np.divmod(blocks, _BLOCKS)
    terms = np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], 1)
    return float(np.abs(means - terms @ np.linalg.lstsq(terms, means)[0]).max())


def _correlation(plane: Plane, neighbours: Plane, cells: Region, outside: Region) -> float:
    """The covariance of pixels with their `neighbours` is their variance without the noise."""
    known = (cells | outside) & np.isfinite(neighbours)
    if np.count_nonzero(known) < 2:
        return math.nan
    covariances = np.cov([plane[known], neighbours[known], cells[known]])
    (variance, shared, with_cells), of_cells = covariances[0], covariances[2, 2]
    if not shared > 0.1 * variance:  # nothing but noise
        return math.nan
    return float(np.clip(with_cells / math.sqrt(shared * of_cells), -1, 1)) if of_cells else 0.0


def assess(
    segmented: Plane,
    channels: Real[np.ndarray, "channels h w"],
    labels: Integer[np.ndarray, "h w"],
    areas: Real[np.ndarray, " cells"],
) -> Quality:
    """Of a field, from one of its planes: the channel that was `segmented`, and all of them."""
    sample = functools.partial(sampled, most=_SAMPLE)
    plane, neighbours, labels = map(sample, (segmented, np.roll(segmented, 1, 1), labels))
    fill = find_fill(plane, labels == 0)
    cells, outside = (mask & np.isfinite(plane) & ~fill for mask in (labels > 0, labels == 0))
    contrast = math.nan
    if cells.any() and outside.any():
        contrast = abs(median(plane[cells]) - median(plane[outside]))
    extremes = np.fmin.reduce(plane, None), np.fmax.reduce(plane, None)
    return of_areas(areas)._replace(
        focus=_focus(segmented, [level for level in extremes if level in plane[fill]]),
        saturation=max(_saturation(sample(channel), labels > 0) for channel in channels),
        contrast=contrast,
        unevenness=_unevenness(plane, outside) / contrast if contrast > 0 else math.nan,
        correlation=_correlation(plane, neighbours, cells, outside),
    )


def _above(values: np.ndarray, factor: float) -> Bool[np.ndarray, " fields"]:
    """Which are over `factor` times the batch's median, and unusual for the batch's spread.

    The spread is that of the lower half, which the faulty fields do not widen.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(values)
    known = logs[np.isfinite(logs)]
    if np.count_nonzero(~np.isnan(logs)) < _FEWEST_FIELDS or not known.size:
        return np.zeros(len(values), bool)
    middle = median(known)
    spread = 1.48 * median(middle - known[known <= middle])
    return logs > middle + max(math.log(factor), _UNUSUAL * spread)


def _below(values: np.ndarray, factor: float) -> Bool[np.ndarray, " fields"]:
    with np.errstate(divide="ignore"):
        return _above(1 / values, factor)


def _usual(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return median(known) if len(known) >= _FEWEST_FIELDS else math.nan


def _defocused(focus: np.ndarray) -> Bool[np.ndarray, " fields"]:
    """Where the focus drifts over a batch, no field is unusual for it; the worst still count."""
    usual = _usual(focus)
    return (_below(focus, 1.4) | (focus < usual / 2.5)) & (usual > _LEAST_FOCUS)


def look_like_nuclei(fields: Sequence[Quality]) -> bool:
    """Whether most fields' cells are their bright parts, and all of those. True if not known."""
    known = [each.correlation for each in fields if math.isfinite(each.correlation)]
    return not known or (median(np.array(known)) >= _NUCLEI_CORRELATION)


def flag(fields: Sequence[Quality | None]) -> list[list[str]]:
    """The words of `FLAGS` that apply to each field. None stands for one that failed."""
    rows = np.array([each or Quality() for each in fields], float)
    cells, typical, largest, focus, saturation, contrast, unevenness, _ = rows.T
    is_defocused = _defocused(focus)  # its haze also makes the background patchy
    is_large = _above(largest, 2) & (largest > 4 * _usual(typical))
    found = {
        "failed": np.array([each is None for each in fields]),
        "empty": cells == 0,
        "sparse": _below(np.where(cells > 0, cells, np.nan), 4),
        "defocused": is_defocused,
        "saturated": saturation > np.fmin(0.25, 0.05 + 2 * _usual(saturation)),
        "dim": _below(contrast, 4),
        "uneven": _above(unevenness, 3) & (unevenness > 0.2) & ~is_defocused,
        "large-object": is_large if np.isfinite(_usual(typical)) else largest > 10 * typical,
        "cell-size": _above(typical, 2.5) | _below(typical, 2.5),
    }
    return [[word for word in FLAGS if found[word][index]] for index in range(len(fields))]
