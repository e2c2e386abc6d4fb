"""Train by simulated corrections, where the loop points and at random; held-out pooled AP50.

Each finished run is kept in OUT and not repeated: empty that folder when the model changes.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import corrector
import datasets
import matplotlib.pyplot as plt
import numpy as np

import jaxbind
from jaxbind.metrics import score_labels

ORDERS = "proposed", "random"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds kinds/ and tcells/")
parser.add_argument("out", type=Path, help="for the runs, and the plot corrections.png")
parser.add_argument("--sets", nargs="+", help="by default all")
parser.add_argument("--counts", nargs="+", type=int, default=[0, 10, 25, 50], help="to score at")
parser.add_argument("--steps", type=int, default=150, help="of each fine-tuning")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)


def middle(array: np.ndarray) -> np.ndarray:
    top, left = ((size - 512) // 2 for size in array.shape[:2])
    return array[top : top + 512, left : left + 512]


def scored(model: jaxbind.Model, tests: datasets.Labelled) -> float:
    return score_labels((mask, jaxbind.segment(image, model)) for image, mask in tests).ap()


def fully_drawn(training: datasets.Labelled, tests: datasets.Labelled) -> dict:
    model = jaxbind.learn(*map(list, zip(*training, strict=True)), refine=args.steps)
    cells = sum(len(np.unique(mask[mask > 0])) for _, mask in training)
    return {"ap": scored(model, tests), "cells": cells}


def corrected(training: datasets.Labelled, tests: datasets.Labelled, order: str) -> dict:
    """The images share the corrections, one after the other. The time of an update is that of
    the solve and of the corrected tile, in CPU seconds."""
    annotator = jaxbind.Annotator([image for image, _ in training], auto=False)
    rng, curve, seconds, gestures = np.random.default_rng(0), {}, [], Counter()
    annotator.update()
    if 0 in args.counts:
        curve[0] = scored(annotator.model, tests)
    for done in range(1, max(args.counts) + 1):
        if (index := (done - 1) * len(training) // max(args.counts)) != annotator.index:
            annotator.go_to(index)
            annotator.update()
        truth, doubts = training[index][1], annotator.doubts(1) if order == "proposed" else []
        place = doubts[0].region if doubts else corrector.anywhere(annotator, truth, rng)
        if place is not None:
            gestures[corrector.correct(annotator, truth, place)] += 1
            start = time.process_time()
            annotator.update(near=tuple(np.argwhere(place).mean(0)))
            seconds.append(time.process_time() - start)
        if done in args.counts:
            curve[done] = scored(annotator.model, tests)
    annotator.refine(args.steps)
    refined = scored(annotator.model, tests)
    return {"curve": curve, "refined": refined, "seconds": seconds, "gestures": gestures}


def kept(name: str, run: Callable[..., dict], *arguments: object) -> dict:
    path = args.out / f"{name}-{args.steps}-{'-'.join(map(str, args.counts))}.json"
    if not path.exists():
        path.write_text(json.dumps(run(*arguments)))
    return json.loads(path.read_text())


# Of the T cells only `train` is used: two images to learn from, and the middle of the other five.
tcells = datasets.read(args.data / "tcells/train")
sets = datasets.kinds(args.data)
sets["tcells"] = tcells[:2], [(middle(image), middle(mask)) for image, mask in tcells[2:]]
names, last = args.sets or list(sets), max(args.counts)
if unknown := set(names) - set(sets):
    parser.error(f"there is no set {', '.join(unknown)}; choose from {', '.join(sets)}")

columns = min(len(names), 4)
rows = -(-len(names) // columns)
figure, grid = plt.subplots(
    2 * rows,
    columns,
    figsize=(max(0.5 + 3 * columns, 6.5), 4.2 * rows),
    height_ratios=[3, 1] * rows,
    layout="constrained",
    squeeze=False,
)
print(
    f"| Set | Pretrained | {last} proposed / random | Then fine-tuned | Fully drawn (cells) |",
    end="",
)
print(" Share | Update, median CPU s |")
for place, name in enumerate(names):
    full = kept(f"{name}-full", fully_drawn, *sets[name])
    runs = [kept(f"{name}-{order}", corrected, *sets[name], order) for order in ORDERS]
    scores, times = grid[2 * (place // columns) :][:2, place % columns]
    for order, run in zip(ORDERS, runs, strict=True):
        (line,) = scores.plot(
            list(map(int, run["curve"])), run["curve"].values(), "o-", label=order
        )
        colour = line.get_color()
        scores.plot(last, run["refined"], "*", color=colour, ms=13, label=f"{order}, fine-tuned")
        times.plot(range(1, len(run["seconds"]) + 1), run["seconds"], ".", color=colour)
    scores.axhline(full["ap"], color="black", lw=1, label="fully drawn")
    scores.axhline(0.9 * full["ap"], color="black", lw=1, ls=":", label="90% of that")
    scores.set(title=name, ylabel="held-out AP50", ylim=(0, 1), xticklabels=[])
    times.set_xlim(scores.get_xlim())
    times.set(xlabel="corrections", ylabel="update, CPU s", yscale="log", ylim=(0.05, 20))
    cells = [
        name,
        f"{runs[0]['curve'].get('0', np.nan):.3f}",
        " / ".join(f"{run['curve'][str(last)]:.3f}" for run in runs),
        " / ".join(f"{run['refined']:.3f}" for run in runs),
        f"{full['ap']:.3f} ({full['cells']})",
        " / ".join(f"{run['refined'] / full['ap']:.0%}" for run in runs),
        f"{np.median(runs[0]['seconds'] + runs[1]['seconds']):.2f}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
for axes in grid.flat:
    axes.set_visible(axes.has_data())
handles = grid[0, 0].get_legend_handles_labels()
figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
figure.savefig(args.out / "corrections.png", dpi=90)
