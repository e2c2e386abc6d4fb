"""Unstained cells and stained sections in transmitted light."""

import numpy as np
from jaxtyping import Float

from jaxbind.synthetic.cells.anatomy import Anatomy
from jaxbind.synthetic.cells.sampler import Picture, Sampler

# Optical densities in red, green and blue, about as Ruifrok and Johnston 2001 measured them.
_HAEMATOXYLIN = 0.65, 0.70, 0.29
_EOSIN = 0.07, 0.99, 0.11
_DAB = 0.27, 0.57, 0.78
_SLENDER = 0.7  # plumpness


def _optical_path(sampler: Sampler, cells: Anatomy) -> Picture:
    """How much the cells, their organelles and some debris delay the light."""
    rise = np.clip(cells.dome / sampler.uniform(0.3, 1), 0, 1)
    profile = (rise * (2 - rise)) ** sampler.uniform(0.4, 1.2)
    rounded = 0.4 + sampler.uniform(0, 3) * cells.plumpness[cells.labels] ** 2
    body = (sampler.uniform(0.05, 0.5) + profile) * rounded * cells.each(sampler, 0.2)
    inside = np.zeros_like(body)
    if sampler.chance(0.8):  # else smooth, like bacteria and yeast
        granules = sampler.texture(sampler.uniform(0.02, 0.04)) * sampler.uniform(0.03, 0.2)
        inside += granules * (0.3 + cells.dome) * (1 - sampler.uniform(0, 0.8) * cells.nucleus)
        inside += sampler.uniform(-0.3, 0.3) * cells.nucleus
        inside += sampler.uniform(0, 0.6) * sampler.spots(8, 0.035) * cells.nucleus
        inside += sampler.maybe(0.5, -0.5, 0.6) * sampler.spots(sampler.factor(1, 10), 0.03)
        ruffles = np.maximum(sampler.field(0.12), 0) * np.exp(-((cells.depth / 0.06) ** 2))
        inside += sampler.maybe(0.5, 0.05, 0.4) * ruffles
    path = cells.figure * (body + inside)
    path /= path.sum() / (cells.figure.sum() + 1) + 1e-3 if cells.figure.any() else 1
    debris = sampler.spots(sampler.factor(0.01, 0.8), sampler.uniform(0.02, 0.07))
    return sampler.blur(path + sampler.maybe(0.7, 0.3, 2) * debris, 0.02)


def _halo(sampler: Sampler, path: Picture) -> Picture:
    """Dark where the path is longer than around it, and bright again where it is far longer."""
    excess = path - sampler.uniform(0.85, 1) * sampler.blur(path, sampler.factor(0.04, 0.4))
    excess /= np.abs(excess).mean() / ((np.abs(path) > 0.05).mean() + 0.02) + 0.02
    reversal = sampler.maybe(0.6, 0.1, 0.5) * np.maximum(excess - sampler.uniform(0.8, 2), 0) ** 2
    return 0.5 * (np.minimum(reversal, 5) - np.maximum(excess, -4))


def _slope(sampler: Sampler, path: Picture) -> Picture:
    down, right = (part[1:-1, 1:-1] for part in np.gradient(np.pad(path, 1, mode="edge")))
    angle = sampler.uniform(0, 2 * np.pi)
    return 0.12 * sampler.diameter * (float(np.sin(angle)) * down + float(np.cos(angle)) * right)


def _fringes(sampler: Sampler, path: Picture) -> Picture:
    """Out of focus, a cell is a lens: its curvature shows, on either side with either sign."""
    length = sampler.uniform(0.015, 0.06)
    near = sampler.blur(path, length)
    far = sampler.blur(near, 1.3 * length)
    ringing = sampler.uniform(0, 0.8) * (far - sampler.blur(far, 2 * length))
    return (5 if sampler.chance(0.6) else -5) * (near - far - ringing)


def _near_the_limit(sampler: Sampler, cells: Anatomy) -> Picture:
    """Cells hardly wider than the optics resolve, such as bacteria: smooth and dark, with a halo
    around the whole colony that pales its middle."""
    path = (
        cells.figure
        * np.clip(cells.dome, 0, 1) ** sampler.uniform(0.4, 1)
        * cells.each(sampler, 0.06)
    )
    path = sampler.blur(path, sampler.uniform(0.03, 0.08))
    return sampler.uniform(0.7, 1) * sampler.blur(path, sampler.factor(0.25, 1.2)) - path


