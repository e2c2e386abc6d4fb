"""Simulated confocal stacks, with their true labels."""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.spatial.transform import Rotation


def _centres(rng: np.random.Generator, room: np.ndarray, gap: float, count: int) -> np.ndarray:
    """Up to `count` points at least `gap` apart, half of them placed against an earlier one."""
    centres = np.empty((0, 3))
    for _ in range(20 * count):
        new = rng.random(3) * room
        if len(centres) and rng.random() < 0.5:
            way = rng.standard_normal(3)
            new = rng.choice(centres) + 1.05 * gap * way / np.linalg.norm(way)
        if ((new >= 0) & (new < room)).all() and (
            np.linalg.norm(centres - new, axis=1) >= gap
        ).all():
            centres = np.vstack([centres, new])
        if len(centres) == count:
            break
    return centres


def _ellipsoids(
    rng: np.random.Generator, shape: tuple[int, ...], diameter: float, density: float
) -> Int[np.ndarray, "d h w"]:
    """Where two overlap, a voxel goes to the one that it lies deeper in."""
    count = max(1, round(density * np.prod(shape) / (np.pi * diameter**3 / 6)))
    labels, nearest = np.zeros(shape, np.int32), np.ones(shape, np.float32)
    for number, centre in enumerate(_centres(rng, np.array(shape), 0.85 * diameter, count), 1):
        radii = diameter / 2 * np.exp(rng.normal(0, 0.1) + rng.normal(0, 0.12, 3))
        window = tuple(
            slice(max(0, int(c - radii.max())), int(c + radii.max()) + 2) for c in centre
        )
        corner = np.array([part.start for part in window]) - centre
        places = np.moveaxis(np.indices(nearest[window].shape), 0, -1) + corner
        turn = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
        reach = np.linalg.norm(places @ turn / radii, axis=-1)
        labels[window][reach < nearest[window]] = number
        nearest[window] = np.minimum(reach, nearest[window])
    return labels


def volume(
    seed: int,
    shape: tuple[int, int, int] = (32, 128, 128),
    *,
    z_step: float = 2.0,
    stain: Literal["filled", "ring"] = "filled",
    diameter: float = 20.0,
    density: float = 0.2,
    photons: float = 60.0,
) -> tuple[Float[np.ndarray, "d h w"], Int[np.ndarray, "d h w"]]:
    """A stack of touching cells, more blurred in depth than across, and dimmer below; and its mask.

    Planes are `z_step` pixels apart, and `density` is about the share of the volume that cells
    fill. The rest is as in `tissue`.
    """
    if stain not in ("filled", "ring"):
        raise ValueError(f"stain must be 'filled' or 'ring', not {stain!r}")
    rng = np.random.default_rng(seed)
    planes = ((np.arange(shape[0]) + 0.5) * z_step).astype(int)
    labels = _ellipsoids(rng, (int(shape[0] * z_step) + 1, *shape[1:]), diameter, density)

    def blurred(light: np.ndarray, deep: float, across: float) -> np.ndarray:
        """At the planes; lengths are in diameters."""
        along = ndimage.gaussian_filter1d(light, deep * diameter, 0, truncate=3)[planes]
        return ndimage.gaussian_filter(along, across * diameter, truncate=3, axes=(1, 2))

    grain = ndimage.gaussian_filter(rng.standard_normal(labels.shape, np.float32), 0.06 * diameter)
    dye = np.exp(rng.uniform(0.05, 0.3) * grain / grain.std()) * (labels > 0)
    if stain == "ring":
        wall = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
        dye = 0.1 * dye + 1.5 * wall * np.exp(0.2 * grain / grain.std())
    dye *= np.exp(rng.normal(0, 0.22, labels.max() + 1))[labels]
    light = blurred(dye, rng.uniform(0.06, 0.16), 0.04) + 0.12 * blurred(dye, 0.6, 0.3) + 0.05
    light *= np.exp(-rng.uniform(0, 0.6) * planes / planes.max(initial=1))[:, None, None]
    counts = rng.poisson(photons * light) + rng.normal(0, 1.5, shape)
    mask = np.searchsorted(np.union1d(labels[planes], [0]), labels[planes])
    return (counts / photons).astype(np.float32), mask.astype(np.int32)
