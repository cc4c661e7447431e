"""T and ∇T against one ducc0 transform per filter."""

from functools import partial

import numpy as np

import bispectra as bs
from bispectra.core.alm import white
from tests.references.transforms import by_transforms

from .measure import best_times, in_new_process

THREADS = 2
TARGETS = {(80, "single"): 4.5, (80, "double"): 2.3, (11, "single"): 3.0, (11, "double"): 1.8}
PRECISIONS = {"single": np.complex64, "double": np.complex128}


def random_shape(terms: int, lmax: int, fields: int = 1) -> bs.Bispectrum:
    """Terms x·x·z, like the local shape's."""
    x, z = np.random.default_rng(0).normal(size=(2, terms, fields, lmax + 1))
    return bs.Bispectrum.from_terms(x, x, z)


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


def largest() -> None:
    bs.cubic_gradient(random_shape(255, 2000), white(2000, 1, 0)[0], threads=THREADS)


def memory() -> None:
    print(f"\n∇T at lmax 2000, 255 terms, double precision: {in_new_process(largest)[1]:.2f} GB (target 4)")
