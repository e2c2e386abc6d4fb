import os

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
