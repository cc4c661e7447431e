"""Simulations on any `concurrent.futures.Executor`: local processes, MPI ranks or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from .errors import InputError, WorkerError
from .resources import blas_threads, thread_count, use_threads

_held: dict[str, Callable[[int], Any]] = {}
"""In a worker: the job that it was last sent."""


@dataclass(frozen=True)
class Workers:
    """An executor, how many tasks it runs at once, and the threads that each may use."""

    executor: Executor
    count: int
    threads: int = 1

    def __post_init__(self) -> None:
        if self.count < 1 or self.threads < 1:
            raise InputError(
                f"there are {self.count} workers of {self.threads} threads: give 1 or more of each."
            )

    def map(self, job: Callable[[int], Any], indices: Iterable[int]) -> Generator[Any, None, None]:
        """job(i) for each index, in order, with few results in memory at once.

        Tasks name the job by a token. It travels only with the first tasks, and again
        if a worker reports that it lacks it.
        """
        token, waiting = uuid.uuid4().hex, enumerate(indices)
        running: dict[Future, tuple[int, int]] = {}
        finished: dict[int, Any] = {}
        turn = 0

        def submit(position: int, index: int, send: bool) -> None:
            running[self.executor.submit(_work, token, job if send else None, index, self.threads)] = (
                position,
                index,
            )

        try:
            with blas_threads(1):
                while True:
                    while (
                        len(running) < self.count
                        and len(finished) < 2 * self.count
                        and (task := next(waiting, None))
                    ):
                        submit(*task, send=task[0] < self.count)
                    if turn in finished:
                        yield finished.pop(turn)
                        turn += 1
                        continue
                    if not running:
                        return
                    future = min(wait(running, return_when=FIRST_COMPLETED).done, key=running.__getitem__)
                    position, index = running.pop(future)
                    if (result := future.result()) is None:
                        submit(position, index, send=True)
                    else:
                        finished[position] = result
        except BrokenExecutor:
            raise WorkerError(
                "a worker died, perhaps for lack of memory: run again, with fewer workers if so. "
                "A checkpoint keeps the simulations so far."
            ) from None
        finally:
            _held.pop(token, None)
            for future in running:
                future.cancel()


def _work(token: str, job: Callable[[int], Any] | None, index: int, threads: int) -> Any:
    if job is not None:
        _held.clear()
        _held[token] = job
    elif (job := _held.get(token)) is None:
        return None
    with use_threads(threads):
        return job(index)


@contextmanager
def local_workers(count: int, threads: int | None = None) -> Iterator[Workers]:
    """Processes on this machine, which by default share its cores evenly and end with this process."""
    if count < 1:
        raise InputError(f"there are {count} workers: give 1 or more.")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            yield Workers(pool, count, threads or max(1, thread_count() // count))
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


def _follow_parent() -> None:
    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def mpi_workers(threads: int = 1) -> Iterator[Workers | None]:
    """Under mpiexec, rank 0 gets the other ranks as workers. They serve it, and then get None."""
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError):
        raise InputError(
            "MPI needs mpi4py and an MPI library: install bispectra with its extra [mpi]."
        ) from None
    if MPI.COMM_WORLD.size < 2:
        raise InputError("MPI has one rank, which only directs the others: start with mpiexec -n 2 or more.")
    with MPICommExecutor(use_pkl5=True) as executor:
        yield (
            None if executor is None else Workers(cast(Executor, executor), MPI.COMM_WORLD.size - 1, threads)
        )


@contextmanager
def dask_workers(scheduler: str, threads: int = 1) -> Iterator[Workers]:
    """A running Dask cluster, by its scheduler's address or scheduler file. Each Dask thread runs a task."""
    try:
        from distributed import Client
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
        client.wait_for_workers(1)
        yield Workers(client.get_executor(pure=False), sum(client.nthreads().values()), threads)
