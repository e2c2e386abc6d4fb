"""The `jaxbind` command."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxbind.cli import cache
from jaxbind.cli.commands import parser
from jaxbind.cli.shared import say
from jaxbind.errors import InputError, InputWarning

_CACHE_TROUBLE = "Error .* persistent compilation cache"


def _show(warning: Warning | str, *_: object, **__: object) -> None:
    if re.match(_CACHE_TROUBLE, str(warning)):
        cache.mend(str(warning))
    else:
        say(f"note: {warning}")


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command, and exit with 0, with 1 on bad input, or with 2 on bad usage."""
    options = vars(parser().parse_args(arguments))
    with warnings.catch_warnings():
        cache.use()
        warnings.filterwarnings("always", _CACHE_TROUBLE)
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = _show
        try:
            status = options.pop("command")(**options)
        except InputError as error:
            say(f"error: {error}")
            status = 1
        except OSError as error:
            say(
                f"error: {error.filename}: {error.strerror}"
                if error.filename
                else f"error: {error}"
            )
            status = 1
        except KeyboardInterrupt:
            say("stopped; results written so far are whole")
            status = 130
    sys.exit(status)


def program() -> NoReturn:
    """`main` as a process of its own. Importing and tracing make a million lasting objects,
    and looking for garbage among them, on the way and at the end, would take half a second."""
    gc.set_threshold(100_000)
    # NumPy's products here are small, and after each its idle threads would spin on our cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "://" not in (folder := cache.folder()):
        os.environ["_JAXBIND_TRACES"] = folder
    try:
        main()
    finally:
        gc.freeze()
        cache.prune()
