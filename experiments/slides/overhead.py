"""What Dask adds to each task, and how much of a run stays with the command's own process.

python experiments/slides/overhead.py DATA/dsb2018/test/images | SLIDE

All figures are CPU time, less what an idle cluster takes. The scheduler runs in the command's
process, as with `--workers`. There is one worker, so that the first run compiles all it needs.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask
import distributed
import numpy as np

import jaxbind
from jaxbind.tasks import cluster

TASKS = 300
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def seconds(client: distributed.Client, work: Callable[[], object]) -> np.ndarray:
    """By the clock, here, and on the worker."""

    def now() -> np.ndarray:
        there = sum(client.run(time.process_time).values())
        return np.array([time.perf_counter(), time.process_time(), there])

    before = now()
    work()
    return now() - before


def main(client: distributed.Client, inputs: str, out: Path) -> None:
    def net(work: Callable[[], object]) -> np.ndarray:
        spent = seconds(client, work)
        return (spent - idle * spent[0] / idle[0])[1:]

    def segment() -> None:
        jaxbind.segment_files(inputs, out, scheduler=client.scheduler.address)

    segment()
    idle, workers = seconds(client, lambda: time.sleep(10)), cluster.Cluster(client, out)
    here, there = 1000 * net(lambda: list(workers.map(abs, range(TASKS)))) / TASKS
    print(f"an empty task: {here:.1f} ms here, {there:.1f} ms on the worker")
    here, there = net(segment)
    print(f"the run: {here:.2f} s here, {there:.1f} s on the worker")
    print(f"100 workers would be {(here + there) / (here + there / 100):.0f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs")
    dask.config.set({"distributed.worker.profile.enabled": False})
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **LOOPBACK
        ) as local,
        distributed.Client(local) as client,
    ):
        main(client, parser.parse_args().inputs, Path(folder))
