"""Smooth closed outlines, fitted to ink (ours).

Places are complex numbers, y + ix. An outline is a row: its centre's two coordinates, then the
mean and the harmonics of its radius.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

_ORDERS = np.arange(2, 6, dtype=np.float32)  # the first harmonic is a shift of the centre
_BENDING = np.pad(np.tile(_ORDERS**2 - 1, 2) ** 2, (3, 0))
_AROUND = np.exp(2j * np.pi * np.arange(48) / 48).astype(np.complex64)[None]
_SMALLEST = 2.0  # px of radius
_REACHES = 4.0, 2.0, 1.2, 0.8  # px
_DAMPING = 0.3

Outlines = Float[np.ndarray, "outlines 11"]
AtPoints = Float[np.ndarray, "outlines points"]


class Ink(NamedTuple):
    """A figure, its pixels on and beside the lines, and what its outlines are like."""

    picture: Float[np.ndarray, "h w"]
    points: Complex[np.ndarray, " points"]
    amounts: Float[np.ndarray, " points"]
    edge: float  # px from the middle of a line to where its ink ends
    stiffness: float  # the cost of `bending`, in squared ink
    price: float  # of an outline, likewise

    def drawn(self, distances: np.ndarray) -> np.ndarray:
        """The ink at these distances from a line."""
        return np.clip(self.edge - np.abs(distances), 0, 1)


def _centres(outlines: Outlines) -> Complex[np.ndarray, "outlines 1"]:
    return outlines[:, :1] + 1j * outlines[:, 1:2]


def _radius(outlines: Outlines, ways: Complex[np.ndarray, "_ n"]) -> tuple[np.ndarray, ...]:
    """In these directions from the centre: the radius, its slope by the angle, and its terms."""
    terms = np.ones((len(ways), 1 + 2 * len(_ORDERS), ways.shape[1]), np.float32)
    wave = ways
    for n in range(1, len(_ORDERS) + 1):
        wave = wave * ways
        terms[:, n], terms[:, n + len(_ORDERS)] = np.real(wave), np.imag(wave)
    cosines, sines = np.split(outlines[:, 3:], 2, 1)
    turned = np.hstack([0 * outlines[:, :1], _ORDERS * sines, -_ORDERS * cosines])
    radius, slope = np.moveaxis(np.stack([outlines[:, 2:], turned], 1) @ terms, 1, 0)
    return radius, slope, terms


def _linearised(
    outlines: Outlines, points: Complex[np.ndarray, " points"]
) -> tuple[AtPoints, Float[np.ndarray, "outlines 11 points"]]:
    """How far each point lies outside each outline, and how much each parameter lessens that."""
    offsets = points - (_centres(outlines) + 1e-4)
    lengths = np.abs(offsets) + 1e-9
    ways = offsets * (1 / lengths)
    radius, slope, terms = _radius(outlines, ways)
    tilt = slope / np.maximum(radius, _SMALLEST)
    normals, foreshortening = ways * (1 - 1j * tilt), 1 / np.sqrt(1 + tilt**2)
    effects = np.concatenate([normals.real[:, None], normals.imag[:, None], terms], 1)
    effects *= foreshortening[:, None]
    return (lengths - radius) * foreshortening, effects


def distances(outlines: Outlines, points: Complex[np.ndarray, " points"]) -> AtPoints:
    """Of each point from each outline; exact near the line."""
    return np.abs(_linearised(outlines, points)[0])


def trace(outlines: Outlines) -> Complex[np.ndarray, "outlines 48"]:
    """Places all round each outline."""
    return _centres(outlines) + _radius(outlines, _AROUND)[0] * _AROUND


def bending(outlines: Outlines) -> Float[np.ndarray, " outlines"]:
    """How unevenly each is curved, whatever its size: 0 for a circle."""
    return outlines**2 @ _BENDING / outlines[:, 2] ** 2


def _step(
    outlines: Outlines, effects: np.ndarray, misses: AtPoints, weights: AtPoints, stiffness: float
) -> Outlines:
    """A damped Gauss-Newton step on the weighted squared misses, and the bending."""
    heeded = effects * weights[:, None]
    springs = stiffness * _BENDING / outlines[:, 2:3] ** 2
    curvature = heeded @ effects.mT + np.eye(len(_BENDING)) * (springs[:, None] + _DAMPING)
    force = heeded @ misses[..., None] - (springs * outlines)[..., None]
    moved = (outlines + np.linalg.solve(curvature, force)[..., 0]).astype(np.float32)
    moved[:, 2] = np.maximum(moved[:, 2], _SMALLEST)
    return moved


def through(wanted: AtPoints, ink: Ink) -> Outlines:
    """An outline through each row's ink. It starts as a circle, and heeds ever nearer ink only."""
    shares = (wanted + 1e-9) / np.sum(wanted + 1e-9, 1, keepdims=True)
    centres = shares @ ink.points
    radii = np.sum(shares * np.abs(ink.points - centres[:, None]), 1)
    circles = np.stack([centres.real, centres.imag, np.maximum(radii, _SMALLEST)], 1)
    outlines = np.pad(np.float32(circles), ((0, 0), (0, 2 * len(_ORDERS))))
    for reach in _REACHES:
        outside, effects = _linearised(outlines, ink.points)
        # Other ink pulls a little, and so leads the outline where the row has none.
        weights = (wanted + 0.1 / reach**2 * ink.amounts) / (1 + (outside / reach) ** 2) ** 2
        outlines = _step(outlines, effects, outside, weights, 6 * reach * ink.stiffness)
    return outlines


def polish(sets: list[Outlines], ink: Ink, steps: int) -> list[Outlines]:
    """Move the outlines of each set so that together they draw the ink.

    An outline backs away from a pixel that it would make too dark. A pixel that is not yet dark
    enough pulls the nearest outline.
    """
    sizes = [len(each) for each in sets]
    outlines, ends = np.vstack(sets), np.cumsum(sizes)[:-1]
    for _ in range(steps):
        outside, effects = _linearised(outlines, ink.points)
        away = np.abs(outside)
        nearest = np.vstack([each == each.min(0) for each in np.split(away, ends)])
        too_far = away - (ink.edge - ink.amounts)
        pushed = (too_far < 0) & (ink.amounts < 0.95)
        pulled = (too_far > 0) & (ink.amounts > 0.05) & nearest
        weights = (pushed | pulled) / (1 + too_far**2)
        outlines = _step(outlines, effects, np.sign(outside) * too_far, weights, ink.stiffness)
    return np.split(outlines, ends)
