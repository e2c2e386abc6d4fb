"""Each command is a few lines over the Python functions, and returns its exit status."""

import argparse
import json
from pathlib import Path
from typing import Any

import jaxbind
from jaxbind.cli import annotate, learn, measure, segment, track, view
from jaxbind.cli.shared import BATCH, command, run_batch, say


def _demo(out: Path) -> int:
    (*training, (image, mask)) = (jaxbind.synthetic.tissue(seed) for seed in range(3))
    say("learning from two simulated images, then segmenting a third")
    model = jaxbind.learn(*map(list, zip(*training, strict=True)), refine=0)
    labels = jaxbind.segment(image, model)
    jaxbind.io.write_labels(out / "demo_labels.tif", labels)
    jaxbind.plots.write_outlines(out / "demo_outlines.png", image, labels)
    print(jaxbind.score(mask, labels))
    say(f"found {labels.max()} cells of {mask.max()}; see {out / 'demo_outlines.png'}")
    return 0


def _textures(**options: Any) -> int:
    return run_batch(jaxbind.textures.segment_files, **options)


def _contours(**options: Any) -> int:
    return run_batch(jaxbind.contours.segment_files, **options)


def _oscillate(inputs: list[Path], out: Path, seed: int, **options: Any) -> int:
    from jaxbind.tasks.options import check_seed

    check_seed(seed)
    if not inputs:
        inputs = [out / f"scene{seed}.png"]
        if not inputs[0].exists():
            ink = jaxbind.synthetic.outlines(seed, 120, width=3).max(0)
            jaxbind.plots.write_picture(inputs[0], (255 - 255 * ink).astype("uint8"))
        say(f"no input, so a made-up scene: {inputs[0]}")
    return run_batch(jaxbind.drawings.segment_files, out, inputs=inputs, seed=seed, **options)


def _score(truth: Path, predicted: Path, as_json: bool, **options: Any) -> int:
    score = jaxbind.score(truth, predicted, **options)
    text = f"{len(score.counts)} images; AP = TP / (TP + FP + FN)\n{score}"
    print(json.dumps(score.to_dict(), indent=2) if as_json else text)
    return 0


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="jaxbind", description="Segment cells, textures, photographs and line drawings."
    )
    main.add_argument("--version", action="version", version=f"jaxbind {jaxbind.__version__}")
    commands = main.add_subparsers(required=True, metavar="COMMAND")

    add = command(
        commands, _demo, "learn from two simulated images and segment a third", example="--out demo"
    )
    add(
        "--out",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="for the picture (default: demo)",
    )

    learn.add_command(commands)
    annotate.add_command(commands)
    segment.add_command(commands)
    track.add_commands(commands)
    measure.add_commands(commands)
    view.add_command(commands)

    add = command(
        commands,
        _score,
        "compare predicted labels with true ones",
        "--unlabelled",
        "--3d",
        example="masks results",
    )
    add("truth", type=Path, metavar="TRUTH", help="a mask, or a folder of them")
    add("predicted", type=Path, metavar="PREDICTED", help="labels, or a folder; paired by name")
    add("--json", action="store_true", dest="as_json", help="print JSON")

    for function, summary in (
        (_textures, "part images into their textures"),
        (_contours, "part photographs into regions, and write their contours' strength"),
        (_oscillate, "part the overlapping outlines of line drawings, and animate their turns"),
    ):
        add = command(commands, function, summary, *BATCH, example="photos --out results")
        some = "*" if function is _oscillate else "+"
        add("inputs", type=Path, nargs=some, metavar="INPUT", help="images, or folders of them")
        add("--model", type=Path, help="learned from Python (default: the shipped one)")
        if function is _oscillate:
            add("--seed", type=int, default=0, help="of the noise, and with no INPUT of the scene")
        else:
            add("--detail", type=float, default=1.0, metavar="X", help="2 is finer, 0.5 coarser")
            add(
                "--method",
                choices=["learned", "published"],
                default="learned",
                help="default: learned",
            )
    return main
