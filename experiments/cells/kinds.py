"""Learn seven kinds of cell, and the T cells, from one or two images each; pooled AP50."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baselines
import datasets
import matplotlib.pyplot as plt
import numpy as np

import jaxbind
from jaxbind.metrics import score_labels

FORESTS = "forest", "borders"
COLUMNS = *FORESTS, "pretrained", "0", "default"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds kinds/ and tcells/")
parser.add_argument("--sets", nargs="+", help="by default all")
parser.add_argument("--columns", nargs="+", default=COLUMNS, help="a number is that of --refine")
parser.add_argument("--curve", type=Path, help="plot AP50 against the seconds of learning here")
args = parser.parse_args()

sets = datasets.kinds(args.data) | datasets.tcells(args.data)


def trained(column: str, training: datasets.Labelled) -> Callable[[np.ndarray], np.ndarray]:
    if column in FORESTS:
        return baselines.random_forest(training, borders=column == "borders")
    if column == "pretrained":
        return partial(jaxbind.segment, model="cells")
    images, masks = map(list, zip(*training, strict=True))
    refine = None if column == "default" else int(column)
    model = jaxbind.learn(images, masks, refine=refine, report=partial(print, file=sys.stderr))
    return partial(jaxbind.segment, model=model)


on_curve = [column not in (*FORESTS, "pretrained") for column in args.columns]
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
print(f"| Set | {' | '.join(args.columns)} |")
for name in args.sets or sets:
    training, tests = sets[name]
    if args.curve:
        trained("4", training)  # compiles
    seconds, scores = [], []
    for column in args.columns:
        start = time.perf_counter()
        segment = trained(column, training)
        seconds.append(time.perf_counter() - start)
        scores.append(score_labels((mask, segment(image)) for image, mask in tests).ap())
    cells = (f"{ap:.3f} in {took:.0f} s" for ap, took in zip(scores, seconds, strict=True))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    axes.plot(np.compress(on_curve, seconds), np.compress(on_curve, scores), "o-", label=name)
if args.curve:
    axes.set(xscale="log", xlabel="seconds of learning", ylabel="pooled AP50", ylim=(0, 1))
    axes.set_xticks([3, 10, 30, 100], labels=["3", "10", "30", "100"])
    figure.legend(loc="outside right", frameon=False)
    figure.savefig(args.curve, dpi=110)
