"""Keep two runs from writing the same results at once.

The locks are the operating system's, so they end with their process, however it ends.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxbind.errors import InputError
from jaxbind.io.listing import key


@contextlib.contextmanager
def _held(path: Path, wait: bool) -> Iterator[None]:
    with filelock.FileLock(path, blocking=wait):
        try:
            yield
        finally:
            # Removed while it is held; filelock then does not grant a waiter the removed file.
            # On Windows an open file cannot be removed, and filelock does so after closing it.
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder of results, and make it if need be.

    Raises:
        InputError: if another run holds it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(_held(folder / ".jaxbind.lock", wait=False))
        except filelock.Timeout:
            raise InputError(
                f"{folder}: another run of jaxbind is writing there; wait for it to end, "
                "or choose another --out"
            ) from None
        yield


@contextlib.contextmanager
def in_turn(folder: Path, name: str) -> Iterator[None]:
    """Hold the results of one name in a folder, after waiting for any run that is writing them."""
    folder.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256(os.fsencode(key(name))).hexdigest()[:12]
    with _held(folder / f".jaxbind-{digest}.lock", wait=True):
        yield
