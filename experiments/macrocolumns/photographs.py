"""Boundaries and regions on BSDS500: our method, the published one, and the usual baselines."""

import argparse
import time
from pathlib import Path

import bsds
import numpy as np
from skimage import color, feature, segmentation

from jaxbind import contours

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="bsds500/val to tune, bsds500/test to report")
parser.add_argument("--every", type=int, default=1, help="score every so-manieth photograph")
parser.add_argument("--edge-thresholds", type=float, nargs="+", default=[0.14])
parser.add_argument("--only", nargs="+", default=["learned", "published", "Canny", "Felzenszwalb"])
parser.add_argument("--model", help="from train.py; by default the shipped one")
args = parser.parse_args()


def results(name: str, rgb: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's labels, or its contours if it has no regions."""
    if name == "Canny":
        return {name: feature.canny(color.rgb2gray(rgb), 2.0, 0.7, 0.88, use_quantiles=True)}
    if name == "Felzenszwalb":
        return {name: segmentation.felzenszwalb(rgb, 300, 0.8, 300)}
    labels, edges = contours.segment(rgb, args.model, method=name)
    thresholds = args.edge_thresholds if name == "learned" else [0.0]
    return {name: labels} | {f"{name}, edges > {t}": edges > t for t in thresholds}


photographs = bsds.read(args.data, args.every)
print(f"| {len(photographs)} photographs | F | Covering | PRI | VI | Median seconds |")
for name in args.only:
    counts, regions, seconds = {}, {}, []
    for photograph in photographs:
        start = time.perf_counter()
        found = results(name, photograph.rgb)
        seconds.append(time.perf_counter() - start)
        for row, result in found.items():
            lines = result if result.dtype == bool else bsds.outline(result)
            counts.setdefault(row, []).append(bsds.boundary_counts(lines, photograph))
            if result.dtype != bool:
                regions.setdefault(row, []).append(bsds.region_scores(result, photograph))
    for row, each in counts.items():
        scores = [f"{x:.3f}" for x in np.mean(regions[row], 0)] if row in regions else [""] * 3
        figures = [f"{bsds.f_measure(each):.3f}", *scores, f"{np.median(seconds):.2f}"]
        print(f"| {row} | {' | '.join(figures)} |", flush=True)
