"""Hand work to the processes of a Dask cluster, and take the results back in order."""

import asyncio
import collections
import contextlib
import functools
import itertools
import logging
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jaxbind
from jaxbind.errors import InputError, InputWarning

Item = TypeVar("Item")
Result = TypeVar("Result")
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # as the built-in `map`

_PATIENCE = 5  # seconds for a scheduler to answer
_AHEAD = 8  # tasks for each worker that are handed out before the oldest one's result is needed
_LOOPBACK = "127.0.0.1"
_KILLED = "each worker that took it on died, most likely for lack of memory"
_ONE_AT_A_TIME = threading.Lock()  # a process has one working folder, and one filter of warnings


def check(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one")
    if workers is not None and (workers < 1 or workers % 1):
        raise InputError(f"--workers is a number of processes, from 1, not {workers}")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler needs an address, such as tcp://head:8786")


class _Client(NamedTuple):
    """What a worker must share with the process that sends it work."""

    version: str
    working_folder: str
    out: Path


_unpickled = functools.lru_cache(maxsize=2)(pickle.loads)


def _on_worker(sent: tuple[bytes, bytes], item: bytes) -> bytes:
    """The function's result for the item, and the notes that it gave."""
    client: _Client = _unpickled(sent[0])
    if client.version != jaxbind.__version__:
        raise InputError(
            f"a worker has jaxbind {jaxbind.__version__}, and this is {client.version}; "
            "start the workers in the same environment"
        )
    folder = client.working_folder if os.path.isdir(client.working_folder) else os.curdir
    with _ONE_AT_A_TIME, contextlib.chdir(folder), warnings.catch_warnings(record=True) as heard:
        if not client.out.is_dir():
            raise InputError(
                f"{client.out}: a worker does not see this folder; the workers need the images "
                "and the results at the same paths, on a shared drive"
            )
        warnings.simplefilter("always", InputWarning)
        result = _unpickled(sent[1])(pickle.loads(item))
    notes = [str(each.message) for each in heard if each.category is InputWarning]
    return pickle.dumps((result, notes))


def _was_killed(future: Any) -> bool:
    """Waits for its task."""
    return isinstance(future.exception(), _distributed().KilledWorker)


def _wait_for(futures: Iterable[Any]) -> None:
    for future in futures:
        future.exception()


def _result(future: Any) -> Any:
    result, notes = pickle.loads(future.result())
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return result


def _refuse(_: object, why: str) -> Any:
    raise InputError(f"a block failed: {why}")


class Cluster:
    """Dask runs a task again if its worker dies, so a task must bear being run twice."""

    def __init__(self, dask: Any, out: Path):
        self._dask, self._client = dask, _Client(jaxbind.__version__, os.getcwd(), out)

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        lost: Callable[[Item, str], Result] = _refuse,
    ) -> Iterator[Result]:
        """As the built-in `map`. `lost` gives the result for an item that kills its workers."""
        import cloudpickle

        self._client.out.mkdir(parents=True, exist_ok=True)
        with self._explaining():
            # The result of a task, unlike scattered data, outlives the workers that hold it.
            pickles = pickle.dumps(self._client), cloudpickle.dumps(function)
            sent = self._submit(tuple, pickles)

            def submit(item: Item) -> Any:
                return self._submit(_on_worker, sent, pickle.dumps(item))

            items, pending = iter(items), collections.deque()
            while True:
                ahead = _AHEAD * max(len(self._dask.nthreads()), 1)
                for item in itertools.islice(items, max(ahead - len(pending), 0)):
                    pending.append((item, submit(item)))
                if not pending:
                    return
                for _ in range(-(-len(pending) // 4)):
                    item, future = pending.popleft()
                    if _was_killed(future):  # Dask blames all tasks that a dying worker holds
                        _wait_for(other for _, other in pending)
                        future = submit(item)
                    yield lost(item, _KILLED) if _was_killed(future) else _result(future)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a model, once
            return self._dask.submit(function, *arguments, pure=False)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        from distributed.comm.core import CommClosedError

        try:
            yield
        except ImportError as error:
            raise InputError(
                f"the cluster lacks {error.name}; start its workers in the same environment"
            ) from error
        except Exception as error:
            is_gone = self._dask.status != "running"
            if not (is_gone or isinstance(error, CancelledError | CommClosedError)):
                raise
            raise InputError(
                "the scheduler went away; results written so far are whole, and --resume goes on"
            ) from error


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "--workers and --scheduler need Dask: pip install 'jaxbind-clm[cluster]'"
        ) from error
    return distributed


def _local(workers: int) -> Any:
    """Only this machine can reach it. Dask spawns its workers, as JAX needs."""
    distributed = _distributed()
    import dask.config

    no_profile = {"distributed.worker.profile.enabled": False}  # only a dashboard would read it
    with dask.config.set(no_profile):
        return distributed.LocalCluster(
            n_workers=int(workers),
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",  # Dask opens this port even with no dashboard
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.ERROR,
        )


async def _greet(address: str) -> None:
    """Dask's own client waits for ever on a port that accepts it and then says nothing."""
    distributed = _distributed()
    security = distributed.Security().get_connection_args("client")
    async with asyncio.timeout(_PATIENCE):
        await (await distributed.connect(address, **security)).close()


def _joined(address: str) -> Any:
    distributed = _distributed()
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
            thread.submit(asyncio.run, _greet(address)).result()
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except ValueError as error:
        raise InputError(
            f"--scheduler needs an address such as tcp://head:8786, not {address!r} ({error})"
        ) from error
    except (OSError, MemoryError) as error:  # another server's answer reads as a huge length
        raise InputError(
            f"no Dask scheduler answered at {address} within {_PATIENCE} seconds; check the "
            "address, and that it is running"
        ) from error


@contextlib.contextmanager
def connected(
    workers: int | None, scheduler: str | None, out: Path, report: Callable[[str], object]
) -> Iterator[Cluster | None]:
    """A new cluster of so many `workers`, or that of the `scheduler`; with neither, None."""
    with contextlib.ExitStack() as stack:
        if workers:
            scheduler = stack.enter_context(_local(workers)).scheduler_address
        dask = stack.enter_context(_joined(scheduler)) if scheduler else None
        if dask and not dask.nthreads():
            report(f"{scheduler} has no workers yet; waiting for them")
        yield Cluster(dask, out) if dask else None
