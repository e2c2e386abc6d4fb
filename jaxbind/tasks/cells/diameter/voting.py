"""Estimate the typical cell's diameter from the votes of a size model."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER, halve

# For each block of each window: log-odds of a cell of readable size, and its log diameter.
Reader = Callable[
    [Float[np.ndarray, "n c h w"], Bool[np.ndarray, "n h w"]], Float[np.ndarray, "n rows columns 2"]
]
_LEVELS = 4
_MOST_WINDOWS = 6  # at each level, and in one call
_UNLIKE = 2.0  # times larger or smaller; one scale serves cells that differ less
_RIVAL = 0.15  # of the votes for the typical size, which a second size needs
FIELD = 1536  # px; of a larger image, the brightest part of this size is read


def _light(image: Float[np.ndarray, "c h w"], windows: Sequence[tiling.Window]) -> list[float]:
    lit = np.abs(image) > 0.15
    return [np.count_nonzero(lit[:, *window]) + 1.0 for window in windows]


def _bends(image: Float[np.ndarray, "c h w"], windows: Sequence[tiling.Window]) -> list[float]:
    """Detail of about a readable cell's size; the light of larger cells would outweigh it."""
    detail = np.maximum(np.abs(np.diff(halve(halve(image)), 2)) - 0.1, 0)
    parts = (
        detail[:, y.start // 4 : y.stop // 4, x.start // 4 : max(x.stop // 4 - 2, 0)]
        for y, x in windows
    )
    return [float(part.sum()) + 0.05 for part in parts]


class Sampling(NamedTuple):
    """How an image is sampled."""

    side: int  # px, of a window
    interest: Callable[[np.ndarray, Sequence[tiling.Window]], list[float]]  # of each window
    small_rival: float  # `_RIVAL`, for a smaller size, whose cells cast fewer votes


WIDE = Sampling(128, _light, _RIVAL)
NARROW = Sampling(64, _bends, 0.04)  # twice as fast, for a size model that is seldom in doubt


def _sample(
    image: Float[np.ndarray, "c h w"], sampling: Sampling
) -> list[tuple[tiling.Window, float]]:
    """A few windows, drawn evenly by their interest, each with the number that it stands for."""
    windows = [tile.window for tile in tiling.cover(image.shape[1:], sampling.side, 0)]
    if len(windows) <= _MOST_WINDOWS:
        return [(window, 1.0) for window in windows]
    interest = np.array(sampling.interest(image, windows))
    step = interest.sum() / _MOST_WINDOWS
    drawn = np.searchsorted(np.cumsum(interest), (np.arange(_MOST_WINDOWS) + 0.5) * step)
    return [(windows[index], step / interest[index]) for index in drawn]


class _Window(NamedTuple):
    pixels: Float[np.ndarray, "c side side"]
    inside: Bool[np.ndarray, "side side"]
    level: int  # how often the image was halved
    weight: float


class Sizes(NamedTuple):
    """Diameters in pixels."""

    typical: float
    other: float | None  # of a second kind of cell, if many are too unlike the typical one


def _windows(image: Float[np.ndarray, "c h w"], sampling: Sampling) -> Iterator[_Window]:
    for level in range(_LEVELS):
        for window, weight in _sample(image, sampling):
            pixels, inside = tiling.pad(image[:, *window], 2 * [sampling.side])
            # Between counting cells, 1, and counting their area, 4 ** level.
            yield _Window(pixels, inside, level, weight * 3.0**level)
        image = halve(image)


def _votes(read: Reader, windows: list[_Window]) -> Iterator[Float[np.ndarray, "2 blocks"]]:
    """Each block's log diameter, and its weight."""
    for start in range(0, len(windows), _MOST_WINDOWS):
        some = windows[start : start + _MOST_WINDOWS]
        full = some + some[:1] * (_MOST_WINDOWS - len(some))
        found = read(np.stack([w.pixels for w in full]), np.stack([w.inside for w in full]))
        for window, blocks in zip(some, found, strict=False):
            step = len(window.inside) // len(blocks)
            odds, size = blocks[window.inside[::step, ::step]].T
            vote = window.weight / (1 + np.exp(-np.clip(odds, -20, 20))) ** 3
            yield np.stack([size + window.level * np.log(2), vote])


def fullness(field: Float[np.ndarray, "c *grid"]) -> int:
    return int(np.count_nonzero(np.abs(field) > 0.3))


def estimate_sizes(read: Reader, image: Float[np.ndarray, "c h w"], sampling: Sampling) -> Sizes:
    """Blocks of the normalised image vote at four resolutions; the best-backed size wins."""
    fields = (image[:, *tile.window] for tile in tiling.cover(image.shape[1:], FIELD, 0))
    image = max(fields, key=fullness)
    sizes, votes = np.concatenate(list(_votes(read, list(_windows(image, sampling)))), 1)
    backing, edges = np.histogram(sizes, 100, (-1.5, 3.0), weights=votes)
    backing, edges = ndimage.gaussian_filter1d(backing, 4), edges[:-1]

    def diameter(near: float) -> float:
        weights = votes * np.exp(-((sizes - near) ** 2) / (2 * 0.3**2))
        return WORKING_DIAMETER * float(np.exp(np.sum(weights * sizes) / (weights.sum() + 1e-300)))

    best = float(edges[backing.argmax()])
    peaks = backing == ndimage.maximum_filter1d(backing, 9)
    rivals = backing * peaks * (np.abs(edges - best) > np.log(_UNLIKE))
    rivals /= np.where(edges < best, sampling.small_rival, _RIVAL)
    second, backed = float(edges[rivals.argmax()]), rivals.max() > backing.max()
    return Sizes(diameter(best), diameter(second) if backed else None)
