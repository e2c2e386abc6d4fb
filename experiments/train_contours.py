"""Learn the model that `jaxbind contours` ships with, and plot lateral weights from motion."""

import argparse
from pathlib import Path

import bsds
import matplotlib.pyplot as plt
import numpy as np

from jaxbind import contours, synthetic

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

photographs = bsds.read(args.data / "bsds500/val")
images, masks = [p.rgb for p in photographs], [np.stack(p.segmentations) for p in photographs]
contours.learn(images, masks, lateral=weights["COIL-100"]).save(args.out / "contours.safetensors")
