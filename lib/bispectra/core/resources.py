"""What this machine can carry: size limits, memory, threads and compiled code."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import ducc0
import numba

from .errors import InputError

MAX_NSIDE = 8192
"""Largest nside of a HEALPix map."""

MAX_LMAX = 6000
"""Largest multipole of a bispectrum."""

_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)


def available_memory() -> float:
    """Bytes that a new array may take: free memory, within any container or batch-job limit.

    A limit that this system does not report is passed over. With none at all, the result is infinite.
    """
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):  # the machine's whole memory
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError, IndexError):  # what Linux reckons to be free
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * int(kilobytes))
    with suppress(OSError, IndexError):  # the limits of this process's control group, and of those above it
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    return min(limits)


def require_memory(size: float, task: str, remedy: str) -> None:
    """Refuse a task at once if it cannot fit in memory, so that it is not killed after hours of work.

    Parameters
    ----------
    size : float
        What the task will need, in bytes.
    task : str
        What it is, as the subject of a sentence.
    remedy : str
        What the user can do to need less.

    Raises
    ------
    InputError
        If `size` exceeds `available_memory`.
    """
    free = available_memory()
    if size > free:
        raise InputError(f"{task} needs about {size / 1e9:.1f} GB but {free / 1e9:.1f} GB is free: {remedy}.")


def thread_count(threads: int | None = None) -> int:
    """The number of threads to use.

    Parameters
    ----------
    threads : int, optional
        The number that the caller asks for. Without it, the number is that of an enclosing `use_threads`,
        or else OMP_NUM_THREADS, or else the number of cores on which this process may run.
    """
    if threads is None:
        threads = _THREADS.get()
    if threads is not None:
        if threads < 1:
            raise InputError(f"threads is {threads}: give 1 or more.")
        return threads
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):  # macOS lacks it
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (numba calls scipy's BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(threads: int) -> Any:
    """A context in which BLAS, which multiplies matrices, uses at most `threads` threads.

    Apple's Accelerate, the BLAS of numpy on macOS 14 and later, cannot be limited in this way.
    """
    return _thread_pools().limit(limits=threads, user_api="blas")


@contextmanager
def use_threads(threads: int | None) -> Iterator[None]:
    """A context that sets the number of threads of the library's transforms, kernels and matrix products.

    Write ``with bs.use_threads(4):`` around the calls. CAMB is not affected: it follows OMP_NUM_THREADS.

    Parameters
    ----------
    threads : int or None
        The number of threads. None keeps the default, which is OMP_NUM_THREADS or else every usable core.
    """
    token = _THREADS.set(thread_count(threads))
    try:
        if ducc0.misc.thread_pool_size() < thread_count():  # it starts with OMP_NUM_THREADS, and no more
            ducc0.misc.resize_thread_pool(thread_count())
        with blas_threads(thread_count()):
            yield
    finally:
        _THREADS.reset(token)


def thread_map(
    function: Callable[[Any], Any], items: Iterable[Any], threads: int | None = None
) -> Iterator[Any]:
    """`map` on several threads, each with a single-threaded BLAS, so that they do not compete for cores.

    Parameters
    ----------
    function : callable
        What to do with one item. Only code that releases Python's lock, as numpy does, gains from threads.
    items : iterable
        The items. Their results are yielded in the same order.
    threads : int, optional
        As for `thread_count`.
    """
    if thread_count(threads) == 1:
        yield from map(function, items)
        return
    with blas_threads(1), ThreadPoolExecutor(thread_count(threads)) as pool:
        yield from pool.map(function, items)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles a function by `numba.njit` with these `options`.

    The machine code is kept on disk if numba finds a folder that it may write to. Otherwise each process
    compiles the function anew.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate
