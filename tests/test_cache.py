import os
import zlib
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import jax
import numpy as np
import pytest

from jaxbind import _threads, _traces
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


@pytest.mark.parametrize("pack", [zlib.compress, imagecodecs.zstd_encode])
def test_only_the_damaged_entry_is_removed(tmp_path, monkeypatch, pack):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    packed = pack(bytes(range(200)))
    (tmp_path / "f-1-cache").write_bytes(packed)
    (tmp_path / "f-2-cache").write_bytes(packed[:-9])
    cache.mend("Error reading persistent compilation cache entry for 'f': cut short")
    assert os.listdir(tmp_path) == ["f-1-cache"]


def test_another_optax_traces_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("_JAXBIND_TRACES", str(tmp_path))
    monkeypatch.setattr(_traces, "_circumstances", _traces._circumstances.__wrapped__)
    for version in "1", "1", "2":
        monkeypatch.setattr(_traces.metadata, "version", {"optax": version}.get)
        kept_jit(lambda x: x + 1)(np.ones(1, np.float32))
    assert len(list(tmp_path.glob("*.trace"))) == 2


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


def test_a_result_that_is_fed_back_compiles_nothing_new(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("_JAXBIND_TRACES", str(tmp_path))
    tripled = kept_jit(lambda x: 3 * x)
    with jax.log_compiles():
        result = tripled(tripled(np.ones(3, np.float32)))
    assert np.asarray(result).tolist() == [9, 9, 9]
    assert caplog.text.count("Compiling jit(call)") == 1


def test_threads_may_start_threads():
    def row(first):
        return _threads.each(lambda second: first * second, range(20))

    assert _threads.each(row, range(20)) == np.outer(range(20), range(20)).tolist()
