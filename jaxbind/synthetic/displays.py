"""Displays from perception research, as grey images with their true groups."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Integer

Image = Float[np.ndarray, "h w"]
Labels = Integer[np.ndarray, "h w"]

_SIDE, _CELLS = 256, 16
_STROKES = {  # (y0, x0, y1, x1), in units of half a texton
    "bar": [(0, -1, 0, 1)],
    "dot": [(0, -0.12, 0, 0.12), (-0.12, 0, 0.12, 0)],
    "+": [(0, -0.8, 0, 0.8), (-0.8, 0, 0.8, 0)],
    "L": [(0.8, -0.8, 0.8, 0.8), (-0.8, -0.8, 0.8, -0.8)],
    "T": [(-0.8, -0.8, -0.8, 0.8), (-0.8, 0, 0.8, 0)],
}


def _texton(shape: str, angle: float, shift: np.ndarray) -> Image:
    size = _SIDE // _CELLS
    y, x = np.indices((size, size)) - (size - 1) / 2 - shift[:, None, None]
    points = np.stack(
        [y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)], -1
    )
    ink = np.zeros((size, size))
    for start, end in 5.2 * np.reshape(_STROKES[shape], (-1, 2, 2)):
        along = np.clip((points - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
        distance = np.linalg.norm(points - start - along[..., None] * (end - start), axis=2)
        ink = np.maximum(ink, np.clip(1.3 - distance, 0, 1))
    return ink


def _display(
    rng: np.random.Generator, groups: Labels, element: Callable[[int, int, int], tuple[str, float]]
) -> tuple[Image, Labels]:
    """`element(group, row, column)` is a cell's shape and angle. Cells of group −1 stay empty."""
    size, image = _SIDE // _CELLS, np.zeros((_SIDE, _SIDE), np.float32)
    for y, x in np.argwhere(groups >= 0):
        texton = _texton(*element(int(groups[y, x]), y, x), rng.uniform(-1, 1, 2))
        image[y * size : (y + 1) * size, x * size : (x + 1) * size] = texton
    return image, groups.repeat(size, 0).repeat(size, 1)


def stimuli(seed: int = 0) -> dict[str, tuple[Image, Labels]]:
    """Named 256² displays. The groups are as constructed, seen or not; −1 is empty space."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((_CELLS, _CELLS))
    halves, square = 1 * (x >= 8), 1 * (np.maximum(abs(y - 7.5), abs(x - 7.5)) < 4)
    patches = 1 * ((abs(y - 7.5) < 3) & (abs(abs(x - 7.5) - 4.5) < 2.6))
    centres = (3.5, 3.5), (4.5, 12), (12, 7.5)
    clusters = sum((n + 1) * (np.hypot(y - v, x - u) < 3) for n, (v, u) in enumerate(centres)) - 1

    def turned(*shapes: str) -> Callable[..., tuple[str, float]]:
        return lambda group, *_: (shapes[group], rng.uniform(0, 2 * np.pi))

    def tilted(group: int, *_: int) -> tuple[str, float]:
        return "bar", np.pi / 4 + group * np.pi / 2

    displays = {
        "tilted bars": (square, tilted),
        "+ and L": (halves, turned("+", "L")),
        "L and T": (halves, turned("L", "T")),
        # Every orientation occurs on both sides: only the jump at the border parts them.
        "orientation contrast": (
            halves,
            lambda g, y, x: ("bar", (y + x) * np.pi / 16 + g * np.pi / 2),
        ),
        "like regions apart": (patches, tilted),
        "proximity": (clusters, lambda *_: ("dot", 0.0)),
        "similarity": (y // 4 % 2, lambda group, *_: (("dot", "+")[group], 0.0)),
    }
    return {name: _display(rng, *display) for name, display in displays.items()}


def contour_in_clutter(
    seed: int = 0, clutter: int = 150
) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, " n"], Integer[np.ndarray, " n"]]:
    """Edges in a 100² field: their places, their angles, and 1 for the 36 on a closed curve."""
    rng, turn = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 36, endpoint=False)
    radius = 30 + 3 * np.cos(2 * turn + rng.uniform(0, 2 * np.pi))
    places = 50 + (radius * np.stack([np.sin(turn), np.cos(turn)])).T
    angles = np.arctan2(*(np.roll(places, -1, 0) - np.roll(places, 1, 0)).T)
    # Clutter is as evenly spaced as the curve, so that density gives nothing away.
    for place in rng.uniform(0, 100, (40 * clutter, 2)):
        if len(places) < len(turn) + clutter and np.hypot(*(places - place).T).min() > 5:
            places = np.vstack([places, place])
    angles = np.append(angles, rng.uniform(0, np.pi, len(places) - len(turn)))
    return places, angles, 1 * (np.arange(len(places)) < len(turn))
