"""Scenes of overlapping smooth outlines."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree


def _curve(rng: np.random.Generator, side: int) -> Float[np.ndarray, "points 2"]:
    angles = np.linspace(0, 2 * np.pi, 6 * side, endpoint=False)
    wobble = sum(
        rng.normal(0, size) * np.cos(lobes * angles + rng.uniform(0, 2 * np.pi))
        for lobes, size in ((2, 0.12), (3, 0.06), (4, 0.025))
    )
    radius = rng.uniform(0.22, 0.35) * side * np.exp(wobble)
    curve = (radius * np.stack([np.sin(angles), np.cos(angles)])).T
    curve *= min(1, 0.84 * side / np.ptp(curve, axis=0).max())
    low, high = 0.05 * side - curve.min(0), 0.92 * side - curve.max(0)
    return curve + rng.uniform(low, high)


def outlines(
    seed: int, side: int = 30, objects: int = 2, *, width: float = 1.5
) -> Float[np.ndarray, "objects side side"]:
    """Random closed curves, each drawn alone with ink from 0 to 1. `.max(0)` is their scene.

    Each curve meets an earlier one. `width` is the lines', in pixels.
    """
    if side < 10 or objects < 1 or not 1 <= width <= side / 5:
        raise ValueError("side must be at least 10, objects at least 1, and width 1 to side / 5")
    rng, pixels = np.random.default_rng(seed), np.indices((side, side)).reshape(2, -1).T
    drawn: list[np.ndarray] = []
    while len(drawn) < objects:
        tree = KDTree(_curve(rng, side), leafsize=32, balanced_tree=False)
        distance = tree.query(pixels, distance_upper_bound=0.5 + width / 2)[0]
        ink = np.clip(0.5 + width / 2 - np.reshape(distance, (side, side)), 0, 1)
        if not drawn or np.minimum(ink, np.max(drawn, 0)).max() > 0.8:
            drawn.append(ink)
    return np.array(drawn, np.float32)
