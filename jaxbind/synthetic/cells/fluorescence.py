"""The light of stained nuclei, membranes and cytoplasm, with a typical cell at about 1."""

import numpy as np

from jaxbind.synthetic.cells.anatomy import Anatomy
from jaxbind.synthetic.cells.sampler import Picture, Sampler


def _mottled(sampler: Sampler, most: float, finest: float = 0.035) -> Picture:
    return np.exp(
        sampler.uniform(0.15, 1) * most * sampler.texture(finest * sampler.factor(0.7, 2))
    )


def _chromatin(sampler: Sampler) -> Picture:
    """Grain, with bright spots or dark nucleoli."""
    spots = sampler.spots(sampler.factor(1, 12), sampler.uniform(0.03, 0.08))
    return _mottled(sampler, 0.3) * np.exp(sampler.maybe(0.6, -0.8, 0.6) * np.minimum(spots, 1.5))


def nuclei(sampler: Sampler, cells: Anatomy) -> Picture:
    """The mask's objects are the nuclei."""
    seam = sampler.uniform(0, 0.7) * np.exp(-np.abs(cells.depth) / sampler.uniform(0.03, 0.12))
    envelope = sampler.maybe(0.2, 0.2, 1.5) * np.exp(-((cells.depth / 0.08) ** 2))
    body = (cells.dome + 0.05) ** sampler.uniform(0, 0.4) * (1 - seam) + envelope
    light = (
        cells.figure * body * _chromatin(sampler) * cells.each(sampler, sampler.uniform(0.1, 0.5))
    )
    cytoplasm = sampler.blur(cells.figure, 0.4) * _mottled(sampler, 0.5, 0.08)
    return light + sampler.maybe(0.4, 0.05, 0.5) * cytoplasm


def counterstain(sampler: Sampler, cells: Anatomy) -> Picture:
    """The nuclei within the mask's cells. A few are out of the plane."""
    shown = ~cells.some(sampler, sampler.maybe(0.4, 0, 0.2))
    light = (
        cells.nucleus * shown * _chromatin(sampler) * cells.each(sampler, sampler.uniform(0.1, 0.4))
    )
    return light + sampler.maybe(0.5, 0, 0.2) * cells.figure * cells.dome**0.5


def membrane(sampler: Sampler, cells: Anatomy) -> Picture:
    """A patchy line between cells, or a thick ring just inside each, as a surface marker gives."""
    marker = sampler.chance(0.5)
    width = sampler.uniform(0.05, 0.13) if marker else sampler.uniform(0.025, 0.07)
    inset = width * sampler.uniform(0.5, 1.3) * marker
    depth = cells.depth + sampler.uniform(0, 0.5) * width * sampler.field(0.07)
    line = np.exp(-(((depth - inset) / (width * cells.each(sampler, 0.25 * marker))) ** 2))
    patches = np.exp(sampler.uniform(0.1, 0.7) * sampler.field(sampler.uniform(0.1, 0.35)))
    line *= patches * _mottled(sampler, 0.45)
    if not marker and sampler.chance(0.35):  # junctions: brighter where cells meet
        line *= np.maximum(np.clip(cells.shore / 0.1 - 0.5, 0, 1), sampler.uniform(0.15, 0.7))
    inside = (
        cells.figure * sampler.factor(0.04, 0.7) * cells.each(sampler, sampler.uniform(0.1, 0.5))
    )
    vesicles = sampler.maybe(0.5, 0.5, 4) * sampler.spots(sampler.factor(0.5, 10), 0.035)
    inside *= (_mottled(sampler, 0.4) + vesicles) * (
        1 - sampler.maybe(0.6, 0.2, 0.9) * cells.nucleus
    )
    gains = cells.each(sampler, sampler.uniform(0.3, 0.8) if marker else sampler.uniform(0, 0.35))
    return (line + inside) * sampler.blur(gains, 0.02)


def cytoplasm(sampler: Sampler, cells: Anatomy) -> Picture:
    """Brighter where the cell is thick, with a bright or a dark nucleus."""
    body = (cells.dome + 0.1) ** sampler.uniform(0, 0.9)
    around_nucleus = np.exp(-((cells.from_nucleus / sampler.uniform(1.3, 2.5)) ** 2))
    body += sampler.maybe(0.6, 0.2, 2) * around_nucleus * np.exp(0.4 * sampler.field(0.2))
    if sampler.chance(0.45):  # a cortex, in ruffles
        ruffles = np.maximum(sampler.field(sampler.uniform(0.1, 0.3)) + sampler.uniform(-0.3, 1), 0)
        body += sampler.uniform(0.2, 1) * ruffles * np.exp(-((cells.depth / 0.07) ** 2))
    if sampler.chance(0.3):
        body *= 1 + sampler.uniform(0.3, 1.2) * sampler.threads(sampler.uniform(0.25, 0.6))
    body *= 1 + sampler.maybe(0.35, 0.3, 2) * sampler.spots(sampler.factor(2, 25), 0.03)
    contrast = sampler.uniform(-0.85, -0.2) if sampler.chance(0.6) else sampler.maybe(0.6, 0.2, 1.2)
    body *= 1 + contrast * cells.nucleus * ~cells.some(sampler, 0.1)
    light = (
        cells.figure
        * body
        * _mottled(sampler, 0.35)
        * cells.each(sampler, sampler.uniform(0.1, 0.5))
    )
    return light / (light.sum() / (cells.figure.sum() + 1) + 1e-3)


def neuropil(sampler: Sampler, cells: Anatomy) -> Picture:
    """Cell bodies with dark nuclei in a glowing felt with dark vessels, as in a living brain."""
    felt = np.exp(sampler.uniform(0.04, 0.14) * sampler.texture(sampler.uniform(0.06, 0.12)))
    felt += sampler.uniform(0.1, 0.6) * sampler.spots(
        sampler.factor(0.2, 2), sampler.uniform(0.05, 0.1)
    )
    felt += sampler.maybe(0.5, 0.05, 0.4) * sampler.blur(
        sampler.threads(sampler.uniform(1, 3)), 0.04
    )
    vessels = np.clip(sampler.field(sampler.uniform(0.3, 0.8)) - sampler.uniform(1.2, 2.5), 0, 1)
    excess = sampler.factor(0.2, 0.9) * cells.each(sampler, 0.6)
    hollow = sampler.uniform(0.6, 1.3) * cells.each(sampler, 0.35) * cells.nucleus
    body = (1 + excess * (1 - hollow) - 0.1 * hollow).clip(0.3) * _mottled(sampler, 0.12, 0.07)
    light = np.where(cells.labels > 0, body, felt * (1 - 0.8 * vessels))
    return sampler.blur(light, sampler.uniform(0.02, 0.07))
