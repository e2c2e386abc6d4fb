"""What the commands share: their voice, and the options that several take."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

BATCH = "--out", "--channel", "--recursive", "--resume"


def as_channel(word: str) -> int | str:
    return int(word) if word.removeprefix("-").isdecimal() else word


class _Channels(argparse.Action):
    """Gathers `--channel 0,DAPI --channel 3`: one number or name, or a list of several."""

    def __call__(self, parser: Any, options: Any, values: Any, flag: Any = None) -> None:
        words = [word.strip() for word in values.split(",")]
        if not all(words):
            parser.error(f"argument {flag}: needs numbers or names, not {values!r}")
        earlier = getattr(options, self.dest)
        chosen = [] if earlier is None else earlier if isinstance(earlier, list) else [earlier]
        chosen += map(as_channel, words)
        setattr(options, self.dest, chosen if len(chosen) > 1 else chosen[0])


_OPTIONS: dict[str, dict[str, Any]] = {
    "--3d": {
        "action": "store_true",
        "dest": "volume",
        "help": "a stack is a volume, in which each cell has one number",
    },
    "--axes": {
        "metavar": "AXES",
        "help": "the array's axes, where the file does not name them: such as YXC or TZYX",
    },
    "--channel": {
        "action": _Channels,
        "metavar": "C[,C...]",
        "help": "the channels to use, by name or by number from 0",
    },
    "--group-channels": {
        "nargs": "?",
        "const": True,
        "default": False,
        "metavar": "PATTERN",
        "help": "join a file for each channel into one field, by a common naming such as _w1, "
        "or by a regular expression for the channel's part of the name",
    },
    "--out": {
        "type": Path,
        "required": True,
        "metavar": "DIR",
        "help": "the folder for the results",
    },
    "--recursive": {
        "action": "store_true",
        "help": "go into subfolders, and lay the results out in the same folders",
    },
    "--resume": {
        "action": "store_true",
        "help": "skip images whose results are whole and up to date",
    },
    "--stack": {
        "action": "store_true",
        "help": "read 2 to 4 unnamed planes as a stack, not as channels",
    },
    "--unlabelled": {
        "type": int,
        "metavar": "VALUE",
        "help": "marks unlabelled pixels in masks, as negative values do",
    },
    "--z-step": {
        "type": float,
        "metavar": "RATIO",
        "help": "with --3d, the distance between planes in pixels (default: the file's)",
    },
}


def say(text: str) -> None:
    """One line on stderr, above any progress bar. A file's name cannot send terminal codes."""
    from tqdm import tqdm

    tqdm.write("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text), sys.stderr)


def run_batch(batch: Callable[..., list[Any]], out: Path, **options: Any) -> int:
    """Run a function such as `segment_files`, and return the exit status."""
    outcomes = batch(out=out, progress=True, report=say, **options)
    failed = sum(outcome.error is not None for outcome in outcomes)
    if failed < len(outcomes) or failed > 1:
        say(f"{len(outcomes) - failed} of {len(outcomes)} done; results are in {out}")
    return int(failed > 0)


def command(
    commands: Any, function: Callable[..., int], summary: str, *shared: str, example: str
) -> Callable[..., Any]:
    """Add the command named as `function`, with the `shared` options. Returns `add_argument`.

    `example` is a typical list of arguments, which ends the command's help.
    """
    name = function.__name__.lstrip("_").replace("_", "-")
    own = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"example: jaxbind {name} {example}",
        allow_abbrev=False,
    )
    own.set_defaults(command=function)
    for option in shared:
        own.add_argument(option, **_OPTIONS[option])
    return own.add_argument
