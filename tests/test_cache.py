import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxbind._traces import kept_jit
from jaxbind.cli import cache


def test_what_was_used_longest_ago_is_pruned(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_TRACE_BYTES", 25)
    monkeypatch.setattr(cache, "MOST_COMPILED_BYTES", 15)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    a, b, c = (f"f-{64 * digit}.trace" for digit in "abc")
    times = {a: (9, 1), b: (2, 2), c: (3, 3), "mine.trace": (0, 0)}
    times |= {"f-1-cache": (1, 1), "f-2-cache": (2, 2), ".jaxbind-1.partial": (1, 1)}
    for name, used in times.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, used)
    cache.prune()
    assert set(times) - set(os.listdir(tmp_path)) == {b, ".jaxbind-1.partial"}
    monkeypatch.setattr(cache, "_own_folder", lambda: tmp_path)
    cache.prune()
    assert set(os.listdir(tmp_path)) == {a, c, "f-2-cache", "mine.trace"}


def test_threads_that_meet_a_new_shape_trace_it_once(tmp_path, monkeypatch):
    monkeypatch.setenv("_JAXBIND_TRACES", str(tmp_path))
    traced = []

    @kept_jit
    def doubled(x):
        traced.append(x.shape)
        return 2 * x

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(doubled, np.arange(8.0, dtype=np.float32).reshape(8, 1)))
    assert np.concatenate(results).tolist() == list(range(0, 16, 2))
    assert traced == [(1,)]
