"""Score the shipped models and `learn` on every real set that is not a test split.

Each row is a method on a set, and is compared with the stored result. Run this before any change
to the cell pipeline lands. `docs/scorecard.md` describes the rows.
"""

import argparse
import fnmatch
import functools
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import numpy as np
from skimage.io import imread

import jaxbind
from jaxbind.metrics import THRESHOLDS, score_labels

STORED = Path(__file__).with_name("scorecard.json")
QUICK = "nuclei/*", "fields/*", "cells/kinds/*", "qco/*", "learn/u2os", "learn/kinds/ecoli"
NOTABLE = 0.01  # a change of AP50 from which the images that moved most are named
KINDS = "cytoplasm", "ecoli", "he", "membranes", "neurons", "phase-3t3", "phase-macrophages"
VOLUME = {"volume": True, "z_step": datasets.EMBRYO_STEP}

# For each image: true positives, false positives and false negatives, at IoU 0.5 and then 0.75.
Counts = dict[str, list[int]]


class Part(NamedTuple):
    """Some of a folder's images."""

    folder: str
    which: slice = slice(None)


# The shipped models did not learn from every tenth image of a set, nor every fifth in `open`.
TENTH, FIFTH, FIRST_TWO = slice(None, None, 10), slice(None, None, 5), slice(2)
NUCLEI = {
    "dsb2018": Part("dsb2018/train", TENTH),
    "nih3t3": Part("nih3t3"),
    "u2os": Part("u2os"),
    "tissue-nuclei": Part("open/tissue-nuclei", FIFTH),
}
CELLS = {f"kinds/{kind}": Part(f"kinds/{kind}/score") for kind in KINDS} | {
    "dsb2018": Part("dsb2018/train", slice(None, None, 30)),
    "histology": Part("dsb2018/histology", TENTH),
    "brightfield": Part("dsb2018/brightfield", TENTH),
    "usiigaci": Part("usiigaci/val", FIRST_TWO),
    "tcells": Part("tcells/train", slice(2, 3)),
    "axons": Part("open/axons", FIFTH),
    "bacteria": Part("open/bacteria"),  # its one image was learned from
    "epithelia": Part("open/epithelia", FIFTH),
    "yeast": Part("open/yeast", FIFTH),
}
# The images to learn from, and those to score.
FEW_SHOT = {f"kinds/{k}": (Part(f"kinds/{k}/learn"), Part(f"kinds/{k}/score")) for k in KINDS} | {
    "nih3t3": (Part("nih3t3", FIRST_TWO), Part("nih3t3", slice(2, None))),
    "u2os": (Part("u2os", FIRST_TWO), Part("u2os", slice(2, None))),
    "tissue-nuclei": (
        Part("open/tissue-nuclei", slice(0, 10, 5)),
        Part("open/tissue-nuclei", slice(10, None, 5)),
    ),
    "tcells": (Part("tcells/train", FIRST_TWO), Part("tcells/train", slice(2, 4))),
}
SPARSE = "kinds/membranes", "kinds/phase-macrophages", "nih3t3"
EMBRYOS = Part("embryos/train", slice(1, 3)), Part("embryos/train", slice(3, None, 3))


def count(truth: np.ndarray, labels: np.ndarray) -> list[int]:
    counts = score_labels([(truth, labels)]).counts[0]
    return counts[[THRESHOLDS.index(0.5), THRESHOLDS.index(0.75)]].ravel().tolist()


def segmented(data: Path, part: Part, model: Any, **options: Any) -> Counts:
    folder = data / part.folder
    named = zip(datasets.names(folder)[part.which], datasets.read(folder, part.which), strict=True)
    return {
        Path(name).stem[:8]: count(mask, jaxbind.segment(image, model, **options))
        for name, (image, mask) in named
    }


def a_third(mask: np.ndarray) -> np.ndarray:
    """Of the cells, as someone draws who is soon tired."""
    return mask * (np.random.default_rng(0).permutation(mask.max() + 1) % 3 == 0)[mask]


def learned(data: Path, training: Part, scored: Part, **options: Any) -> Counts:
    images, masks = zip(*datasets.read(data / training.folder, training.which), strict=True)
    drawn = [a_third(mask) if options.get("partial") else mask for mask in masks]
    model = jaxbind.learn(list(images), drawn, **options)
    return segmented(data, scored, model, **(VOLUME if "volume" in options else {}))


