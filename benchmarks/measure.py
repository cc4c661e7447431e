"""Measuring time and memory, and printing the results as Markdown tables."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch


def best_times(*calls: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The shortest of `repeats` wall times of each of the `calls`, in seconds.

    The calls take turns, so that they meet the same load.
    """
    best = [float("inf")] * len(calls)
    for _ in range(repeats):
        for i, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result of `function` for these `arguments` and `options`, and the CPU seconds that it took."""
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of `function` for these `arguments`, and the peak memory of its own process in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    return result, peak_memory()


def peak_memory(entry: str = "VmHWM") -> float:
    """The most memory that this process has held, in GB. On Linux, the `entry` "VmRSS" gives its present."""
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return int(Path("/proc/self/status").read_text().split(f"{entry}:")[1].split()[0]) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


@contextmanager
def empty_cache() -> Iterator[None]:
    """A context in which the library finds nothing in its cache."""
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, BISPECTRA_CACHE=folder):
        yield


def print_heading(title: str, columns: Sequence[str]) -> None:
    """Start a table with this `title` and these `columns`."""
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*("---" for _ in columns))


def print_row(*cells: object) -> None:
    """Print one row of `cells` at once, since the next may take an hour."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
