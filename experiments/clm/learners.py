"""Every learner x every basis x the number of training images x seeds, on simulated tissue."""

import argparse
import json
from pathlib import Path

import numpy as np

from jaxbind import comparison

SIZES = {
    "quick": {"counts": (1, 4), "seeds": 2, "steps": 10, "held_out": 1},
    "defaults": {
        "learners": ("qco", "reweighted", "margin", "unrolled", "implicit"),
        "counts": (2,),
        "seeds": 3,
        "tune": False,
    },
    "laptop": {"steps": 60, "held_out": 4},
    "full": {"steps": 300, "held_out": 16},
}
BASES = ["angular", "filters", "neural"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", choices=SIZES, default="quick")
parser.add_argument("--bases", nargs="+", choices=BASES, default=BASES)
parser.add_argument(
    "--out", type=Path, default=Path("runs/learners"), help="finished bases are kept"
)
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

trials = []
for basis in args.bases:
    path = args.out / f"{basis}-{args.size}.json"
    if not path.exists():
        done = []
        # The angular basis has ten times the neighbours and costs as much more.
        less = {"steps": 10, "held_out": 1} if (basis, args.size) == ("angular", "laptop") else {}
        for trial in comparison.compare(basis, **SIZES[args.size] | less):
            print(trial, flush=True)
            done.append(trial)
        path.write_text(json.dumps(done))
    trials += [comparison.Trial(*row) for row in json.loads(path.read_text())]

for basis in args.bases:
    for learner in comparison.LEARNERS:
        if own := [trial for trial in trials if (trial.basis, trial.learner) == (basis, learner)]:
            times = f"{own[0].seconds:.1f} | {own[0].compile_seconds:.0f}"
            scores = " | ".join(f"{np.mean(t.ap50):.3f} ± {np.std(t.ap50):.3f}" for t in own)
            print(f"| {basis} | {learner} | {scores} | {times} |")
comparison.plot(trials).savefig(args.out / "learners.png", dpi=90)
