"""Simulations on any `concurrent.futures.Executor`: local processes, MPI ranks or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import uuid
import warnings
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from ..core.errors import BispectraWarning, InputError, WorkerError
from ..core.resources import blas_threads, thread_count, use_threads

_DIED = (
    "a worker died, perhaps for lack of memory: run again, with fewer workers if so. "
    "A checkpoint keeps the simulations so far."
)
_NONE_LEFT = (
    "the cluster's last worker has gone, perhaps for lack of memory or time, so the run is waiting: start "
    "another worker, or stop the run. A checkpoint keeps the simulations so far."
)
_POLL_SECONDS = 2.0
"""How often a run that is waiting asks whether it still has its workers."""
_held: dict[str, Callable[[int], Any]] = {}
"""In a worker: the job that it was last sent."""


@dataclass(frozen=True)
class Workers:
    """Where to run the simulations."""

    executor: Executor
    """Any `concurrent.futures.Executor`."""
    count: int
    """How many tasks it runs at once."""
    threads: int = 1
    """How many threads each task may use."""
    recount: Callable[[], int] | None = None
    """For a cluster that can grow or shrink: a function that returns its present `count`."""

    def __post_init__(self) -> None:
        if self.count < 1 or self.threads < 1:
            raise InputError(
                f"there are {self.count} workers of {self.threads} threads: give 1 or more of each."
            )

    def map(self, job: Callable[[int], Any], indices: Iterable[int]) -> Generator[Any, None, None]:
        """Yield ``job(i)`` for each of `indices`, in order, with few results in memory at once.

        The job holds the map filter, which is large. So it travels only with the first task of each worker,
        and later tasks name it by a token. It is sent again if a worker reports that it lacks it.
        """
        token = uuid.uuid4().hex
        waiting = enumerate(indices)
        running: dict[Future, tuple[int, int]] = {}
        finished: dict[int, Any] = {}
        turn = 0

        def submit(position: int, index: int, send: bool) -> None:
            future = self.executor.submit(_work, token, job if send else None, index, self.threads)
            running[future] = position, index

        try:
            with blas_threads(1):
                while True:
                    count = max(1, self.recount()) if self.recount else self.count
                    while (
                        len(running) < count and len(finished) < 2 * count and (task := next(waiting, None))
                    ):
                        submit(*task, send=task[0] < self.count)
                    if turn in finished:
                        yield finished.pop(turn)
                        turn += 1
                        continue
                    if not running:
                        return
                    future = min(self._wait_for_one(running), key=running.__getitem__)
                    position, index = running.pop(future)
                    if (result := future.result()) is None:
                        submit(position, index, send=True)
                    else:
                        finished[position] = result[0]
        except BrokenExecutor:
            raise WorkerError(_DIED) from None
        finally:
            _held.pop(token, None)
            # Python 3.11's process pool cannot clean up after a lost worker if it holds a cancelled task.
            if not isinstance(self.executor, ProcessPoolExecutor):
                for future in running:
                    future.cancel()

    def _wait_for_one(self, futures: Collection[Future]) -> set[Future]:
        """Those of `futures` that are done, once there are any.

        A cluster that has lost all its workers keeps its tasks for new ones, which a batch queue may yet
        bring. So we go on waiting, but say why. A local worker is never replaced, so its loss ends the run.
        """
        warned = False
        while not (done := wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done):
            if isinstance(self.executor, _Processes) and self.executor.has_lost_a_process():
                raise WorkerError(_DIED)
            if not warned and self.recount is not None and self.recount() == 0:
                warned = True
                warnings.warn(_NONE_LEFT, BispectraWarning, stacklevel=1)
        return done


def _work(token: str, job: Callable[[int], Any] | None, index: int, threads: int) -> tuple[Any] | None:
    """In a worker: (job(index),), or None if it lacks the job."""
    if job is not None:
        _held.clear()
        _held[token] = job
    elif (job := _held.get(token)) is None:
        return None
    with use_threads(threads):
        return (job(index),)


class _Processes(ProcessPoolExecutor):
    """A pool whose processes leave Ctrl-C to their parent, even while they start."""

    def submit(self, *arguments: Any, **options: Any) -> Future:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return super().submit(*arguments, **options)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def has_lost_a_process(self) -> bool:
        """Whether one of the processes has died.

        The pool usually notices that itself, and fails its tasks. But if the process had sent half of a
        result, the pool waits for ever for the rest.
        """
        return not all(process.is_alive() for process in list((self._processes or {}).values()))

    def stop(self) -> None:
        """End the processes without waiting for their tasks."""
        for process in list((self._processes or {}).values()):
            process.kill()
        if self._result_queue is not None:  # else the pool waits for ever for a result that was half sent
            self._result_queue._writer.close()  # type: ignore[attr-defined]


@contextmanager
def local_workers(count: int, threads: int | None = None) -> Iterator[Workers]:
    """A context with workers that are processes on this machine. They end with it, or with this process.

    Parameters
    ----------
    count : int
        The number of processes.
    threads : int, optional
        The threads of each. By default they share the cores evenly.
    """
    if count < 1:
        raise InputError(f"there are {count} workers: give 1 or more.")
    with _Processes(count, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            yield Workers(pool, count, threads or max(1, thread_count() // count))
        finally:
            pool.stop()


def _follow_parent() -> None:
    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def mpi_workers(threads: int = 1) -> Iterator[Workers | None]:
    """A context in which, under mpiexec, rank 0 gets the other ranks as its workers.

    The other ranks serve it until it leaves the context. Only then do they enter, and they get None.

    Parameters
    ----------
    threads : int
        The threads of each rank.
    """
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError):
        raise InputError(
            "MPI needs mpi4py and an MPI library: install bispectra with its extra [mpi]."
        ) from None
    if MPI.COMM_WORLD.size < 2:
        raise InputError("MPI has one rank, which only directs the others: start with mpiexec -n 2 or more.")
    # A stop reaches every rank. Rank 0 acts on it: it saves, and then dismisses the others.
    deaf = MPI.COMM_WORLD.rank > 0 and threading.current_thread() is threading.main_thread()
    handlers = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM) if deaf}
    with MPICommExecutor(use_pkl5=True) as executor:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        yield (
            None if executor is None else Workers(cast(Executor, executor), MPI.COMM_WORLD.size - 1, threads)
        )


@contextmanager
def dask_workers(scheduler: str, threads: int = 1) -> Iterator[Workers]:
    """A context with the workers of a running Dask cluster. Each of their Dask threads runs a task.

    Parameters
    ----------
    scheduler : str
        The address of the cluster's scheduler, or the path of its scheduler file.
    threads : int
        The threads of each task.
    """
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError("Dask is not installed: install bispectra with its extra [dask].") from None
    if ":" not in scheduler and not Path(scheduler).is_file():
        raise InputError(f"{scheduler} is neither an address nor a file: give the Dask scheduler's.")
    try:
        client = Client(
            **{"scheduler_file" if Path(scheduler).is_file() else "address": scheduler}, timeout=20
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler {scheduler} ({error}): start it first.") from None
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")

        def count() -> int:
            try:
                return sum(client.nthreads().values())
            except (OSError, RuntimeError) as error:  # the client has lost its scheduler, or given it up
                raise CommClosedError from error

        try:
            if not count():
                message = f"the Dask cluster {scheduler} has no worker yet: waiting for one."
                warnings.warn(message, BispectraWarning, stacklevel=3)
                client.wait_for_workers(1)
            yield Workers(client.get_executor(pure=False), max(1, count()), threads, count)
        except KilledWorker:
            raise WorkerError(_DIED) from None
        except (CancelledError, CommClosedError):
            raise WorkerError(
                f"the Dask scheduler {scheduler} is gone: start it, and run again. "
                "A checkpoint keeps the simulations so far."
            ) from None
