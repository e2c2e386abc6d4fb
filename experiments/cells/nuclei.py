"""A nuclei model on a labelled folder: the same interactions grouped in four ways."""

import argparse
from pathlib import Path

import baselines
import datasets

from jaxbind.metrics import score_labels
from jaxbind.tasks.cells import segmenting
from jaxbind.tasks.cells.grouping import binding
from jaxbind.tasks.cells.model import as_model

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds images/ and masks/")
parser.add_argument("--model", type=Path, help="by default the shipped one")
args = parser.parse_args()

model, labelled = as_model(args.model), datasets.read(args.data)
images = [model.prepare(image) for image, _ in labelled]
masks = [mask for _, mask in labelled]
sizes = [segmenting.estimate_sizes(model, image).typical for image in images]
groupers = {
    "Connected components of the figure": baselines.components,
    "Mutex watershed": baselines.mutex_watershed,
    "CLM": binding.bind,
    "CLM, then merging (the default)": binding.group,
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
