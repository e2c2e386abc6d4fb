"""Unstained cells and stained sections in transmitted light."""

import numpy as np
from jaxtyping import Float

from jaxbind.synthetic.cells.anatomy import Anatomy
from jaxbind.synthetic.cells.dice import Dice, Picture

# Optical densities in red, green and blue, about as Ruifrok and Johnston 2001 measured them.
_HAEMATOXYLIN = 0.65, 0.70, 0.29
_EOSIN = 0.07, 0.99, 0.11
_DAB = 0.27, 0.57, 0.78
_SLENDER = 0.7  # plumpness


def _optical_path(dice: Dice, cells: Anatomy) -> Picture:
    """How much the cells, their organelles and some debris delay the light."""
    rise = np.clip(cells.dome / dice.uniform(0.3, 1), 0, 1)
    profile = (rise * (2 - rise)) ** dice.uniform(0.4, 1.2)
    rounded = 0.4 + dice.uniform(0, 3) * cells.plumpness[cells.labels] ** 2
    body = (dice.uniform(0.05, 0.5) + profile) * rounded * cells.each(dice, 0.2)
    inside = np.zeros_like(body)
    if dice.chance(0.8):  # else smooth, like bacteria and yeast
        granules = dice.texture(dice.uniform(0.02, 0.04)) * dice.uniform(0.03, 0.2)
        inside += granules * (0.3 + cells.dome) * (1 - dice.uniform(0, 0.8) * cells.nucleus)
        inside += dice.uniform(-0.3, 0.3) * cells.nucleus
        inside += dice.uniform(0, 0.6) * dice.spots(8, 0.035) * cells.nucleus
        inside += dice.maybe(0.5, -0.5, 0.6) * dice.spots(dice.factor(1, 10), 0.03)
        ruffles = np.maximum(dice.field(0.12), 0) * np.exp(-((cells.depth / 0.06) ** 2))
        inside += dice.maybe(0.5, 0.05, 0.4) * ruffles
    path = cells.figure * (body + inside)
    path /= path.sum() / (cells.figure.sum() + 1) + 1e-3 if cells.figure.any() else 1
    debris = dice.spots(dice.factor(0.01, 0.8), dice.uniform(0.02, 0.07))
    return dice.blur(path + dice.maybe(0.7, 0.3, 2) * debris, 0.02)


def _halo(dice: Dice, path: Picture) -> Picture:
    """Dark where the path is longer than around it, and bright again where it is far longer."""
    excess = path - dice.uniform(0.85, 1) * dice.blur(path, dice.factor(0.04, 0.4))
    excess /= np.abs(excess).mean() / ((np.abs(path) > 0.05).mean() + 0.02) + 0.02
    reversal = dice.maybe(0.6, 0.1, 0.5) * np.maximum(excess - dice.uniform(0.8, 2), 0) ** 2
    return 0.5 * (np.minimum(reversal, 5) - np.maximum(excess, -4))


def _slope(dice: Dice, path: Picture) -> Picture:
    down, right = (part[1:-1, 1:-1] for part in np.gradient(np.pad(path, 1, mode="edge")))
    angle = dice.uniform(0, 2 * np.pi)
    return 0.12 * dice.diameter * (float(np.sin(angle)) * down + float(np.cos(angle)) * right)


def _fringes(dice: Dice, path: Picture) -> Picture:
    """Out of focus, a cell is a lens: its curvature shows, on either side with either sign."""
    length = dice.uniform(0.015, 0.06)
    near = dice.blur(path, length)
    far = dice.blur(near, 1.3 * length)
    ringing = dice.uniform(0, 0.8) * (far - dice.blur(far, 2 * length))
    return (5 if dice.chance(0.6) else -5) * (near - far - ringing)


