"""Undo what would mislead normalisation: uneven light, and glaring objects.

Each acts only where it is plainly needed, and leaves an ordinary image as it is.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxbind.tasks.cells.preprocess.blanks import is_blank
from jaxbind.tasks.cells.preprocess.fill import Region, live_box, widened
from jaxbind.tasks.cells.preprocess.noise import pixel_noise
from jaxbind.tasks.cells.preprocess.scaling import halve

Image = Float[np.ndarray, "h w"]

_BLOCKS = 16  # along each side, whose darker pixels show the background
_LEAST_BLOCK = 8  # px; in a smaller field a few large cells pass for uneven light
_DEGREE = 4  # of the polynomial that is fitted to them
_STEEP = 0.55, 0.8  # the background's range over the cells': none is taken away, and all
_GOOD_FIT = 0.055  # of that range
_GLARING = 12.0  # times brighter than all else; the networks have learned to bear less
_FEW = 5  # objects


def _overview(image: Image, side: int = 512) -> tuple[Image, int]:
    """The image, halved until it is about that small, and by how much it has shrunk."""
    factor = 1
    while image.size > 2 * side**2 and min(image.shape) >= 4:
        image, factor = halve(image), 2 * factor
    return image, factor


def _powers(size: int, span: int) -> Float[np.ndarray, "size terms"]:
    """At the centres of `size` steps, of which `span` reach from −1 to 1."""
    return np.polynomial.legendre.legvander(2 * (np.arange(size) + 0.5) / span - 1, _DEGREE)


def _background(lows: Float[np.ndarray, "blocks blocks"]) -> Float[np.ndarray, "terms terms"]:
    """The polynomial that lies on most of the blocks' lows, and under those that cells fill."""
    along = _powers(_BLOCKS, _BLOCKS)
    wanted = np.add.outer(range(_DEGREE + 1), range(_DEGREE + 1)).ravel() <= _DEGREE
    terms, values = np.kron(along, along) * wanted, lows.ravel()
    weights, fitted = np.ones(len(values)), np.zeros(len(wanted))
    for _ in range(6):
        normal = (terms.T * weights) @ terms + 1e-6 * np.eye(len(wanted))
        fitted = np.linalg.solve(normal, terms.T @ (weights * values))
        above = values - terms @ fitted
        weights = 1 / (1 + (np.maximum(above, 0) / (np.median(np.abs(above)) + 1e-12)) ** 2)
    return fitted.reshape(_DEGREE + 1, -1)


def _broad(
    rest: Float[np.ndarray, "blocks blocks"], block: int
) -> Float[np.ndarray, "blocks blocks"]:
    """What the polynomial left of the light, such as a glow in a corner, without the cells.
    They fill few blocks of 40 px or more, but whole clumps of smaller ones."""
    if block >= 40:
        return ndimage.median_filter(rest, 3, mode="nearest").astype(np.float32)
    return ndimage.grey_opening(np.pad(rest, 4, mode="edge"), 5)[4:-4, 4:-4].astype(np.float32)


def _interpolating(size: int, span: int) -> Float[np.ndarray, "size blocks"]:
    """The weights of a cubic spline through the blocks, which cover `span` of `size` pixels."""
    from scipy import interpolate  # slow to import, and rarely needed

    places = (np.arange(size) + 0.5) * _BLOCKS / span - 0.5
    spline = interpolate.CubicSpline(np.arange(_BLOCKS), np.eye(_BLOCKS), bc_type="natural")
    return spline(places).astype(np.float32)


def _flatten(image: Image) -> bool:
    """Take away a ramp or a glow that is as strong as the cells, in place; say if there was."""
    small, factor = _overview(image, 256)
    h, w = (size // _BLOCKS for size in small.shape)
    if min(h, w) < _LEAST_BLOCK:
        return False
    small = small[: h * _BLOCKS, : w * _BLOCKS]
    blocks = small.reshape(_BLOCKS, h, _BLOCKS, w).swapaxes(1, 2).reshape(_BLOCKS, _BLOCKS, -1)
    lows = np.partition(blocks, h * w // 5, -1)[..., h * w // 5]
    if np.ptp(lows) <= 0.3 * np.ptp(np.percentile(small[::2, ::2], [1, 99.8])):
        return False
    table = _background(lows)

    def surface(shape: tuple[int, ...], spans: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        down, across = (_powers(*each) for each in zip(shape, spans, strict=True))
        return (down @ table).astype(np.float32), across.T.astype(np.float32)

    fitted = np.matmul(*surface(lows.shape, lows.shape))
    rest = small - np.matmul(*surface(small.shape, small.shape))
    rise, cells = np.ptp(fitted), np.ptp(np.percentile(rest[::2, ::2], [1, 99.8]))
    # A smooth surface fits light well, and a colony or one large cell badly. The share that is
    # taken away changes gradually, so that like images are treated alike.
    misfit = np.percentile(np.abs(lows - fitted), 70) / (rise + 1e-12)
    good = _GOOD_FIT if min(image.shape) >= 256 else 0.6 * _GOOD_FIT
    needed = np.interp(rise / (cells + 1e-12), _STEEP, (0, 1))
    share = needed * np.interp(misfit, (good, 1.5 * good), (1, 0))
    if share == 0:
        return False
    spans = tuple(factor * size for size in small.shape)
    down, across = surface(image.shape, spans)
    rows, columns = (_interpolating(*each) for each in zip(image.shape, spans, strict=True))
    left = rows @ _broad(lows - fitted, min(spans) // _BLOCKS)
    down, across = np.hstack([down, left]), np.vstack([across, columns.T])
    for start in range(0, len(image), 256):
        image[start : start + 256] -= np.float32(share) * down[start : start + 256] @ across
    return True


def _below_glare(image: Image, noise: float) -> float | None:
    """The level of the other objects, if a fibre, a speck or a few cells far outshine them."""
    small, factor = _overview(image)
    smooth = ndimage.uniform_filter(small, 3)
    level = float(np.median(smooth[::3, ::3]))
    height = smooth - level
    peak = float(height.max())
    if peak <= 0 or np.mean(height > peak / 5) > 0.06:
        return None
    bright, count = ndimage.label(height > peak / 5)  # pyright: ignore
    if count > _FEW:
        return None
    covered = widened(bright > 0, 5)
    noise = min(noise / factor, pixel_noise(small, covered))
    others = height[~covered]
    typical = float(np.percentile(others[::3], 99.5)) if others.size > 300 else 0.0
    if typical < 2 * noise or peak < _GLARING * typical:
        return None
    objects, _ = ndimage.label(height > 0.4 * typical)  # pyright: ignore
    areas = np.bincount(objects.ravel())
    areas[[0, *np.unique(objects[covered])]] = 0
    areas = areas[areas >= 20]
    if len(areas) < 3 * count or areas.sum() < 1.5 * np.count_nonzero(height > peak / 2):
        return None
    # Beside one true cell, the blobs of smoothed noise look like many faint objects.
    patched = np.where(covered, np.roll(small, np.array(small.shape) // 2, (0, 1)), small)
    if is_blank(patched, noise):
        return None
    return level + 1.2 * typical


def correct(image: Image, noise: float, fill: Region | None) -> Image:
    """Correct the image in place, and return it without its glare, to set the range by.

    A glaring cell stays as it is in the image: dimmed, it would merge with its halo.
    """
    if _flatten(image[live_box(fill)]) and fill is not None:
        image[fill] = np.median(image[~fill])
    ceiling = _below_glare(image, noise)
    return image if ceiling is None else np.minimum(image, ceiling)
