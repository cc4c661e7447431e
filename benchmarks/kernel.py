"""T and ∇T against one ducc0 transform per ℓ-filter."""

from functools import partial

import numpy as np

import bispectra as bs
from bispectra.core.alm import white
from tests.references.transforms import by_transforms

from .measure import best_times, in_new_process, print_heading, print_row

THREADS = 2
TARGETS = {(80, "single"): 4.5, (80, "double"): 2.3, (11, "single"): 3.0, (11, "double"): 1.8}
"""The least speed-up over ducc0, by the number of terms and the precision."""

PRECISIONS = {"single": np.complex64, "double": np.complex128}


def random_shape(terms: int, lmax: int, fields: int = 1) -> bs.Bispectrum:
    """So many `terms` x·x·z, like the local shape's, to `lmax` and in this number of `fields`."""
    x, z = np.random.default_rng(0).normal(size=(2, terms, fields, lmax + 1))
    return bs.Bispectrum.from_terms(x, x, z)


def speed(lmax: int = 1000) -> None:
    """Print the times of T and ∇T to `lmax`: ours, the baseline's, and ours with polarisation."""
    print_heading(
        f"T and ∇T at lmax {lmax}, on {THREADS} threads",
        ["Terms", "Precision", "", "Ours (s)", "ducc0 (s)", "Ratio", "Target", "T+E over T"],
    )
    for (terms, precision), target in TARGETS.items():
        temperature = random_shape(terms, lmax)
        both_fields = random_shape(terms, lmax, 2)
        alm: np.ndarray = white(lmax, 2, 0).astype(PRECISIONS[precision])
        for label, function in (("T", bs.cubic), ("∇T", bs.cubic_gradient)):
            ours, polarised, baseline = best_times(
                partial(function, temperature, alm[0], threads=THREADS),
                partial(function, both_fields, alm, threads=THREADS),
                partial(by_transforms, temperature, alm[0], gradient=label != "T", threads=THREADS),
            )
            times = f"{ours:.2f}", f"{baseline:.2f}", f"{baseline / ours:.1f}"
            print_row(terms, precision, label, *times, target, f"{polarised / ours:.2f}")


def largest() -> None:
    """One ∇T of the paper's largest shape, the gravitational one for Planck, in its size alone."""
    bs.cubic_gradient(random_shape(255, 2000), white(2000, 1, 0)[0], threads=THREADS)


def memory() -> None:
    """Print the peak memory of `largest`."""
    _, gigabytes = in_new_process(largest)
    print(f"\n∇T at lmax 2000, 255 terms, double precision: {gigabytes:.2f} GB (target 4)")
