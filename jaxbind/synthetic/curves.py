"""Scenes of overlapping line figures: closed outlines, open curves and letters."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Complex, Float
from scipy.spatial import KDTree

_Points = Float[np.ndarray, "points 2"]
_Path = Complex[np.ndarray, " corners"]  # places are y + ix

# A letter's strokes, each through places on a grid of 5 × 5, which are written as row and column.
_LETTERS = {
    "A": "40 02 44, 31 33",
    "C": "04 01 10 30 41 44",
    "D": "00 40 43 34 14 03 00",
    "E": "04 00 40 44, 20 23",
    "F": "04 00 40, 20 23",
    "H": "00 40, 04 44, 20 24",
    "J": "04 34 43 41 30",
    "K": "00 40, 04 20 44",
    "L": "00 40 44",
    "M": "40 00 32 04 44",
    "N": "40 00 44 04",
    "P": "40 00 03 14 23 20",
    "R": "40 00 03 14 23 20, 22 44",
    "S": "04 01 10 21 23 34 43 40",
    "T": "00 04, 02 42",
    "U": "00 30 41 43 34 04",
    "V": "00 42 04",
    "W": "00 41 12 43 04",
    "Y": "00 22 04, 22 42",
    "Z": "00 04 40 44",
}
_ROUND_LETTERS = "CDJPRSU"


def _blob(rng: np.random.Generator, side: int) -> _Points:
    angles = np.linspace(0, 2 * np.pi, 6 * side, endpoint=False)
    wobble = sum(
        rng.normal(0, size) * np.cos(lobes * angles + rng.uniform(0, 2 * np.pi))
        for lobes, size in ((2, 0.12), (3, 0.06), (4, 0.025))
    )
    radius = rng.uniform(0.22, 0.35) * side * np.exp(wobble)
    return (radius * np.stack([np.sin(angles), np.cos(angles)])).T


def _traced(paths: Sequence[_Path], scale: float, turn: float) -> _Points:
    """Points a third of a pixel apart along the paths, once these are scaled and turned."""
    points = []
    for path in paths:
        corners = path * scale * np.exp(1j * turn)
        way = np.cumsum(np.abs(np.diff(corners, prepend=corners[0])))
        points.append(np.interp(np.linspace(0, way[-1], 2 + int(3 * way[-1])), way, corners))
    joined = np.concatenate(points)
    return np.stack([np.real(joined), np.imag(joined)], 1)


def _ellipse(rng: np.random.Generator, side: int) -> _Points:
    angles = np.linspace(0, 2 * np.pi, 100)
    path = np.cos(angles) + 1j * np.sin(angles) / rng.uniform(1.3, 3)
    return _traced([path], rng.uniform(0.28, 0.42) * side, rng.uniform(0, np.pi))


def _polygon(rng: np.random.Generator, side: int) -> _Points:
    count = rng.integers(3, 6)
    corners = np.exp(2j * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count)
    path = np.append(corners, corners[0])
    return _traced([path], rng.uniform(0.28, 0.42) * side, rng.uniform(0, 2 * np.pi))


def _line(rng: np.random.Generator, side: int) -> _Points:
    return _traced([np.array([0, 1 + 0j])], rng.uniform(0.55, 0.95) * side, rng.uniform(0, np.pi))


def _curve(rng: np.random.Generator, side: int) -> _Points:
    """Open, with a curvature that changes evenly from end to end: an arc, a hook or an S."""
    first, last = rng.uniform(-9, 9, 2)
    curvature = np.linspace(first, last, 60)
    path = np.cumsum(np.exp(1j * np.cumsum(curvature) / 60)) / 60
    return _traced([path], rng.uniform(0.8, 1.4) * side, rng.uniform(0, 2 * np.pi))


def _rounded(path: _Path) -> _Path:
    """With its obtuse corners cut off twice. Right angles stay."""
    for _ in range(2):
        before, after = path[:-2] - path[1:-1], path[2:] - path[1:-1]
        cut = 0.25 * (np.real(before * after.conj()) < -1e-9)
        inner = np.stack([path[1:-1] + cut * before, path[1:-1] + cut * after], 1).ravel()
        path = np.concatenate([path[:1], inner, path[-1:]])
    return path


def _letter(rng: np.random.Generator, side: int) -> _Points:
    name, breadth = rng.choice(list(_LETTERS)), rng.uniform(0.6, 0.9)
    paths = [
        np.array([int(row) + 1j * breadth * int(column) for row, column in stroke.split()]) / 4
        for stroke in _LETTERS[name].split(",")
    ]
    if name in _ROUND_LETTERS:
        paths = [_rounded(path) for path in paths]
    return _traced(paths, rng.uniform(0.5, 0.75) * side, rng.uniform(-0.6, 0.6))


_MAKERS: dict[str, Callable[[np.random.Generator, int], _Points]] = {
    "blob": _blob,
    "ellipse": _ellipse,
    "polygon": _polygon,
    "line": _line,
    "curve": _curve,
    "letter": _letter,
}
FAMILIES = tuple(_MAKERS)


def _placed(points: _Points, rng: np.random.Generator, side: int) -> _Points:
    points = points * min(1, 0.84 * side / np.ptp(points, axis=0).max())
    low, high = 0.05 * side - points.min(0), 0.92 * side - points.max(0)
    return points + rng.uniform(low, high)


def outlines(
    seed: int,
    side: int = 30,
    objects: int = 2,
    *,
    width: float = 1.5,
    families: str | Sequence[str] = "blob",
) -> Float[np.ndarray, "objects side side"]:
    """Random line figures, each drawn alone with ink from 0 to 1. `.max(0)` is their scene.

    Each figure meets an earlier one. `width` is the lines', in pixels. Each figure is from one of
    `families`, of which `FAMILIES` lists all: smooth closed blobs, ellipses, polygons of three to
    five corners, straight lines, open curves and capital letters.
    """
    if side < 10 or objects < 1 or not 1 <= width <= side / 5:
        raise ValueError("side must be at least 10, objects at least 1, and width 1 to side / 5")
    names = [families] if isinstance(families, str) else list(families)
    if not names or not set(names) <= set(FAMILIES):
        raise ValueError(f"families must be some of {', '.join(FAMILIES)}, not {families!r}")
    rng, pixels = np.random.default_rng(seed), np.indices((side, side)).reshape(2, -1).T
    chosen = rng.choice(names, objects) if len(names) > 1 else names * objects
    drawn: list[np.ndarray] = []
    while len(drawn) < objects:
        points = _placed(_MAKERS[chosen[len(drawn)]](rng, side), rng, side)
        tree = KDTree(points, leafsize=32, balanced_tree=False)
        distance = tree.query(pixels, distance_upper_bound=0.5 + width / 2)[0]
        ink = np.clip(0.5 + width / 2 - np.reshape(distance, (side, side)), 0, 1)
        # Even the first must have full ink, for others to meet: a thin straight line may lack it.
        if np.minimum(ink, np.max(drawn or [ink], 0)).max() > 0.8:
            drawn.append(ink)
    return np.array(drawn, np.float32)
