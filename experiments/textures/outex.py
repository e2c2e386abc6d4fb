"""Texture segmentation on Outex's test mosaics and on new layouts; and the learners compared."""

import argparse
import time
from pathlib import Path

import jax.numpy as jnp
import mosaics
import numpy as np

from jaxbind import io, textures
from jaxbind.metrics import matched_accuracy
from jaxbind.tasks.resampling import nearest
from jaxbind.tasks.textures import model, teaching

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
lessons, held_out = (
    [teaching.lesson(io.read_picture(image), truth) for image, truth in labelled]
    for labelled in ([mosaics.relaid(tuning, n, 2 + n % 4) for n in range(16)], test[::2])
)
print(
    "| Learner of the blocks' interaction, on 16 random layouts | Blocks right on Outex | Seconds |"
)
for method in ("qco", "descent", "margin", "unrolled", "implicit"):
    start = time.perf_counter()
    found = teaching.learn_blocks(lessons, method, jnp.zeros(14), across=1.0).block_until_ready()
    seconds = time.perf_counter() - start
    right = [
        matched_accuracy(
            nearest(truth, (32, 32)).ravel(), model.group_blocks(each.blocks, found, 1.0)
        )
        for each, truth in held_out
    ]
    print(f"| {method} | {np.mean(right):.3f} | {seconds:.1f} |", flush=True)
hand_set = [
    matched_accuracy(
        nearest(truth, (32, 32)), nearest(textures.segment(image, method="published"), (32, 32))
    )
    for image, truth in test[::2]
]
print(f"| hand-set, the published model | {np.mean(hand_set):.3f} | |")
