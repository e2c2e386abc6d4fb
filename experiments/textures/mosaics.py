"""Outex's mosaics, and new ones with random layouts from their textures."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from jaxbind import synthetic
from jaxbind.io import read_image

TUNING, TEST = range(20), range(20, 60)
_PATCH = 96


def outex(folder: Path, numbers: range) -> list[tuple[np.ndarray, np.ndarray]]:
    truth = read_image(folder / "gt.png").pixels
    labels = np.unique(truth, return_inverse=True)[1].reshape(truth.shape) + 1
    return [(read_image(folder / f"{n:03}.png").pixels / np.float32(255), labels) for n in numbers]


def _quilt(rng: np.random.Generator, image: np.ndarray, region: np.ndarray) -> np.ndarray:
    """A whole image of one region's texture, from random patches of it. The seams show."""
    corners = np.argwhere(ndimage.minimum_filter(region, _PATCH + 1, mode="constant"))
    corners = rng.choice(corners - _PATCH // 2, (7, 7))
    quilt = np.block([[image[y : y + _PATCH, x : x + _PATCH] for y, x in row] for row in corners])
    return quilt[rng.integers(_PATCH) :, rng.integers(_PATCH) :][:512, :512]


def relaid(
    sources: list[tuple[np.ndarray, np.ndarray]], seed: int, regions: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to five textures of one Outex mosaic, and beyond five made-up ones, in a new layout."""
    rng = np.random.default_rng(seed)
    image, labels = sources[rng.integers(len(sources))]
    pieces = [_quilt(rng, image, labels == n) for n in rng.permutation(5)[:regions] + 1]
    pieces += [0.8 * synthetic.texture(10 * seed + n, (512, 512)) for n in range(5, regions)]
    return synthetic.mosaic(seed, (512, 512), textures=pieces)


def made_up(seed: int, regions: int, side: int = 512) -> tuple[np.ndarray, np.ndarray]:
    """Made-up textures under uneven light; every third mosaic is in colour."""
    rng = np.random.default_rng(seed)
    image, labels = synthetic.mosaic(seed, (side, side), regions)
    image = image * np.exp(ndimage.zoom(rng.normal(0, 0.07, (3, 3)), side / 3))
    tints = 1 + rng.normal(0, 0.12, (regions + 1, 3)) * (seed % 3 == 0)
    return np.clip(image[..., None] * tints[labels], 0, 1).astype(np.float32), labels


def training(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Outex's tuning mosaics, and random layouts of one to eight textures."""
    sources = outex(folder, TUNING)
    relaids = [relaid(sources, seed, 1 + seed % 8) for seed in range(24)]
    return sources + relaids + [made_up(s, 1 + s % 8, 512 if s < 16 else 256) for s in range(32)]
