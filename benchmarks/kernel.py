"""T and ∇T against one ducc0 transform per filter."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bispectra as bs
from bispectra.alm import white

from .baseline import by_transforms

THREADS = 2
TARGETS = {(80, "single"): 4.5, (80, "double"): 2.3, (11, "single"): 3.0, (11, "double"): 1.8}
PRECISIONS = {"single": np.complex64, "double": np.complex128}


def random_shape(terms: int, lmax: int, fields: int = 1) -> bs.Bispectrum:
    """Terms x·x·z, like the local shape's."""
    x, z = np.random.default_rng(0).normal(size=(2, terms, fields, lmax + 1))
    return bs.Bispectrum.from_terms(x, x, z)


def best_times(*calls: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The shortest wall time of each call, taking turns so that they meet the same load."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for i, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def speed(lmax: int = 1000) -> None:
    print(f"\nT and ∇T at lmax {lmax}, on {THREADS} threads\n")
    print("| Terms | Precision | | Ours (s) | ducc0 (s) | Ratio | Target | T+E over T |\n" + "|---" * 8 + "|")
    for (terms, precision), target in TARGETS.items():
        b, both = random_shape(terms, lmax), random_shape(terms, lmax, 2)
        alm: np.ndarray = white(lmax, 2, 0).astype(PRECISIONS[precision])
        for label, function in (("T", bs.cubic), ("∇T", bs.cubic_gradient)):
            ours, polarised, baseline = best_times(
                partial(function, b, alm[0], threads=THREADS),
                partial(function, both, alm, threads=THREADS),
                partial(by_transforms, b, alm[0], gradient=label != "T", threads=THREADS),
            )
            times = f"{ours:.2f} | {baseline:.2f} | {baseline / ours:.1f} | {target} | {polarised / ours:.2f}"
            print(f"| {terms} | {precision} | {label} | {times} |", flush=True)
