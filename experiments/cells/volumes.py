"""Cells in volumes: bound in 3D, beside the same model's planes joined where they overlap."""

import argparse
import time
from pathlib import Path

import baselines
import datasets

import jaxbind
from jaxbind.metrics import score_labels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument(
    "--models", nargs="+", default=["nuclei", "learned"], help="or cells, or closed"
)
parser.add_argument("--every", type=int, default=1, help="keep every so manyth plane")
parser.add_argument("--refine", type=int, help="steps; by default as `learn` has it")
args = parser.parse_args()

step = args.every * datasets.EMBRYO_STEP
train, test = (
    [(image[:: args.every], mask[:: args.every]) for image, mask in datasets.read(folder)]
    for folder in (args.data / "embryos/train", args.data / "embryos/test")
)
masks = [mask for _, mask in test]


def model_of(name: str) -> jaxbind.Model:
    if name not in ("learned", "closed"):
        return jaxbind.load_model(name)
    images, labels = map(list, zip(*train[1:3], strict=True))
    refine, start = 0 if name == "closed" else args.refine, time.perf_counter()
    model = jaxbind.learn(images, labels, volume=True, z_step=step, refine=refine, report=print)
    print(f"learned in {time.perf_counter() - start:.0f} s")
    return model


for name in args.models:
    model = model_of(name)
    ways = {
        "in 3D": (jaxbind.segment(x, model, volume=True, z_step=step) for x, _ in test),
        "planes joined": (baselines.joined(jaxbind.segment(x, model)) for x, _ in test),
    }
    for way, found in ways.items():
        score = score_labels(zip(masks, found, strict=True))
        counts = score.counts[:, 0].sum(0).tolist()
        print(
            f"{name}, {way}: AP50 {score.ap():.3f}, AP70 {score.ap(0.7):.3f}, {counts}", flush=True
        )