def phase(sampler: Sampler, cells: Anatomy) -> Picture:
    slender = cells.figure.any() and np.median(cells.plumpness[1:]) < _SLENDER
    if sampler.chance(0.5 if slender else 0.08):
        return 2.5 * _near_the_limit(sampler, cells)
    path = _optical_path(sampler, cells)
    return _halo(sampler, path) + sampler.maybe(0.3, 0, 0.5) * _fringes(sampler, path)


def dic(sampler: Sampler, cells: Anatomy) -> Picture:
    path = _optical_path(sampler, cells)
    return _slope(sampler, path) + sampler.maybe(0.5, 0, 0.7) * _fringes(sampler, path)


def brightfield(sampler: Sampler, cells: Anatomy) -> Picture:
    path = _optical_path(sampler, cells)
    outline = np.exp(-((cells.depth / sampler.uniform(0.03, 0.06)) ** 2))
    outline *= np.exp(0.4 * sampler.field(0.2)) * (0.3 + cells.plumpness[cells.nearest])
    light = _fringes(sampler, path) - sampler.maybe(0.6, 0.2, 1.2) * outline
    return (
        light
        + sampler.maybe(0.4, 0, 0.5) * _slope(sampler, path)
        - sampler.maybe(0.5, 0, 0.3) * path
    )


def section(sampler: Sampler, cells: Anatomy) -> Float[np.ndarray, "3 h w"]:
    """Red, green and blue of stained tissue; the mask's objects are its nuclei."""
    hollow = np.minimum(sampler.uniform(0.1, 0.7) * cells.each(sampler, 0.5), 0.85)
    chromatin = 1 - hollow * np.clip(cells.depth / 0.09 - 0.4, 0, 1)
    chromatin *= np.exp(sampler.uniform(0.1, 0.45) * hollow * 2 * sampler.texture(0.03))
    chromatin += hollow * sampler.spots(sampler.factor(1, 6), sampler.uniform(0.04, 0.07))
    nuclear = sampler.uniform(0.7, 2) * chromatin * cells.each(sampler, sampler.uniform(0.15, 0.45))

    stroma = np.exp(sampler.uniform(0.1, 0.4) * sampler.texture(sampler.uniform(0.03, 0.08)))
    stroma *= np.exp(sampler.uniform(0, 0.35) * sampler.field(1.0))
    stroma *= 1 + sampler.maybe(0.7, -0.8, 1) * sampler.threads(sampler.uniform(0.4, 1.5))
    gaps = sampler.texture(sampler.uniform(0.08, 0.3)) - sampler.uniform(0.3, 2.2)
    stroma *= np.clip(1 - 3 * gaps, 0.05, 1)
    retracted = cells.some(sampler, sampler.maybe(0.5, 0, 0.6)) * np.exp(
        -((cells.depth / 0.15) ** 2)
    )
    stroma *= 1 - 0.8 * retracted
    blood = np.clip(4 * sampler.spots(sampler.factor(0.02, 0.6), 0.16) - 2, 0, 1)
    counter = sampler.factor(0.2, 1.1) * stroma + sampler.maybe(0.35, 0.4, 1.2) * blood
    grazed = sampler.maybe(0.6, 0.1, 0.5) * sampler.spots(sampler.factor(0.05, 0.6), 0.1)
    basic = sampler.uniform(0.03, 0.3) * nuclear.mean() * stroma + grazed

    inside = sampler.blur(cells.figure, 0.02)
    amounts = inside * nuclear + (1 - inside) * basic, counter * (1 - 0.6 * inside)
    dyes = np.array([_HAEMATOXYLIN, _EOSIN if sampler.chance(0.8) else _DAB], np.float32)
    dyes = np.abs(dyes + sampler.rng.normal(0, 0.08, dyes.shape).astype(np.float32))
    return np.exp(-np.tensordot(dyes.T, np.stack(amounts), 1))