def _near_the_limit(dice: Dice, cells: Anatomy) -> Picture:
    """Cells hardly wider than the optics resolve, such as bacteria: smooth and dark, with a halo
    around the whole colony that pales its middle."""
    path = cells.figure * np.clip(cells.dome, 0, 1) ** dice.uniform(0.4, 1) * cells.each(dice, 0.06)
    path = dice.blur(path, dice.uniform(0.03, 0.08))
    return dice.uniform(0.7, 1) * dice.blur(path, dice.factor(0.25, 1.2)) - path


def phase(dice: Dice, cells: Anatomy) -> Picture:
    slender = cells.figure.any() and np.median(cells.plumpness[1:]) < _SLENDER
    if dice.chance(0.5 if slender else 0.08):
        return 2.5 * _near_the_limit(dice, cells)
    path = _optical_path(dice, cells)
    return _halo(dice, path) + dice.maybe(0.3, 0, 0.5) * _fringes(dice, path)


def dic(dice: Dice, cells: Anatomy) -> Picture:
    path = _optical_path(dice, cells)
    return _slope(dice, path) + dice.maybe(0.5, 0, 0.7) * _fringes(dice, path)


def brightfield(dice: Dice, cells: Anatomy) -> Picture:
    path = _optical_path(dice, cells)
    outline = np.exp(-((cells.depth / dice.uniform(0.03, 0.06)) ** 2))
    outline *= np.exp(0.4 * dice.field(0.2)) * (0.3 + cells.plumpness[cells.nearest])
    light = _fringes(dice, path) - dice.maybe(0.6, 0.2, 1.2) * outline
    return light + dice.maybe(0.4, 0, 0.5) * _slope(dice, path) - dice.maybe(0.5, 0, 0.3) * path


def section(dice: Dice, cells: Anatomy) -> Float[np.ndarray, "3 h w"]:
    """Red, green and blue of stained tissue; the mask's objects are its nuclei."""
    hollow = np.minimum(dice.uniform(0.1, 0.7) * cells.each(dice, 0.5), 0.85)
    chromatin = 1 - hollow * np.clip(cells.depth / 0.09 - 0.4, 0, 1)
    chromatin *= np.exp(dice.uniform(0.1, 0.45) * hollow * 2 * dice.texture(0.03))
    chromatin += hollow * dice.spots(dice.factor(1, 6), dice.uniform(0.04, 0.07))
    nuclear = dice.uniform(0.7, 2) * chromatin * cells.each(dice, dice.uniform(0.15, 0.45))

    stroma = np.exp(dice.uniform(0.1, 0.4) * dice.texture(dice.uniform(0.03, 0.08)))
    stroma *= np.exp(dice.uniform(0, 0.35) * dice.field(1.0))
    stroma *= 1 + dice.maybe(0.7, -0.8, 1) * dice.threads(dice.uniform(0.4, 1.5))
    gaps = dice.texture(dice.uniform(0.08, 0.3)) - dice.uniform(0.3, 2.2)
    stroma *= np.clip(1 - 3 * gaps, 0.05, 1)
    retracted = cells.some(dice, dice.maybe(0.5, 0, 0.6)) * np.exp(-((cells.depth / 0.15) ** 2))
    stroma *= 1 - 0.8 * retracted
    blood = np.clip(4 * dice.spots(dice.factor(0.02, 0.6), 0.16) - 2, 0, 1)
    counter = dice.factor(0.2, 1.1) * stroma + dice.maybe(0.35, 0.4, 1.2) * blood
    grazed = dice.maybe(0.6, 0.1, 0.5) * dice.spots(dice.factor(0.05, 0.6), 0.1)
    basic = dice.uniform(0.03, 0.3) * nuclear.mean() * stroma + grazed

    inside = dice.blur(cells.figure, 0.02)
    amounts = inside * nuclear + (1 - inside) * basic, counter * (1 - 0.6 * inside)
    dyes = np.array([_HAEMATOXYLIN, _EOSIN if dice.chance(0.8) else _DAB], np.float32)
    dyes = np.abs(dyes + dice.rng.normal(0, 0.08, dyes.shape).astype(np.float32))
    return np.exp(-np.tensordot(dyes.T, np.stack(amounts), 1))
