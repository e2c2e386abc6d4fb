"""Look after the folder of compiled and traced functions. Trouble there costs only time."""

import contextlib
import glob
import os
import re
import time
import zlib
from pathlib import Path

import platformdirs

MOST_TRACE_BYTES = 2**26
MOST_COMPILED_BYTES = 2**30
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")
_TRACES = f"*-{64 * '[0-9a-f]'}.trace"  # a user's folder may hold other programs' traces
_ZSTD = b"\x28\xb5\x2f\xfd"  # begins whatever Zstandard packed
_ABANDONED = 24 * 3600  # seconds after which a hidden file is no longer being written


def _own_folder() -> Path:
    return platformdirs.user_cache_path("jaxbind") / "compiled"


def folder() -> str:
    """A user's own setting wins."""
    return os.environ.get("JAX_COMPILATION_CACHE_DIR", str(_own_folder()))


def use() -> None:
    """JAX reads these when it is imported."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder()
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _unpacks(path: Path) -> bool:
    """JAX packs with Zstandard where that is installed, and otherwise with zlib."""
    import imagecodecs  # only damage should cost this import

    with contextlib.suppress(OSError, zlib.error, imagecodecs.ZstdError):
        data = path.read_bytes()
        return bool((imagecodecs.zstd_decode if data[:4] == _ZSTD else zlib.decompress)(data))
    return False


def mend(warning: str) -> None:
    """JAX never replaces an entry that it could not read, so remove it; JAX then writes it anew.

    Its warning names only the function. If none of that function's entries is plainly damaged,
    all go.
    """
    if found := _UNREADABLE.match(warning):
        entries = list(Path(folder()).glob(f"{glob.escape(found[1])}-*-cache"))
        for path in [entry for entry in entries if not _unpacks(entry)] or entries:
            with contextlib.suppress(OSError):
                path.unlink()


def _keep_newest(paths: list[Path], most_bytes: int) -> None:
    statuses = {path: path.stat() for path in paths}
    last_used = {path: max(status.st_atime, status.st_mtime) for path, status in statuses.items()}
    kept = 0
    for path in sorted(paths, key=last_used.__getitem__, reverse=True):
        kept += statuses[path].st_size
        if kept > most_bytes:
            path.unlink()


def prune() -> None:
    """Drop what was used longest ago. In a user's own folder, compiled entries are left."""
    cache = Path(folder())
    with contextlib.suppress(OSError):
        _keep_newest(list(cache.glob(_TRACES)), MOST_TRACE_BYTES)
        if cache == _own_folder():
            _keep_newest(list(cache.glob("*-cache")), MOST_COMPILED_BYTES)
        for path in cache.glob(".jaxbind-*.partial"):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                path.unlink()
