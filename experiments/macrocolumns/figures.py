"""Figures 1 to 3 of Lessmann and Würtz on scikit-image's photographs, beside our method."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from skimage import data, transform

from jaxbind import contours, io, plots

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

figure, axes = plt.subplots(2, 6, figsize=(18, 4.6), layout="constrained")
for panels, picture in zip(axes, (data.coffee(), data.chelsea()), strict=True):
    rgb = io.read_picture(transform.resize(picture, (321, 481)))
    before, after = contours.find_edges(rgb), contours.segment(rgb, method="published")
    without = contours.link(rgb, before.kept)
    pictures = {
        "Figure 1: edge responses": 1 - before.responses.max(0),
        "after suppression": ~before.kept,
        "Figure 2: after the network": after.edges == 0,
        "Figure 3: regions without it": plots.regions(rgb, without),
        "with it": plots.regions(rgb, after.labels),
        "ours": plots.regions(rgb, contours.segment(rgb).labels),
    }
    for panel, (title, each) in zip(panels, pictures.items(), strict=True):
        panel.imshow(each, cmap="gray")
        panel.set(title=title, xticks=[], yticks=[])
figure.savefig(args.out / "macrocolumns.jpg", dpi=85)
