"""A nuclei model on a labelled folder: the same interactions grouped in four ways, and the time."""

import argparse
import time
from pathlib import Path

import baselines
import datasets

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells import grouping, segmenting, tiles
from jaxbind.tasks.cells.cleaning import prepare
from jaxbind.tasks.cells.exposure import to_working
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.sizing import estimate_diameter

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds images/ and masks/")
parser.add_argument("--model", type=Path, help="by default the shipped one")
args = parser.parse_args()

model, labelled = jaxbind.load_model(args.model), datasets.read(args.data)
images, masks = [prepare(image) for image, _ in labelled], [mask for _, mask in labelled]
sizes = [estimate_diameter(model._sizer, image) for image in images]
groupers = {
    "Connected components of the figure": baselines.components,
    "Mutex watershed": baselines.mutex_watershed,
    "CLM": grouping.bind,
    "CLM, then merging (the default)": grouping.group,
}
print("| Grouping | AP50 | AP70 | AP90 | mean AP50 | mean AP70 | mean AP90 |")
for name, grouper in groupers.items():
    found = (
        segmenting.segment_plane(image, model, size, grouper=grouper)
        for image, size in zip(images, sizes, strict=True)
    )
    score = score_labels(zip(masks, found, strict=True))
    figures = (f"{ap(iou):.3f}" for ap in (score.ap, score.mean_ap) for iou in (0.5, 0.7, 0.9))
    print(f"| {name} | {' | '.join(figures)} |", flush=True)

start = time.perf_counter()
for image, _ in labelled:
    jaxbind.segment(image, model)
whole = time.perf_counter() - start
working = [
    to_working(image, WORKING_DIAMETER / size, "neural")
    for image, size in zip(images, sizes, strict=True)
]
start = time.perf_counter()
for image in working:
    for window, _ in tiles.cover(image.shape):
        segmenting.analyse(model._basis, model.pixel_coefficients, image[window])
print(f"warm: {whole:.1f} s, of which the network {time.perf_counter() - start:.1f} s")
