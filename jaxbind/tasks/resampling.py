"""Bring a picture of any size to a working size, and its labels back."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Integer
from PIL import Image

_BAND = 256  # rows restored at once, which bounds the memory


def taps(source: int, target: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The source pixels on either side of each target pixel, and the second one's share."""
    centres = np.clip((np.arange(target) + 0.5) * source / target - 0.5, 0, source - 1)
    before = centres.astype(int)
    return before, np.minimum(before + 1, source - 1), (centres - before).astype(np.float32)


def _vote(
    corners: Integer[np.ndarray, "4 n"], shares: Float[np.ndarray, "4 n"]
) -> Integer[np.ndarray, " n"]:
    """The label with the most weight among each pixel's four corners."""
    votes = [((corners == corner) * shares).sum(0) for corner in corners]
    return np.take_along_axis(corners, np.argmax(votes, 0)[None], 0)[0]


def resample(
    planes: Float[np.ndarray, "h w k"], shape: Sequence[int]
) -> Float[np.ndarray, "h2 w2 k"]:
    """Antialiased bilinear resampling of each plane."""
    if planes.shape[:2] == tuple(shape):
        return planes
    size = shape[1], shape[0]
    each = (Image.fromarray(np.float32(plane)) for plane in np.moveaxis(planes, -1, 0))
    return np.stack([np.asarray(one.resize(size, Image.Resampling.BILINEAR)) for one in each], -1)


def within(shape: tuple[int, ...], pixels: int, side: int) -> tuple[int, int]:
    """The shape, shrunk if need be to at most `pixels` in all and `side` a side."""
    zoom = min(1, (pixels / (shape[0] * shape[1])) ** 0.5, side / max(shape[:2]))
    return max(1, int(shape[0] * zoom)), max(1, int(shape[1] * zoom))


def padded(rgb: Float[np.ndarray, "h w k"], multiple: int) -> Float[np.ndarray, "h2 w2 k"]:
    """Mirrored out to a multiple of a size, since each new shape compiles again."""
    widths = [(0, -size % multiple) for size in rgb.shape[:2]]
    return np.pad(rgb, [*widths, (0, 0)], mode="symmetric")


def nearest_places(source: int, target: int) -> Integer[np.ndarray, " target"]:
    """The source pixel that each target pixel's centre lies in."""
    return (2 * np.arange(target) + 1) * source // (2 * target)


def nearest(
    labels: Integer[np.ndarray, "h w"], shape: tuple[int, ...]
) -> Integer[np.ndarray, "h2 w2"]:
    """Nearest-neighbour resampling."""
    sizes = zip(labels.shape, shape[:2], strict=True)
    return labels[np.ix_(*(nearest_places(old, new) for old, new in sizes))]


def _corners(
    labels: Integer[np.ndarray, "h w"],
    shape: tuple[int, ...],
    y: Integer[np.ndarray, " n"],
    x: Integer[np.ndarray, " n"],
) -> tuple[Integer[np.ndarray, "4 n"], Float[np.ndarray, "4 n"]]:
    """The four labels around these pixels of a picture of `shape`, and their bilinear shares."""
    (top, bottom, down), (left, right, across) = map(taps, labels.shape, shape)
    corners = np.stack([labels[v[y], u[x]] for v in (top, bottom) for u in (left, right)])
    shares = np.stack([v[y] * u[x] for v in (1 - down, down) for u in (1 - across, across)])
    return corners, shares


def enlarge(
    labels: Integer[np.ndarray, "h w"], shape: tuple[int, ...]
) -> Integer[np.ndarray, "h2 w2"]:
    """Labels at a larger size, with borders free of steps: the four around a pixel vote."""
    if labels.shape == shape[:2]:
        return labels
    (top, _, _), (left, _, _) = map(taps, labels.shape, shape)
    large, padded = labels[np.ix_(top, left)], np.pad(labels, ((0, 1), (0, 1)), mode="edge")
    mixed = (labels != padded[1:, :-1]) | (labels != padded[:-1, 1:]) | (labels != padded[1:, 1:])
    y, x = np.nonzero(mixed[np.ix_(top, left)])
    large[y, x] = _vote(*_corners(labels, shape, y, x))
    return large


def restore_figures(
    labels: Integer[np.ndarray, "h w"], ground: Float[np.ndarray, "h w"], shape: tuple[int, ...]
) -> Integer[np.ndarray, "h2 w2"]:
    """Figures on a ground of 0 at any other size, with smooth outlines.

    The outline is where the interpolated `ground` crosses 0. Within it the four labels around a
    pixel vote as in `enlarge`, but the ground has no voice.
    """
    restored = np.zeros(shape, np.int32)
    (top, bottom, down), (left, right, across) = map(taps, labels.shape, shape)
    for start in range(0, shape[0], _BAND):
        band = slice(start, start + _BAND)
        rows = ground[top[band]] * (1 - down[band, None]) + ground[bottom[band]] * down[band, None]
        y, x = np.nonzero(rows[:, left] * (1 - across) + rows[:, right] * across < 0)
        corners, shares = _corners(labels, shape, y + start, x)
        restored[y + start, x] = _vote(corners, shares * (corners > 0))
    return restored


def by_size(labels: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """The same regions numbered from 1, the largest first."""
    order = np.argsort(-np.bincount(labels.ravel()), kind="stable")
    return (np.argsort(order).astype(np.int32) + 1)[labels]
