"""Learn the model that `jaxbind contours` ships with, and plot lateral weights from motion."""

import argparse
from pathlib import Path

import bsds
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

from jaxbind import contours, synthetic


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

views = sorted(
    (args.data / "coil100").glob("obj*__*.png"), key=lambda path: int(path.stem.split("__")[1])
)
names = sorted({view.stem.split("__")[0] for view in views})
weights = {
    "COIL-100": contours.watch([[v for v in views if v.stem.startswith(f"{n}__")] for n in names]),
    "simulated arm": contours.watch([synthetic.arm(seed, 4) for seed in range(40)]),
}
hand_set = contours.collinear_weights()
figure, axes = plt.subplots(1, 3, figsize=(13, 4.7), layout="constrained")
for panel, (name, each) in zip(axes, (weights | {"hand-set": hand_set}).items(), strict=True):
    likeness = np.corrcoef(np.ravel(each), np.ravel(hand_set))[0, 1]
    print(f"{name}: correlation with the hand-set collinear field {likeness:.2f}")
    tiles = np.pad(each, ((0, 1), (0, 1), (0, 0), (0, 0)), constant_values=np.nan)
    limit = np.percentile(each, 99.7)
    panel.imshow(
        tiles.transpose(3, 0, 2, 1).reshape(64, 64), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    panel.set(
        title=name, xticks=[], yticks=[], xlabel="source orientation", ylabel="target orientation"
    )
figure.savefig(args.out / "hebbian.png", dpi=70)

photographs = [(p.rgb, np.stack(p.segmentations)) for p in bsds.read(args.data / "bsds500/val")]
# Photographs alone never show a plain shape on a plain ground, and teach that it is a marking.
images, masks = zip(*photographs, *map(plain_shapes, range(16)), strict=True)
contours.learn(images, masks, lateral=weights["COIL-100"]).save(args.out / "contours.safetensors")
