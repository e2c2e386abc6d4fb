"""Nuclei: learn from the first two images of a set and score the others; AP50 / AP75."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import datasets
import numpy as np

import jaxbind
from jaxbind.metrics import score_labels

Segmenter = Callable[[np.ndarray], np.ndarray]


def learned(training: datasets.Labelled, **options: Any) -> Segmenter:
    model = jaxbind.learn(*map(list, zip(*training, strict=True)), **options)
    return partial(jaxbind.segment, model=model)


def from_a_third(training: datasets.Labelled, **options: Any) -> Segmenter:
    rng = np.random.default_rng(0)
    drawn = [(x, mask * (rng.permutation(mask.max() + 1) % 3 == 0)[mask]) for x, mask in training]
    return learned(drawn, partial=True, **options)


METHODS: dict[str, Callable[[datasets.Labelled], Segmenter]] = {
    "otsu": baselines.otsu,
    "forest": baselines.random_forest,
    "filters": partial(learned, basis="filters"),
    "shipped": lambda _: jaxbind.segment,
    "closed": partial(learned, refine=0),
    "default": learned,
    "third": from_a_third,
    "third-closed": partial(from_a_third, refine=0),
    "angular": partial(learned, basis="angular"),
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds nih3t3/ and dsb2018/")
parser.add_argument("--sets", nargs="+", help="by default all")
parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:-2])
parser.add_argument("--most", type=int, help="images to score in each set; angular is slow")
args = parser.parse_args()

groups = {name: pairs[:10] for name, pairs in datasets.like_groups(args.data).items()}
sets = {"NIH3T3": datasets.read(args.data / "nih3t3"), **groups}
print(f"| Set | {' | '.join(args.methods)} |")
for name in args.sets or sets:
    training, tests, cells = sets[name][:2], sets[name][2:][: args.most], []
    for method in args.methods:
        segment = METHODS[method](training)
        score = score_labels((mask, segment(image)) for image, mask in tests)
        cells.append(f"{score.ap(0.5):.3f} / {score.ap(0.75):.3f}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
