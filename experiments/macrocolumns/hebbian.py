"""What the Hebbian rule learns from motion: collinearity, and with enough noise inhibition."""

import argparse
from pathlib import Path

import coil
import matplotlib.pyplot as plt
import numpy as np

from jaxbind import contours, macrocolumn, synthetic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the coil100 folder")
parser.add_argument("--out", type=Path, default=Path("runs"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

weights = {
    "COIL-100": contours.coil_weights(),
    "simulated arm": contours.watch([synthetic.arm(seed, 2) for seed in range(24)]),
    "hand-set": contours.collinear_weights(),
}
figure, axes = plt.subplots(1, 2, figsize=(8.7, 4.7), layout="constrained")
for panel, name in zip(axes, ("simulated arm", "hand-set"), strict=True):
    each = weights[name]
    tiles = np.pad(each, ((0, 1), (0, 1), (0, 0), (0, 0)), constant_values=np.nan)
    limit = np.percentile(each, 98)
    panel.imshow(
        tiles.transpose(3, 0, 2, 1).reshape(64, 64), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    panel.set(
        title=name, xticks=[], yticks=[], xlabel="source orientation", ylabel="target orientation"
    )
figure.savefig(args.out / "hebbian.png", dpi=70)

pairs = coil.pairs(args.data, apart=360)
for noise in (0.002, 0.02, 0.05):
    constants = macrocolumn.Constants(kappa=1.0, noise=noise)
    weights[f"{len(pairs)} pairs of views, η = {noise}"] = contours.watch(pairs, constants)

print("| Weights | Inhibitory share | From like edges | From orthogonal | Likeness to hand-set |")
for name, each in weights.items():
    inhibitory = np.maximum(-each, 0).sum() / np.abs(each).sum()
    totals = np.sum(each, (0, 1))
    like, orthogonal = np.diag(totals).mean(), np.diag(np.roll(totals, 4, 0)).mean()
    likeness = np.corrcoef(np.ravel(each), np.ravel(weights["hand-set"]))[0, 1]
    print(f"| {name} | {inhibitory:.3f} | {like:+.4f} | {orthogonal:+.4f} | {likeness:.2f} |")
