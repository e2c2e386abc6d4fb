"""The README's picture: each command on a synthetic image, or one of scikit-image's."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from skimage import data

import jaxbind
from jaxbind import contours, drawings, io, plots, synthetic, textures

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

cells, mosaic = synthetic.tissue(0)[0], io.read_picture(synthetic.mosaic(55, regions=5)[0])
scene, photograph = synthetic.outlines(1, 120, width=3).max(0), data.coffee()[40:361, 60:541] / 255
pictures = {
    "segment": plots.outlines(cells, jaxbind.segment(cells)),
    "textures": plots.regions(mosaic, textures.segment(mosaic)),
    "oscillate": drawings.segment(scene).labels,
    "contours": plots.regions(photograph, contours.segment(photograph).labels),
}
figure, axes = plt.subplots(
    1, 4, figsize=(12, 2.95), width_ratios=[1, 1, 1, 1.5], layout="constrained"
)
for panel, (name, picture) in zip(axes, pictures.items(), strict=True):
    panel.imshow(picture, cmap="inferno")
    panel.set(title=f"jaxbind {name}", xticks=[], yticks=[])
figure.savefig(args.out / "overview.jpg", dpi=100)
