"""Fitted filters and shapes from functions, at Planck's noise and lmax 2000. Times are CPU seconds."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import permutations
from typing import Any
from unittest.mock import patch

import numpy as np

import bispectra as bs
from bispectra.core.alm import as_covariance, scale, white, whitener
from bispectra.theory.triangles import Sample, whitening

from .measure import in_new_process

LMAX = 2000
COSMOLOGY, SURVEY = bs.Cosmology.preset("wmap3"), bs.Survey.preset("planck")
MOST_FILTERS = {"local": 12, "equilateral": 24, "orthogonal": 28, "gravitational": 60}


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


@contextmanager
def empty_cache() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, BISPECTRA_CACHE=folder):
        yield


def exact_fisher(bispectra: list[bs.Bispectrum], precision: float) -> bs.Fisher:
    cl = SURVEY.cl(COSMOLOGY, LMAX)
    return bs.fisher_matrix(bispectra, cl, SURVEY.fsky, method="harmonic", precision=precision)


def fitted_filters() -> None:
    cl = SURVEY.cl(COSMOLOGY, LMAX)
    alm = scale(whitener(as_covariance(cl, 1, LMAX)), white(LMAX, 1, 0))[0]  # distributed as C⁻¹ a
    single, seconds = alm.astype(np.complex64), np.zeros(2)
    bs.cubic_gradient(bs.shapes.point_source(None, 8), single)  # compiles
    print("\n| Shape | Filters: compress | refine | Target | Distance | Time (s) | Single precision |")
    print("|---" * 7 + "|")
    for name, most in MOST_FILTERS.items():
        b = bs.shapes.SHAPES[name](COSMOLOGY, LMAX)
        with empty_cache():
            fit, spent = timed(bs.refine, b, cl, SURVEY.fsky)
        old, new = bs.compress(b, cl), fit.bispectrum
        distance = exact_fisher([b - new], 1e-3).matrix[0, 0] / fit.fisher
        rounding = abs(bs.cubic(new, single) - bs.cubic(new, alm)) / np.sqrt(fit.fisher / SURVEY.fsky)
        counts = f"{len(old.filters)} | {len(new.filters)} | {most}"
        print(f"| {name} | {counts} | {distance:.2e} | {spent:.0f} | {rounding:.0e} |", flush=True)
        if name != "gravitational":
            seconds += [timed(bs.cubic_gradient, shape, single)[1] for shape in (old, new)]
    ratio = f"{seconds[0] / seconds[1]:.1f} times as fast (target 4.5)"
    print(f"\n∇T of the first three, in single precision: {seconds[0]:.0f} s and {seconds[1]:.1f} s, {ratio}")


def plain_function(name: str) -> Callable[..., np.ndarray]:
    """F of a built-in shape, written out."""
    amplitude = 9 / 7 * (0.05**3 * COSMOLOGY.potential_power(0.05)) ** 2

    def one_order(k: Any, p: Any) -> np.ndarray:
        (a, b, c), geometric, total = k, np.prod(p, axis=0) ** (2 / 3), sum(k)
        match name:
            case "local":
                return p[0] * p[1]
            case "orthogonal":
                return -9 * p[0] * p[1] - 8 * geometric + 18 * p[0] ** (1 / 3) * p[1] ** (2 / 3) * p[2]
            case "gravitational":
                return p[0] * p[1] * (1 / 12 + (a / c) ** 2 - 1.5 * (a / c) ** 4 + 1.5 * (a * b / c**2) ** 2)
            case "higher-derivative":
                return amplitude * (8 * (1 / (a**3 * b) + 1 / (a**2 * b * c)) / total**2 - 1 / (a * b) ** 3)
        return geometric * np.sin(350 * total + 0.5)

    def function(*k: np.ndarray) -> np.ndarray:
        p = COSMOLOGY.potential_power(np.array(k))
        return np.sum(list(map(one_order, permutations(k), permutations(p))), axis=0)

    return function


def separate(name: str) -> tuple[bs.Bispectrum, float]:
    with empty_cache():
        COSMOLOGY.transfer(LMAX), COSMOLOGY.spectra(LMAX)
        return timed(bs.shapes.from_function, COSMOLOGY, LMAX, plain_function(name))


def functions() -> None:
    print("\n| Function | 1 − correlation | σ over exact | Distance | Stated | Time (s) | Memory (GB) |")
    print("|---" * 7 + "|")
    for name in ("gravitational", "orthogonal", "feature", "local", "higher-derivative"):
        (b, spent), memory = in_new_process(separate, name)
        options = {"omega": 350, "phase": 0.5} if name == "feature" else {}
        exact = (bs.shapes.SHAPES | bs.shapes.TEMPLATES)[name](COSMOLOGY, LMAX, **options)
        print(f"| {name} | {compared(b, exact)} | {b.error:.0e} | {spent:.0f} | {memory:.1f} |", flush=True)
    sigma = bs.forecast(["eft2"], SURVEY, COSMOLOGY).sigma[0]
    print(f"\nσ(eft2) is {sigma:.1f}; a fit by power laws in k gives 50.5")


def compared(b: bs.Bispectrum, exact: bs.Bispectrum) -> str:
    """1 − correlation, the ratio of σ and the relative distance, on 20000 triangles that no fit has seen."""
    sample = Sample.draw(whitening([b], SURVEY.cl(COSMOLOGY, LMAX), 1), 20_000, seed=12345)
    x, y = sample.values(b), sample.values(exact)
    norm_x, norm_y, apart = (np.linalg.norm(values) for values in (x, y, x - y))
    return f"{1 - x @ y / norm_x / norm_y:.0e} | {norm_y / norm_x:.4f} | {(apart / norm_y) ** 2:.0e}"


def waves() -> None:
    """The compressed shapes, as the commands use them, against whole ones on finer quadratures."""
    print(
        "\n| Shape | Filters | σ | 1 − correlation | σ over finer | Distance | Time (s) |\n"
        + "|---" * 7
        + "|"
    )
    for name, omega in (("feature", 350), ("feature", 1000), ("resonance", 50)):
        text = f"{name}:omega={omega}"
        b, spent = timed(bs.compressed_shape, text, COSMOLOGY, LMAX, SURVEY.cl(COSMOLOGY, LMAX))
        finer = bs.shapes.TEMPLATES[name](COSMOLOGY, LMAX, omega=omega, sampling=bs.Sampling(r=1.3, t=1.2))
        sigma = exact_fisher([b], 1e-3).sigma[0]
        print(f"| {text} | {len(b.filters)} | {sigma:.4g} | {compared(b, finer)} | {spent:.0f} |", flush=True)
