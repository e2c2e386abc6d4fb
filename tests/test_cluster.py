"""Fields and blocks on a real scheduler with two worker processes, on loopback."""

import csv
import functools
import multiprocessing
import os
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from test_slides import drawn, use_threshold

import jaxbind
from jaxbind import InputError, InputWarning
from jaxbind.io import slides
from jaxbind.tasks import batch, cluster
from jaxbind.tasks.cells.slides import blocks


@pytest.fixture(scope="module")
def dask():
    """It gives a task up when its second worker dies, and not only at the fourth."""
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        cluster._local(2) as local,
        cluster._joined(local.scheduler_address) as client,
    ):
        yield client


def contents(folder):
    """All that does not name the folder itself."""
    return {
        path.name: tifffile.imread(path).tobytes() if path.suffix == ".tif" else path.read_bytes()
        for path in Path(folder).iterdir()
        if path.name != "report.html"
    }


def test_nothing_listens_beyond_loopback(dask):
    pids = [os.getpid(), *dask.run(os.getpid).values()]
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_fields_and_blocks_equal_one_process_s_although_a_worker_is_killed(
    dask, workspace, monkeypatch
):
    monkeypatch.setattr(slides, "LARGEST_PLANE", 20_000)
    monkeypatch.setattr(blocks, "MOST_PIXELS", {2: 0})
    use_threshold(monkeypatch.setattr)
    tifffile.imwrite("images/a_slide.tif", drawn()[0], tile=(64, 64))
    Path("images/bad.tif").write_bytes(b"II*\0 and no more")
    turned = [(274, "H", 1, 3, True)]
    tifffile.imwrite("images/turned.tif", tifffile.imread("images/a.tif"), extratags=turned)
    options, alone, shared = {"geojson": True}, [], []
    with pytest.warns(InputWarning, match="turned upright"):
        jaxbind.segment_files("images", "alone", report=alone.append, **options)

    def on_worker(function, item):
        use_threshold(setattr)
        result = function(item)
        if getattr(item, "window", ())[:1] == (slice(224, 544),) and not Path("killed").exists():
            Path("killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    def map_with_a_death(self, function, *arguments, map=cluster.Cluster.map):
        return map(self, functools.partial(on_worker, function), *arguments)

    monkeypatch.setattr(cluster.Cluster, "map", map_with_a_death)
    address = dask.scheduler.address
    with pytest.warns(InputWarning, match="turned upright"):
        jaxbind.segment_files("images", "out", report=shared.append, scheduler=address, **options)
    assert Path("killed").exists()
    assert shared == [line.replace("alone", "out") for line in alone]
    assert "in 12 blocks" in shared[1]
    assert contents("out") == contents("alone")
    rows = list(csv.DictReader(Path("out/counts.csv").read_text().splitlines()))
    assert [bool(row["error"]) for row in rows] == [False, False, False, True, False]


def test_an_image_that_kills_every_worker_is_one_error_and_leaves_the_others_whole(dask, workspace):
    def work(job):
        job.path("outlines.png").write_text("half")
        tried = Path(f"tried-{job.item.name}")
        if job.item.name == "b" or job.item.name == "a" and not tried.exists():
            tried.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return batch.Made(np.ones((4, 4), int), "done")

    tifffile.imwrite("images/c.tif", np.eye(9))
    options = {"recursive": False, "resume": False, "progress": False, "report": print}
    task = batch.Task(work, "none", {"model": None})
    outcomes = batch.process("images", "out", task, scheduler=dask.scheduler.address, **options)
    assert [each.error and "died" in each.error for each in outcomes] == [None, True, None]
    shown = sorted(path.name for path in Path("out").glob("[!.]*"))
    assert shown == ["a_labels.tif", "a_outlines.png", "c_labels.tif", "c_outlines.png"]
    assert len(list(Path("out").glob("*.partial"))) == 1  # that of b


def test_a_worker_with_another_version_or_without_the_folder_says_so(dask, tmp_path, monkeypatch):
    workers = cluster.Cluster(dask, tmp_path / "out")
    assert list(workers.map(abs, range(-40, 0))) == list(range(40, 0, -1))
    monkeypatch.setattr(Path, "mkdir", lambda *_, **__: None)
    with pytest.raises(InputError, match="a worker does not see this folder"):
        list(cluster.Cluster(dask, tmp_path / "elsewhere").map(abs, [1]))
    monkeypatch.setattr(jaxbind, "__version__", "0.0")
    with pytest.raises(InputError, match="a worker has jaxbind .*, and this is 0.0"):
        list(cluster.Cluster(dask, tmp_path).map(abs, [1]))


def test_workers_starts_a_cluster_whose_network_finds_the_same_and_ends_it(run):
    before = set(multiprocessing.active_children())
    alone = run("segment images/a.tif --diameter 20 --out alone")
    shared = run("segment images/a.tif --diameter 20 --out out --workers 1")
    assert shared == (0, "", alone[2].replace("alone", "out"))
    assert tifffile.imread("out/a_labels.tif").max() > 5
    assert contents("out") == contents("alone")
    assert set(multiprocessing.active_children()) == before


def test_a_scheduler_without_workers_is_waited_for_until_it_goes_away(workspace, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 2)
    lines, was_killed = [], cluster._was_killed

    def close_while_waiting(future):
        local.close()
        return was_killed(future)

    monkeypatch.setattr(cluster, "_was_killed", close_while_waiting)
    with cluster._local(0) as local, pytest.raises(InputError, match="the scheduler went away"):
        jaxbind.segment_files(
            "images", "out", scheduler=local.scheduler_address, report=lines.append
        )
    assert "has no workers yet" in lines[0]


@pytest.mark.parametrize("listens", [True, False])
def test_a_scheduler_that_does_not_answer_is_an_error(run, monkeypatch, listens):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        status, _, said = run(f"segment images --out out --scheduler {address}")
    assert (status, Path("out").exists()) == (1, False)
    assert f"error: no Dask scheduler answered at {address}" in said


def test_bad_options_and_a_missing_dask_are_named(run, monkeypatch):
    assert "from 1, not 0" in run("segment images --out out --workers 0")[2]
    assert "give only one" in run("segment images --out out --workers 1 --scheduler none://")[2]
    assert "needs an address such as" in run("segment images --out out --scheduler none://")[2]
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "jaxbind-clm[cluster]" in run("segment images --out out --workers 2")[2]
