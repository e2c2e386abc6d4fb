"""Keep traced functions on disk. JAX's own cache keeps only what it compiles from them, and
tracing anew would be a third of a command's time on one image."""

import contextlib
import functools
import hashlib
import os
import threading
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import export
from jax.sharding import make_single_device_sharding

from jaxbind.io.files import writing

_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "numpy"  # whose code runs while we trace


@functools.cache
def _circumstances() -> str:
    """What a trace depends on beside its arguments: our code, the libraries and JAX's options."""
    files = ((path, path.stat()) for path in sorted(Path(__file__).parent.rglob("*.py")))
    code = [(path, status.st_size, status.st_mtime_ns) for path, status in files]
    versions = [metadata.version(name) for name in _LIBRARIES]
    return repr([code, versions, jax.default_backend(), jax.config.values])


def _mark_used(path: Path) -> None:
    """Traces are pruned by their time of access, which not every file system keeps."""
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def _kept(path: Path, trace: Callable[[], export.Exported]) -> export.Exported:
    """A file that cannot be read or written costs time, nothing else."""
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            _mark_used(path)
            return export.deserialize(bytearray(data[32:]))
    data = trace().serialize()
    with contextlib.suppress(OSError), writing(path) as partial:
        partial.write_bytes(hashlib.sha256(data).digest() + data)
    return export.deserialize(data)


class _Loaded:
    """A function that is made at its first call. Other threads wait for that call, or each
    would load or compile it anew."""

    def __init__(self, make: Callable[[], Callable[..., Any]]):
        self._make, self._lock = make, threading.Lock()
        self._function: Callable[..., Any] | None = None

    def __call__(self, *arrays: Any) -> Any:
        with self._lock:
            if self._function is None:
                self._function = self._make()
                return self._function(*arrays)
        return self._function(*arrays)


def kept_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` for a function that returns arrays, and whose other arguments are
    modules or plain functions. Only the `jaxbind` program, which names a folder, keeps traces."""
    jitted = eqx.filter_jit(function)
    loaded: dict[tuple, _Loaded] = {}

    def restored(folder: str, tree: Any, kinds: tuple) -> Callable[..., Any]:
        def flat(*arrays: Any) -> Any:
            each = iter(arrays)
            return function(*tree.unflatten(k if callable(k) else next(each) for k in kinds))

        names = [(k.__module__, k.__qualname__) if callable(k) else k for k in (function, *kinds)]
        name = hashlib.sha256(repr([names, tree, _circumstances()]).encode()).hexdigest()
        shapes = [kind for kind in kinds if not callable(kind)]
        path = Path(folder, f"{function.__name__}-{name}.trace")
        traced = _kept(path, lambda: export.export(jax.jit(flat))(*shapes))
        # Its results are bound to a device, and as arguments would otherwise compile it anew.
        on_first_device = make_single_device_sharding(jax.local_devices()[0])
        return jax.jit(traced.call, in_shardings=on_first_device)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not (folder := os.environ.get("_JAXBIND_TRACES")):
            return jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        kinds = (x if callable(x) else jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in leaves)
        key = folder, tree, tuple(kinds)
        ready = loaded.setdefault(key, _Loaded(lambda: restored(*key)))
        return ready(*(x for x in leaves if not callable(x)))

    return call
