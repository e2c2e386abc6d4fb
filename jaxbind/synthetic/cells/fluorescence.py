"""The light of stained nuclei, membranes and cytoplasm, with a typical cell at about 1."""

import numpy as np

from jaxbind.synthetic.cells.anatomy import Anatomy
from jaxbind.synthetic.cells.dice import Dice, Picture


def _mottled(dice: Dice, most: float, finest: float = 0.035) -> Picture:
    return np.exp(dice.uniform(0.15, 1) * most * dice.texture(finest * dice.factor(0.7, 2)))


def _chromatin(dice: Dice) -> Picture:
    """Grain, with bright spots or dark nucleoli."""
    spots = dice.spots(dice.factor(1, 12), dice.uniform(0.03, 0.08))
    return _mottled(dice, 0.3) * np.exp(dice.maybe(0.6, -0.8, 0.6) * np.minimum(spots, 1.5))


def nuclei(dice: Dice, cells: Anatomy) -> Picture:
    """The mask's objects are the nuclei."""
    seam = dice.uniform(0, 0.7) * np.exp(-np.abs(cells.depth) / dice.uniform(0.03, 0.12))
    envelope = dice.maybe(0.2, 0.2, 1.5) * np.exp(-((cells.depth / 0.08) ** 2))
    body = (cells.dome + 0.05) ** dice.uniform(0, 0.4) * (1 - seam) + envelope
    light = cells.figure * body * _chromatin(dice) * cells.each(dice, dice.uniform(0.1, 0.5))
    cytoplasm = dice.blur(cells.figure, 0.4) * _mottled(dice, 0.5, 0.08)
    return light + dice.maybe(0.4, 0.05, 0.5) * cytoplasm


def counterstain(dice: Dice, cells: Anatomy) -> Picture:
    """The nuclei within the mask's cells. A few are out of the plane."""
    shown = ~cells.some(dice, dice.maybe(0.4, 0, 0.2))
    light = cells.nucleus * shown * _chromatin(dice) * cells.each(dice, dice.uniform(0.1, 0.4))
    return light + dice.maybe(0.5, 0, 0.2) * cells.figure * cells.dome**0.5


def membrane(dice: Dice, cells: Anatomy) -> Picture:
    """A patchy line between cells, or a thick ring just inside each, as a surface marker gives."""
    marker = dice.chance(0.5)
    width = dice.uniform(0.05, 0.13) if marker else dice.uniform(0.025, 0.07)
    inset = width * dice.uniform(0.5, 1.3) * marker
    depth = cells.depth + dice.uniform(0, 0.5) * width * dice.field(0.07)
    line = np.exp(-(((depth - inset) / (width * cells.each(dice, 0.25 * marker))) ** 2))
    patches = np.exp(dice.uniform(0.1, 0.7) * dice.field(dice.uniform(0.1, 0.35)))
    line *= patches * _mottled(dice, 0.45)
    if not marker and dice.chance(0.35):  # junctions: brighter where cells meet
        line *= np.maximum(np.clip(cells.shore / 0.1 - 0.5, 0, 1), dice.uniform(0.15, 0.7))
    inside = cells.figure * dice.factor(0.04, 0.7) * cells.each(dice, dice.uniform(0.1, 0.5))
    vesicles = dice.maybe(0.5, 0.5, 4) * dice.spots(dice.factor(0.5, 10), 0.035)
    inside *= (_mottled(dice, 0.4) + vesicles) * (1 - dice.maybe(0.6, 0.2, 0.9) * cells.nucleus)
    gains = cells.each(dice, dice.uniform(0.3, 0.8) if marker else dice.uniform(0, 0.35))
    return (line + inside) * dice.blur(gains, 0.02)


def cytoplasm(dice: Dice, cells: Anatomy) -> Picture:
    """Brighter where the cell is thick, with a bright or a dark nucleus."""
    body = (cells.dome + 0.1) ** dice.uniform(0, 0.9)
    around_nucleus = np.exp(-((cells.from_nucleus / dice.uniform(1.3, 2.5)) ** 2))
    body += dice.maybe(0.6, 0.2, 2) * around_nucleus * np.exp(0.4 * dice.field(0.2))
    if dice.chance(0.45):  # a cortex, in ruffles
        ruffles = np.maximum(dice.field(dice.uniform(0.1, 0.3)) + dice.uniform(-0.3, 1), 0)
        body += dice.uniform(0.2, 1) * ruffles * np.exp(-((cells.depth / 0.07) ** 2))
    if dice.chance(0.3):
        body *= 1 + dice.uniform(0.3, 1.2) * dice.threads(dice.uniform(0.25, 0.6))
    body *= 1 + dice.maybe(0.35, 0.3, 2) * dice.spots(dice.factor(2, 25), 0.03)
    contrast = dice.uniform(-0.85, -0.2) if dice.chance(0.6) else dice.maybe(0.6, 0.2, 1.2)
    body *= 1 + contrast * cells.nucleus * ~cells.some(dice, 0.1)
    light = cells.figure * body * _mottled(dice, 0.35) * cells.each(dice, dice.uniform(0.1, 0.5))
    return light / (light.sum() / (cells.figure.sum() + 1) + 1e-3)


def neuropil(dice: Dice, cells: Anatomy) -> Picture:
    """Cell bodies with dark nuclei in a glowing felt with dark vessels, as in a living brain."""
    felt = np.exp(dice.uniform(0.04, 0.14) * dice.texture(dice.uniform(0.06, 0.12)))
    felt += dice.uniform(0.1, 0.6) * dice.spots(dice.factor(0.2, 2), dice.uniform(0.05, 0.1))
    felt += dice.maybe(0.5, 0.05, 0.4) * dice.blur(dice.threads(dice.uniform(1, 3)), 0.04)
    vessels = np.clip(dice.field(dice.uniform(0.3, 0.8)) - dice.uniform(1.2, 2.5), 0, 1)
    excess = dice.factor(0.2, 0.9) * cells.each(dice, 0.6)
    hollow = dice.uniform(0.6, 1.3) * cells.each(dice, 0.35) * cells.nucleus
    body = (1 + excess * (1 - hollow) - 0.1 * hollow).clip(0.3) * _mottled(dice, 0.12, 0.07)
    light = np.where(cells.labels > 0, body, felt * (1 - 0.8 * vessels))
    return dice.blur(light, dice.uniform(0.02, 0.07))
