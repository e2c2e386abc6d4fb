"""Every learner on real and on simulated cells: the table with paired intervals, and the figure.

Finished sets are kept in `--out`, and are not run again.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy import stats

from jaxbind import comparison
from jaxbind.io import read_image

REAL = {
    "tcells": ("tcells/train", "tcells/test"),
    **{
        kind: (f"kinds/{kind}/learn", f"kinds/{kind}/score")
        for kind in ("ecoli", "membranes", "phase-macrophages")
    },
}
SCORED = 400
SIMULATED = "filters", "neural", "angular"
ROWS = "qco", "reweighted", "margin", "unrolled", "implicit"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA", nargs="?")
parser.add_argument(
    "--sets",
    nargs="+",
    choices=[*REAL, *SIMULATED],
    default=list(REAL),
    help="a basis stands for simulated tissue, with no tuning",
)
parser.add_argument("--counts", nargs="+", type=int, default=[1, 3, 9])
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--out", type=Path, default=Path("runs/learners"))
args = parser.parse_args()
if args.data is None and set(args.sets) & set(REAL):
    parser.error("the real sets need DATA")
args.out.mkdir(parents=True, exist_ok=True)


def enough(folder: Path) -> tuple[list[Path], list[Path]]:
    """The first images and masks, until they hold `SCORED` cells."""
    pairs = [(path, folder / "masks" / path.name) for path in sorted((folder / "images").iterdir())]
    counts = np.cumsum([np.count_nonzero(np.unique(read_image(mask).pixels)) for _, mask in pairs])
    taken = pairs[: np.searchsorted(counts, SCORED) + 1]
    print(f"scored on {counts[len(taken) - 1]} cells in {len(taken)} images")
    return [image for image, _ in taken], [mask for _, mask in taken]


def run(name: str) -> list[list]:
    size = {"counts": args.counts, "seeds": args.seeds, "steps": args.steps}
    if name in SIMULATED:
        trials = comparison.compare(name, ROWS, tune=False, **size)
    else:
        training, tests = (args.data / part for part in REAL[name])
        images, masks, test = training / "images", training / "masks", enough(tests)
        trials = comparison.compare(
            "neural", ROWS + comparison.REFINERS, images=images, masks=masks, test=test, **size
        )
    rows = []
    for trial in trials:
        print(trial, flush=True)
        rows.append([trial.cells, *trial[1:]])
    return rows


def kept(name: str) -> list[comparison.Trial]:
    """With the set's name in place of the basis."""
    path = args.out / f"{name}-{'-'.join(map(str, [*args.counts, args.seeds, args.steps]))}.json"
    if not path.exists():
        path.write_text(json.dumps(run(name)))
    trials = []
    for cells, *fields in json.loads(path.read_text()):
        trials.append(comparison.Trial(name, *fields))
        trials[-1].cells = cells
    return trials


def beside(trial: comparison.Trial, qco: comparison.Trial) -> str:
    """QCO's mean; or the mean lead over it, with its 95% interval over the seeds."""
    if trial is qco:
        return f"{np.mean(qco.ap50):.3f}"
    gains = np.subtract(trial.ap50, qco.ap50)
    return f"{gains.mean():+.3f} ± {stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains):.3f}"


everything = [trial for name in args.sets for trial in kept(name)]
for count in args.counts:
    columns = [
        {t.learner: t for t in everything if (t.basis, t.images) == (name, count)}
        for name in args.sets
    ]
    titles = (
        f"{name}, {each['qco'].cells:.0f} cells"
        for name, each in zip(args.sets, columns, strict=True)
    )
    print(f"\n| Learner | {' | '.join(titles)} | Seconds |")
    for learner in dict.fromkeys(trial.learner for trial in everything):
        scores = (beside(each[learner], each["qco"]) if learner in each else "" for each in columns)
        seconds = np.mean([each[learner].seconds for each in columns if learner in each])
        print(f"| `{learner}` | {' | '.join(scores)} | {seconds:.2g} |")
comparison.plot(everything).savefig(args.out / "learners.png", dpi=80)
