"""Write the tutorial's simulated images and masks. With --picture, also draw its result."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from skimage import measure

import jaxbind
from jaxbind import plots, synthetic

SIDE = 240  # px; the images are parts of one scene, so that they look alike

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--picture", type=Path)
args = parser.parse_args()
images, masks = args.folder / "images", args.folder / "masks"
for folder in images, masks:
    folder.mkdir(parents=True, exist_ok=True)

cells = synthetic.cell_shapes(3, (SIDE, 4 * SIDE), form="branched", diameter=24, density=0.35)
scene = synthetic.micrograph(4, cells, "phase")[..., 0]
for name, image, part in zip("abcd", np.hsplit(scene, 4), np.hsplit(cells, 4), strict=True):
    mask = measure.label(part)
    tifffile.imwrite(images / f"{name}.tif", image)
    if name in "ab":
        tifffile.imwrite(masks / f"{name}_masks.tif", mask)

if args.picture:
    model = jaxbind.learn(images, masks, report=print)
    found = {"--model cells": "cells", "--model my.model": model}
    figure, (first, *others) = plt.subplots(1, 3, figsize=(12, 4.25), layout="constrained")
    first.imshow(image, cmap="gray")
    first.set(title="d.tif, which has no mask", xticks=[], yticks=[])
    for panel, (title, each) in zip(others, found.items(), strict=True):
        labels = jaxbind.segment(image, each)
        panel.imshow(plots.outlines(image, labels))
        panel.set(
            title=f"{title}: AP50 {jaxbind.score(mask, labels).ap():.2f}", xticks=[], yticks=[]
        )
    figure.savefig(args.picture, dpi=90)
