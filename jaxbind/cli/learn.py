"""`jaxbind learn`."""

import time
from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli.shared import command, say

_MOST_SCORED = 4


def _learn(images: Path, masks: Path, out: Path, **options: Any) -> int:
    from jaxbind.io.models import check_replaceable

    check_replaceable(out)
    reading = {name: options.pop(name) for name in ("channel", "stack", "unlabelled")}
    pictures, labels = jaxbind.io.read_labelled(images, masks, **reading)
    say(f"learning from {len(pictures)} labelled image{'s' * (len(pictures) > 1)}")
    start = time.perf_counter()
    model = jaxbind.learn(pictures, labels, progress=True, **options)
    seconds = time.perf_counter() - start
    model.save(out)
    say(f"learned in {seconds:.1f} s; cells are {model.diameter:.0f} px across; saved {out}")
    pictures, labels = pictures[:_MOST_SCORED], labels[:_MOST_SCORED]
    share = sum((mask >= 0).sum() for mask in labels) / sum(mask.size for mask in labels)
    print(
        f"Scores on the labelled pixels ({share:.0%}) of {len(labels)} of the images just learned "
        "from. New images usually score lower."
    )
    for name, each in (("before (shipped model)", None), ("after", model)):
        found = [jaxbind.segment(picture, each, diameter=model.diameter) for picture in pictures]
        score = jaxbind.score(labels, found)
        print(f"{name:>22}: AP50 {score.ap(0.5):.3f}  AP75 {score.ap(0.75):.3f}")
    return 0


def add_command(commands: Any) -> None:
    add = command(
        commands,
        _learn,
        "learn a model from labelled images",
        "--channel",
        "--stack",
        "--unlabelled",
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
        "--basis",
        choices=["angular", "filters", "neural"],
        default="neural",
        help="default: neural",
    )
    add(
        "--method",
        choices=["qco", "descent", "margin", "unrolled", "implicit"],
        default="qco",
        help="default: qco",
    )
    add("--diameter", type=float, metavar="PX", help="of a typical cell (default: from the masks)")
