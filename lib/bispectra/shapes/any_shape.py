"""The CMB bispectrum of any primordial shape, with its accuracy, and the built-in shapes that need this."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.bispectrum import Bispectrum
from ..core.cache import Arrays, cached
from ..core.errors import BispectraWarning, InputError
from ..theory.cosmology import Cosmology, check_lmax
from ..theory.radial import DEFAULT_SAMPLING, Sampling
from ..theory.triangles import Sample, whitening
from . import templates
from .paper import primordial
from .separation import Function, Splines, separate, spline_terms, tabulate

POOR = 2e-3
"""The `error` of a shape above which it warns: a correlation with the exact shape below 0.999."""


def from_function(
    cosmology: Cosmology,
    lmax: int,
    F: Function,
    *,
    fields: str = "T",
    name: str = "",
    rtol: float = 3e-5,
    sampling: Sampling = DEFAULT_SAMPLING,
) -> Bispectrum:
    """The CMB bispectrum of ⟨Φ Φ Φ⟩ = (2π)³ δ(k1 + k2 + k3) F(k1, k2, k3), for any symmetric F.

    F takes the sides in 1/Mpc, as arrays or as numbers, and is called on physical triangles only. It is
    separated to the relative distance `rtol` in k, or as near as can be. The result's `error` is its
    estimated relative distance from the exact CMB bispectrum, and a large one draws a warning.

    Notes
    -----
    The error is the distance, on random triangles of multipoles in a sky without noise, from a finer
    separation on other points in r, plus what that one misses in k.
    """
    if not 0 < rtol < 1:
        raise InputError(f"rtol is {rtol}: give a number between 0 and 1.")
    table = function_table(cosmology, lmax, F, sampling)
    found = cached("separation", [table, rtol], lambda: separate(table, rtol))
    splines = Splines(*found["splines"])

    def build(coefficients: np.ndarray, density: float) -> Bispectrum:
        terms = spline_terms(cosmology, splines, coefficients)
        quadrature = templates.wide_quadrature(cosmology, 2 * splines.per_k, density * sampling.r)
        return primordial(
            cosmology, lmax, terms, fields=fields, name=name, sampling=sampling, quadrature=quadrature
        )

    b = build(found["fit"], 1)
    check = Sample.draw(whitening([b], cosmology.cl(lmax, fields=fields), 1), 3000, seed=0)
    finer = check.values(build(found["finer"], 1.13))
    error = np.sum((check.values(b) - finer) ** 2) / np.sum(finer**2) + found["missed"]
    return warn_if_poor(replace(b, labels={**b.labels, "error": np.full(len(b), error)}))


def function_table(
    cosmology: Cosmology, lmax: int, F: Function, sampling: Sampling = DEFAULT_SAMPLING
) -> Arrays:
    """All that `from_function` learns of F."""
    if not callable(F):
        raise InputError(f"F is {F!r}: give a function of k1, k2 and k3.")
    return tabulate(cosmology, lmax, F, cosmology.transfer(check_lmax(lmax), k_sampling=sampling.k).k[-1])


def warn_if_poor(b: Bispectrum) -> Bispectrum:
    """`b`, after a warning if its `error` is large."""
    if b.error > POOR:
        warnings.warn(
            f"the shape {b.name or 'from this function'} has an estimated correlation of only "
            f"{(1 + b.error) ** -0.5:.3f} with the exact one: smooth any kink, pole or fast oscillation in "
            "the function, or separate it by hand and use `primordial`.",
            BispectraWarning,
            stacklevel=1,
        )
    return b


def _from_template(cosmology: Cosmology, lmax: int, shape: Function, name: str, **options: Any) -> Bispectrum:
    def function(*k: np.ndarray) -> np.ndarray:
        return 6 * cosmology.potential_power(np.array(k)).prod(axis=0) ** (2 / 3) * shape(*k)

    return from_function(cosmology, lmax, function, name=name, **options)


def dbi(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The shape of Dirac-Born-Infeld inflation. `options` go to `from_function`."""
    return _from_template(cosmology, lmax, templates.dbi, "dbi", **options)


def eft1(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The shape of the operator π̇ (∇π)² in the effective field theory of inflation."""
    return _from_template(cosmology, lmax, templates.eft1, "eft1", **options)


def eft2(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The shape of the operator π̇³."""
    return _from_template(cosmology, lmax, templates.eft2, "eft2", **options)


def quasi_single_field(cosmology: Cosmology, lmax: int, *, nu: float, **options: Any) -> Bispectrum:
    """The shape of a second field of mass m, with ν² = 9/4 − m²/H²."""
    shape = partial(templates.quasi_single_field, nu=nu)
    return _from_template(cosmology, lmax, shape, "quasi-single-field", **options)
