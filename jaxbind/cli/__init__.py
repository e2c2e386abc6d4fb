"""The `jaxbind` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import platformdirs

from jaxbind.cli.commands import parser
from jaxbind.cli.shared import say
from jaxbind.errors import InputError, InputWarning


def _compile_cache() -> str:
    folder = platformdirs.user_cache_path("jaxbind") / "compiled"
    return os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder))


def _use_compile_cache() -> None:
    """JAX reads these when it is imported. A user's own settings win."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _compile_cache()
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A cache that cannot be written or read costs time, nothing else.
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command, and exit with 0, with 1 on bad input, or with 2 on bad usage."""
    options = vars(parser().parse_args(arguments))
    with warnings.catch_warnings():
        _use_compile_cache()
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"note: {message}")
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
    if "://" not in (folder := _compile_cache()):
        os.environ["_JAXBIND_TRACES"] = folder
    try:
        main()
    finally:
        gc.freeze()
