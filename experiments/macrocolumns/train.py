"""Learn the published method's Hebbian weights, and a model for our method."""

import argparse
from pathlib import Path

import bsds
import coil
import numpy as np
from scipy import ndimage

from jaxbind import contours
from jaxbind.tasks.contours.api import Hebbian


def plain_shapes(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A few shaded ellipses and boxes of unlike colours, blurred and noisy; and their regions."""
    rng, shape = np.random.default_rng(seed), (321, 481)
    places = np.moveaxis(np.indices(shape), 0, -1)
    mask = 1 * ((places - rng.random(2) * shape) @ rng.normal(size=2) > 0)
    for number in range(2, rng.integers(3, 9)):
        turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] / rng.uniform(25, 90, 2)
        way = (places - rng.random(2) * shape) @ turn
        mask[np.linalg.norm(way, rng.choice([2, np.inf]), -1) < 1] = number
    colours = rng.permutation(np.indices((3, 3, 3)).reshape(3, -1).T) * 0.3
    image = (colours + rng.uniform(0.1, 0.3, colours.shape))[mask]
    image *= 1 + (places / shape - 0.5) @ rng.normal(0, 0.1, (2, 1))
    image += rng.normal(0, rng.uniform(0, 0.05), image.shape)
    image = ndimage.gaussian_filter(image, rng.uniform(0.3, 2), axes=(0, 1))
    return image.clip(0, 1).astype(np.float32), mask


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds coil100/ and bsds500/")
parser.add_argument("--out", type=Path, default=Path("runs"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

lateral = contours.watch(coil.pairs(args.data / "coil100", apart=45))
Hebbian(lateral).save(args.out / "macrocolumns.safetensors")
photographs = [(p.rgb, np.stack(p.segmentations)) for p in bsds.read(args.data / "bsds500/val")]
# Photographs alone never show a plain shape on a plain ground, and teach that it is a marking.
images, masks = zip(*photographs, *map(plain_shapes, range(16)), strict=True)
contours.learn(images, masks, lateral=lateral).save(args.out / "contours.safetensors")