def hard_field(folder: Path) -> Counts:
    labels = jaxbind.segment(next(folder.glob("input.*")))
    if (folder / "truth.tif").exists():
        return {"input": count(imread(folder / "truth.tif").astype(np.int32), labels)}
    # The metaphase field has no mask, only a model-labelled count of two cells.
    found = int(labels.max())
    return {"input": 2 * [min(found, 2), max(found - 2, 0), max(2 - found, 0)]}


def rows(data: Path, steps: int | None) -> Iterator[tuple[str, Callable[[], Counts]]]:
    shipped, learn = functools.partial(segmented, data), functools.partial(learned, data)
    tuned = {} if steps is None else {"refine": steps}
    for name, part in NUCLEI.items():
        yield f"nuclei/{name}", functools.partial(shipped, part, None)
    for folder in sorted((data / "cases/fields").glob("*/")):
        yield f"fields/{folder.name}", functools.partial(hard_field, folder)
    for name, part in CELLS.items():
        yield f"cells/{name}", functools.partial(shipped, part, "cells")
    seeded = functools.partial(shipped, CELLS["kinds/cytoplasm"], "cells", nuclei="red")
    yield "with-nuclei/kinds/cytoplasm", seeded
    for name, parts in FEW_SHOT.items():
        yield f"qco/{name}", functools.partial(learn, *parts, refine=0)
    for name in SPARSE:
        yield (
            f"partial-qco/{name}",
            functools.partial(learn, *FEW_SHOT[name], partial=True, refine=0),
        )
    yield "filters/u2os", functools.partial(learn, *FEW_SHOT["u2os"], basis="filters")
    yield "3d-nuclei/embryos", functools.partial(shipped, EMBRYOS[1], None, **VOLUME)
    yield "3d-qco/embryos", functools.partial(learn, *EMBRYOS, refine=0, **VOLUME)
    for name, parts in FEW_SHOT.items():
        yield f"learn/{name}", functools.partial(learn, *parts, **tuned)
    for name in SPARSE:
        yield f"partial/{name}", functools.partial(learn, *FEW_SHOT[name], partial=True, **tuned)
    yield "3d-learn/embryos", functools.partial(learn, *EMBRYOS, **VOLUME, **tuned)


def pooled(counts: Counts) -> tuple[float, float]:
    """AP50 and AP75. With no cell to find and none found, they are 1."""
    totals = np.sum(list(counts.values()), 0).reshape(2, 3)
    ap50, ap75 = (each[0] / each.sum() if each.sum() else 1.0 for each in totals)
    return ap50, ap75


def moved_most(counts: Counts, before: Counts) -> str:
    """The three images whose number of errors changed most."""
    change = {name: sum(counts[name][1:3]) - sum(before[name][1:3]) for name in counts}
    most = sorted(change, key=lambda name: -abs(change[name]))[:3]
    return ", ".join(f"{name} {change[name]:+} errors" for name in most if change[name])


def line(name: str, counts: Counts, before: Counts | None, seconds: float) -> str:
    ap50, ap75 = pooled(counts)
    text = f"{name:36} {ap50:.3f} {ap75:.3f} {seconds:5.0f}"
    if before is None or before.keys() != counts.keys():
        return f"{text}    new"
    change = ap50 - pooled(before)[0]
    return f"{text} {change:+.3f}  {moved_most(counts, before) if abs(change) > NOTABLE else ''}"


def load(path: Path) -> dict[str, Counts]:
    return json.loads(path.read_text()) if path.exists() else {}


def save(path: Path, name: str, counts: Counts) -> None:
    """Replace one row. Each has a line of its own, so that a diff shows which changed."""
    results = sorted((load(path) | {name: counts}).items())
    lines = (f"{json.dumps(key)}: {json.dumps(row, separators=(',', ':'))}" for key, row in results)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--rows", nargs="+", default=["*"], help="patterns, such as 'qco/kinds/*'")
    parser.add_argument("--quick", action="store_const", const=QUICK, dest="rows", help="few rows")
    parser.add_argument("--refine", type=int, help="steps of fine-tuning (default: learn's)")
    parser.add_argument("--against", type=Path, default=STORED, help="the result to compare with")
    parser.add_argument("--save", type=Path, nargs="?", const=STORED, help="store the rows")
    args = parser.parse_args()

    warnings.simplefilter("ignore", jaxbind.InputWarning)
    before = load(args.against)
    print(f"{'':36}  AP50  AP75 CPU s change")
    for name, run in rows(args.data, args.refine):
        if any(fnmatch.fnmatch(name, pattern) for pattern in args.rows):
            start = time.process_time()
            counts = run()
            print(line(name, counts, before.get(name), time.process_time() - start), flush=True)
            if args.save:
                save(args.save, name, counts)


if __name__ == "__main__":
    main()
