"""`jaxbind learn`."""

import time
from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli.shared import command, say


def _learn(images: Path, masks: Path, out: Path, **options: Any) -> int:
    from tqdm import tqdm

    start = time.perf_counter()
    model = jaxbind.learn(images, masks, out=out, progress=True, report=tqdm.write, **options)
    seconds = time.perf_counter() - start
    say(f"Saved {out} after {seconds:.0f} s. The cells are about {model.diameter:.0f} px across.")
    return 0


def add_command(commands: Any) -> None:
    add = command(
        commands,
        _learn,
        "learn a model from labelled images",
        "--channel",
        "--group-channels",
        "--stack",
        "--axes",
        "--unlabelled",
        "--3d",
        "--z-step",
        example="images masks --out my.model",
    )
    add("images", type=Path, metavar="IMAGES", help="an image, or a folder of them")
    add(
        "masks",
        type=Path,
        metavar="MASKS",
        help="its mask or RoiSet.zip, or a folder; paired by name",
    )
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add(
        "--refine",
        type=int,
        metavar="STEPS",
        help="steps of fine-tuning (default: 400, about a minute); 0 skips it, which takes "
        "seconds and is less accurate",
    )
    add("--partial", action="store_true", help="undrawn cells are unknown, not background")
    add(
        "--strokes",
        action="store_true",
        help="masks are brush strokes: 1 on background, 2 on cells, 0 unpainted",
    )
    add(
        "--prior",
        metavar="NAME|FILE",
        help="start from nuclei, cells or a model of yours (default: the better shipped one)",
    )
    add(
        "--basis",
        choices=["angular", "filters", "neural"],
        default="neural",
        help="the features: a trained network (the default), fixed filters, or the paper's edges",
    )
    add(
        "--method",
        choices=["qco", "descent", "margin", "unrolled", "implicit"],
        default="qco",
        help="how the interactions are learned (default: qco, one linear solve)",
    )
    add("--diameter", type=float, metavar="PX", help="of a typical cell (default: from the masks)")
    add("--seed", type=int, default=0, metavar="N", help="of the random crops (default: 0)")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="take fewer steps to end by then; the model then depends on the machine's speed",
    )
