"""Fitted ℓ-filters and shapes from functions, at Planck's noise and lmax 2000. Times are CPU seconds."""

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np

import bispectra as bs
from bispectra.core.alm import as_covariance, scale, white, whitener
from bispectra.theory.triangles import Sample, whitening

from .measure import empty_cache, in_new_process, print_heading, print_row, timed

LMAX = 2000
COSMOLOGY = bs.Cosmology.preset("wmap3")
SURVEY = bs.Survey.preset("planck")
MOST_FILTERS = {"local": 12, "equilateral": 24, "orthogonal": 28, "gravitational": 60}
"""The target for the number of ℓ-filters that `refine` needs."""


def exact_fisher(b: bs.Bispectrum) -> bs.Fisher:
    """The Fisher matrix of the shape `b`, summed over every triangle."""
    return bs.fisher_matrix([b], SURVEY.cl(COSMOLOGY, LMAX), SURVEY.fsky, method="harmonic", precision=1e-3)


def fitted_filters() -> None:
    """Print how few ℓ-filters `refine` needs beside `compress`, and how much faster that makes ∇T."""
    cl = SURVEY.cl(COSMOLOGY, LMAX)
    alm = scale(whitener(as_covariance(cl, 1, LMAX)), white(LMAX, 1, 0))[0]  # distributed as C⁻¹ a
    single = alm.astype(np.complex64)
    bs.cubic_gradient(bs.shapes.point_source(None, 8), single)  # compiles
    print_heading(
        "The number of ℓ-filters",
        ["Shape", "By compress", "By refine", "Target", "Distance", "Time (s)", "Single precision"],
    )
    seconds = np.zeros(2)
    for name, most in MOST_FILTERS.items():
        b = bs.shapes.SHAPES[name](COSMOLOGY, LMAX)
        with empty_cache():
            fit, spent = timed(bs.refine, b, cl, SURVEY.fsky)
        compressed = bs.compress(b, cl)
        refined = fit.bispectrum
        distance = exact_fisher(b - refined).matrix[0, 0] / fit.fisher
        rounding = abs(bs.cubic(refined, single) - bs.cubic(refined, alm)) / np.sqrt(fit.fisher / SURVEY.fsky)
        counts = len(compressed.filters), len(refined.filters), most
        print_row(name, *counts, f"{distance:.2e}", f"{spent:.0f}", f"{rounding:.0e}")
        if name != "gravitational":
            seconds += [timed(bs.cubic_gradient, shape, single)[1] for shape in (compressed, refined)]
    ratio = f"{seconds[0] / seconds[1]:.1f} times as fast (target 4.5)"
    print(f"\n∇T of the first three, in single precision: {seconds[0]:.0f} s and {seconds[1]:.1f} s, {ratio}")


def plain_function(name: str) -> Callable[..., np.ndarray]:
    """F(k₁, k₂, k₃) of the built-in shape with this `name`, written out."""
    amplitude = 9 / 7 * (0.05**3 * COSMOLOGY.potential_power(0.05)) ** 2

    def one_order(k: Any, p: Any) -> np.ndarray:
        a, b, c = k
        total = sum(k)
        geometric = np.prod(p, axis=0) ** (2 / 3)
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
    """The shape with this `name`, made from its plain function, and the seconds that this took."""
    with empty_cache():
        COSMOLOGY.transfer(LMAX)  # CAMB's time is not counted
        COSMOLOGY.spectra(LMAX)
        return timed(bs.shapes.from_function, COSMOLOGY, LMAX, plain_function(name))


def functions() -> None:
    """Print how close `from_function` comes to built-in shapes that it is given as plain functions."""
    print_heading(
        "Shapes from functions",
        ["Function", "1 − correlation", "σ over exact", "Distance", "Stated", "Time (s)", "Memory (GB)"],
    )
    for name in ("gravitational", "orthogonal", "feature", "local", "higher-derivative"):
        (b, spent), memory = in_new_process(separate, name)
        options = {"omega": 350, "phase": 0.5} if name == "feature" else {}
        exact = (bs.shapes.SHAPES | bs.shapes.TEMPLATES)[name](COSMOLOGY, LMAX, **options)
        print_row(name, *compared(b, exact), f"{b.error:.0e}", f"{spent:.0f}", f"{memory:.1f}")
    sigma = bs.forecast(["eft2"], SURVEY, COSMOLOGY).sigma[0]
    print(f"\nσ(eft2) is {sigma:.1f}; a fit by power laws in k gives 50.5")


def compared(b: bs.Bispectrum, exact: bs.Bispectrum) -> tuple[str, str, str]:
    """1 − correlation, the ratio of σ and the relative distance of `b` from `exact`, as a table's cells.

    They are taken on 20000 triangles that no fit has seen.
    """
    sample = Sample.draw(whitening([b], SURVEY.cl(COSMOLOGY, LMAX), 1), 20_000, seed=12345)
    x = sample.values(b)
    y = sample.values(exact)
    norm_x, norm_y, apart = (np.linalg.norm(values) for values in (x, y, x - y))
    return f"{1 - x @ y / norm_x / norm_y:.0e}", f"{norm_y / norm_x:.4f}", f"{(apart / norm_y) ** 2:.0e}"


def waves() -> None:
    """The compressed shapes, as the commands use them, against whole ones on finer quadratures."""
    print_heading(
        "Oscillating shapes",
        ["Shape", "ℓ-filters", "σ", "1 − correlation", "σ over finer", "Distance", "Time (s)"],
    )
    for name, omega in (("feature", 350), ("feature", 1000), ("resonance", 50)):
        text = f"{name}:omega={omega}"
        b, spent = timed(bs.compressed_shape, text, COSMOLOGY, LMAX, SURVEY.cl(COSMOLOGY, LMAX))
        finer = bs.shapes.TEMPLATES[name](COSMOLOGY, LMAX, omega=omega, sampling=bs.Sampling(r=1.3, t=1.2))
        print_row(
            text, len(b.filters), f"{exact_fisher(b).sigma[0]:.4g}", *compared(b, finer), f"{spent:.0f}"
        )
