"""Texture segmentation on Outex's test mosaics and on new layouts; and the learners compared."""

import argparse
import time
from pathlib import Path

import mosaics
import numpy as np

from jaxbind import textures
from jaxbind.metrics import matched_accuracy

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the Outex folder")
args = parser.parse_args()

test = mosaics.outex(args.data, mosaics.TEST)
sets = {
    "Outex 020-059": test,
    "their textures in new layouts, 2 to 8": [
        mosaics.relaid(test, 500 + n, 2 + n % 7) for n in range(21)
    ],
    "made-up, 2 to 8": [mosaics.made_up(600 + n, 2 + n % 7) for n in range(14)],
    "one Outex texture": [mosaics.relaid(test, 700 + n, 1) for n in range(8)],
}
print("| Mosaics | Method | Pixels right | Right number of regions | Median seconds |")
for name, labelled in sets.items():
    for method in ("learned", "published"):
        rows = []
        for image, truth in labelled:
            start = time.perf_counter()
            labels = textures.segment(image, method=method)
            seconds = time.perf_counter() - start
            rows.append((matched_accuracy(truth, labels), labels.max() == truth.max(), seconds))
        right, counted, seconds = np.transpose(rows)
        figures = (
            f"{right.mean():.3f} | {counted.sum():.0f} of {len(rows)} | {np.median(seconds):.2f}"
        )
        print(f"| {name} | {method} | {figures} |", flush=True)

tuning = mosaics.outex(args.data, mosaics.TUNING)
images, masks = zip(*(mosaics.relaid(tuning, n, 2 + n % 4) for n in range(16)), strict=True)
print("| Learner, from zero on 16 random layouts | Pixels right on Outex |")
for method in ("qco", "descent", "margin", "unrolled", "implicit"):
    model = textures.learn(images, masks, method=method)
    right = [matched_accuracy(truth, textures.segment(image, model)) for image, truth in test[::2]]
    print(f"| {method} | {np.mean(right):.3f} |", flush=True)
