"""Find constant fill: what stitching, registration, rotation or clearing put in place of pixels.

A background that is clipped at 0, and cells that saturate, are constant too. They are told apart
by their edge: real light comes near the limit before it reaches it.
"""

import numpy as np
from jaxtyping import Bool, Real
from scipy import ndimage
from skimage import measure

from jaxbind.tasks.cells.tiling import WHOLE, Window

Region = Bool[np.ndarray, "h w"]

_LEAST = 48  # px of fill in one piece
_SEAM = 2  # px beside the fill that interpolation may have mixed with it
_STRAIGHT = 40  # px; a longer edge with no bend is no cell's
_LARGE_FIELD = 128**2  # px
_MOST_PIECES = 8  # of white fill that are looked at
_SIDE = 1024  # px; a larger image is first judged by a sample of its rows and columns


def widened(region: Region, pixels: int) -> Region:
    return np.asarray(ndimage.binary_dilation(region, iterations=pixels), bool)


def _is_straight(region: Region) -> bool:
    """Whether most of the outline, the image's own edge apart, runs in long straight lines."""
    lengths = np.zeros(0)
    for outline in measure.find_contours(region, 0.5):
        corners = measure.approximate_polygon(outline, 1.5)
        lengths = np.append(lengths, np.hypot(*np.diff(corners, axis=0).T))
    long = lengths >= min(_STRAIGHT, min(region.shape) / 2)
    return bool(lengths[long].sum() > 0.7 * lengths.sum())


def _pieces(region: Region, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The connected pieces, and the numbers of those with at least that area."""
    pieces, _ = ndimage.label(region)  # pyright: ignore
    return pieces, np.flatnonzero(np.bincount(pieces.ravel())[1:] >= least) + 1


def _holds_a_field(live: Region, values: np.ndarray) -> bool:
    """Whether what is not fill has a background and objects of its own, and is not just cells."""
    pieces, large = _pieces(live, _LARGE_FIELD)
    low, middle, high = np.percentile(values, [5, 50, 99])
    return np.isin(pieces, large).sum() > 0.5 * live.sum() and high - middle > 3 * (middle - low)


def _is_black_fill(image: np.ndarray, black: Region) -> bool:
    live = ~widened(black, _SEAM)
    values = image[live & np.isfinite(image)].astype(float)
    if values.size < _LEAST:
        return False
    lowest, low, high = np.percentile(values, [1, 25, 99.5])
    gap = lowest - float(image[black][0])
    if high == lowest or gap <= max(2 * (low - lowest), 0.05 * (high - lowest)):
        return False
    pieces, large = _pieces(live, 0.1 * live.sum())
    surrounded = black.mean() < 0.35 and np.isin(pieces, large).sum() > 0.9 * live.sum()
    return surrounded or _is_straight(black) or _holds_a_field(live, values)


def _is_white_fill(image: np.ndarray, white: Region) -> bool:
    near = widened(white, 2)
    values, shore = image[~near].astype(float), image[widened(near, 1) & ~near].astype(float)
    values = values[np.isfinite(values)]
    if values.size < _LEAST:
        return False
    low, middle, high = np.percentile(values, [25, 50, 90])
    if high == low or np.nanmedian(shore) - middle > 0.1 * (float(image[white][0]) - middle):
        return False
    return _is_straight(white) or (white.sum() > _LARGE_FIELD / 4 and high > middle)


def _find(image: np.ndarray, lowest: float, highest: float) -> Region:
    fill = np.zeros(image.shape, bool)
    pieces, large = _pieces(image == lowest, _LEAST)
    if len(large) and _is_black_fill(image, np.isin(pieces, large)):
        fill = image == lowest
    pieces, large = _pieces(image == highest, max(_LEAST, min(image.shape)))
    by_area = large[np.argsort(-np.bincount(pieces.ravel())[large])]
    for number in by_area[:_MOST_PIECES]:
        white = pieces == number
        others = fill | ((pieces > 0) & ~white)
        if _is_white_fill(np.where(others, np.nan, image), white):
            fill = fill | white
    return fill


def find_fill(image: Real[np.ndarray, "h w"]) -> Region | None:
    """The fill, if there is any, with the pixels beside it that it was mixed into."""
    lowest, highest = np.fmin.reduce(image, None), np.fmax.reduce(image, None)
    counts = [np.count_nonzero(image == level) for level in (lowest, highest)]
    if min(image.shape) < 16 or not lowest < highest or max(counts) < _LEAST:
        return None
    step = -(-max(image.shape) // _SIDE)
    rows, columns = (np.unique([*range(0, size, step), size - 1]) for size in image.shape)
    sample = image[np.ix_(rows, columns)]
    fill = _find(sample, lowest, highest)
    if not fill.any():
        return None
    live = sample[~widened(fill, _SEAM)]
    if not np.isfinite(live).any():
        return None
    low, high = np.nanpercentile(live.astype(float), [0.1, 90])
    levels = np.unique(sample[fill])
    nearby = widened(fill, _SEAM).repeat(step, 0).repeat(step, 1)[: len(image), : image.shape[1]]
    too_dark, too_bright = (image < low) & (lowest in levels), (image > high) & (highest in levels)
    return nearby & (too_dark | too_bright)


def live_box(fill: Region | None) -> Window:
    """The box around all that is not fill."""
    boxes = [] if fill is None else ndimage.find_objects((~fill).view(np.uint8))
    return (boxes[0][0], boxes[0][1]) if boxes else WHOLE
