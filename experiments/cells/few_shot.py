"""Learn from the first two images of a set and score the others, beside the usual baselines."""

import argparse
import time
from functools import partial
from pathlib import Path

import baselines
import datasets

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells.planes.plane import prepare
from jaxbind.tasks.cells.segmenting import segment_plane

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="holds nih3t3/ and dsb2018/")
parser.add_argument("--sets", nargs="+", help="by default all")
parser.add_argument(
    "--angular", action="store_true", help="score only the paper's basis, which is slow"
)
args = parser.parse_args()

sets = {name: pairs[:10] for name, pairs in datasets.like_groups(args.data).items()}
sets = {
    "NIH3T3": datasets.read(args.data / "nih3t3"),
    **sets,
    "simulated rings": datasets.ring_tissue(6),
}
if args.angular:
    sets = {name: pairs[:5] for name, pairs in sets.items()}
for name in args.sets or sets:
    lessons, tests = sets[name][:2], [(prepare(image), mask) for image, mask in sets[name][2:]]
    learn = partial(jaxbind.learn, *map(list, zip(*lessons, strict=True)))
    methods = {}
    for basis in ["angular"] if args.angular else ["filters", "neural"]:
        model, start = learn(basis=basis), time.perf_counter()
        learn(basis=basis)
        print(f"{name}: {basis} {time.perf_counter() - start:.1f} s warm, {model.diameter:.0f} px")
        methods[basis] = partial(segment_plane, model=model, diameter=model.diameter)
    if not args.angular:
        methods |= {
            "filters' figure, components": partial(
                methods["filters"], grouper=baselines.components
            ),
            "shipped": partial(segment_plane, model=jaxbind.load_model()),
            "Otsu + watershed": partial(baselines.otsu, diameter=model.diameter),
            "random forest + watershed": baselines.random_forest(
                [(prepare(image), mask) for image, mask in lessons], model.diameter
            ),
        }
    for method, segment in methods.items():
        score = score_labels((mask, segment(image)) for image, mask in tests)
        print(
            f"{name}, {len(tests)} images: {method}: {score.ap(0.5):.3f} / {score.ap(0.75):.3f}",
            flush=True,
        )
