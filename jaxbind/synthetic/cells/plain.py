"""Simulated fluorescence images of tissue, with their true labels."""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage


def _scatter(
    rng: np.random.Generator, shape: tuple[int, int], gap: float, count: int
) -> np.ndarray:
    """Up to `count` centres at least `gap` apart, half of them placed against an earlier one."""
    centres = np.empty((0, 2))
    for _ in range(30 * count):
        if len(centres) == count:
            break
        new = rng.random(2) * shape
        if len(centres) and rng.random() < 0.5:
            angle = rng.uniform(0, 2 * np.pi)
            new = rng.choice(centres) + 1.05 * gap * np.array([np.sin(angle), np.cos(angle)])
        if (new >= 0).all() and (new < shape).all() and (np.hypot(*(centres - new).T) >= gap).all():
            centres = np.vstack([centres, new])
    return centres


def _outline_cells(
    rng: np.random.Generator, shape: tuple[int, int], diameter: float, density: float
) -> Int[np.ndarray, "h w"]:
    """Wobbly ellipses. Where two overlap, a pixel goes to the one that it lies deeper in."""
    count = max(1, round(density * shape[0] * shape[1] / (np.pi * diameter**2 / 4)))
    labels, nearest = np.zeros(shape, np.int32), np.ones(shape)
    for number, centre in enumerate(_scatter(rng, shape, 0.85 * diameter, count), 1):
        window = tuple(
            slice(max(0, int(c - 1.2 * diameter)), int(c + 1.2 * diameter)) for c in centre
        )
        y, x = np.indices(nearest[window].shape)
        y, x = y + window[0].start - centre[0], x + window[1].start - centre[1]
        wobble = sum(
            rng.normal(0, size) * np.cos(lobes * np.arctan2(y, x) + rng.uniform(0, 2 * np.pi))
            for lobes, size in ((2, 0.13), (3, 0.05), (4, 0.025))
        )
        reach = np.hypot(y, x) / (diameter / 2 * np.exp(rng.normal(0, 0.12) + wobble))
        labels[window][reach < nearest[window]] = number
        nearest[window] = np.minimum(reach, nearest[window])
    return np.searchsorted(np.union1d(labels, [0]), labels).astype(np.int32)


def tissue(
    seed: int,
    shape: tuple[int, int] = (256, 256),
    *,
    stain: Literal["filled", "ring"] = "filled",
    diameter: float = 20.0,
    density: float = 0.35,
    photons: float = 80.0,
) -> tuple[Float[np.ndarray, "h w"], Int[np.ndarray, "h w"]]:
    """An image of touching cells of varied shape, with blur, noise and uneven light; and its mask.

    Args:
        seed: the same seed gives the same image.
        shape: height and width.
        stain: `filled` is like a nuclear dye, `ring` like a marker on the cell's surface.
        diameter: of a typical cell, in pixels.
        density: about the share of the image that cells cover.
        photons: counted in a bright pixel; fewer means more noise.
    """
    if stain not in ("filled", "ring"):
        raise ValueError(f"stain must be 'filled' or 'ring', not {stain!r}")
    rng = np.random.default_rng(seed)
    labels = _outline_cells(rng, shape, diameter, density)

    def field(scale: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.standard_normal(shape), scale * diameter)
        return (noise - noise.mean()) / (noise.std() + 1e-12)

    edge = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    depth = (np.asarray(ndimage.distance_transform_edt(~edge)) + 0.5) / diameter
    if stain == "ring":
        dye = 0.12 + 1.2 * np.exp(-((depth / 0.1) ** 2)) * np.exp(0.2 * field(0.2))
    else:
        dye = (1 - 0.55 * np.exp(-depth / 0.08)) * np.exp(0.13 * field(0.07))
    dye *= np.exp(rng.normal(0, 0.22, labels.max() + 1))[labels] * (labels > 0)
    light = ndimage.gaussian_filter(dye, 0.045 * diameter) + 0.08 * np.exp(0.2 * field(0.6))
    light += 0.1 * ndimage.gaussian_filter(dye, 0.5 * diameter)  # out-of-focus haze
    ramp = np.tensordot(rng.normal(0, 0.3, 2), np.indices(shape) / max(shape) - 0.5, 1)
    counts = rng.poisson(photons * light * np.exp(ramp)) + rng.normal(0, 1.5, shape)
    return (counts / photons).astype(np.float32), labels
