"""A nuclei model on a labelled folder: the same interactions grouped in four ways."""

import argparse
import functools
from pathlib import Path

import baselines
import datasets

import jaxbind
from jaxbind.metrics import score_labels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds images/ and masks/")
parser.add_argument("--model", type=Path, help="by default the shipped one")
args = parser.parse_args()

model, labelled = jaxbind.load_model(args.model), datasets.read(args.data)
partitions = {
    "CLM, then merging (the default)": jaxbind.cells.partition,
    "CLM alone": functools.partial(jaxbind.cells.partition, merge=False),
    "Mutex watershed": baselines.mutex_watershed,
    "Connected components of the foreground": baselines.components,
}
print("| Grouping | AP50 | AP70 | AP90 | mean AP50 | mean AP70 | mean AP90 |")
for name, partition in partitions.items():
    segment = functools.partial(jaxbind.segment, model=model, partition=partition)
    score = score_labels((mask, segment(image)) for image, mask in labelled)
    figures = (f"{ap(iou):.3f}" for ap in (score.ap, score.mean_ap) for iou in (0.5, 0.7, 0.9))
    print(f"| {name} | {' | '.join(figures)} |", flush=True)
