"""One lasting pool of threads. XLA gives a small program one core, so several run side by side."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 8
_NAME = "jaxbind-worker"


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and needs a pool of its own."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, _MOST), _NAME)


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, in threads; but in turn within one of them, which must not wait for the others."""
    items = list(items)
    if len(items) < 2 or threading.current_thread().name.startswith(_NAME):
        return list(map(work, items))
    return list(_pool(os.getpid()).map(work, items))


def run(work: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Items go in threads; but the first, which may compile, alone."""
    for item in items[:1]:
        work(item)
    each(work, items[1:])
