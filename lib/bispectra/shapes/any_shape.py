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
    """The CMB bispectrum of any primordial shape, whether or not it is a sum of products::

        ⟨Φ(k1) Φ(k2) Φ(k3)⟩ = (2π)³ δ(k1 + k2 + k3) F(k1, k2, k3)

    F is fitted by a few products of splines in k (see `separation`), which go to `primordial`.

    Parameters
    ----------
    cosmology, lmax, fields, name, sampling
        As for `primordial`.
    F : callable
        A symmetric function of the three sides in 1/Mpc, as arrays or as numbers, which returns Mpc⁶. It is
        called on physical triangles only.
    rtol : float
        The relative squared distance in k to which F is separated, or as near as can be.

    Returns
    -------
    Bispectrum
        Its `error` is the estimated relative Fisher distance from the exact CMB bispectrum. A large one draws
        a warning.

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
    """All that `from_function` learns of `F`, given the same `cosmology`, `lmax` and `sampling`.

    See `separation.tabulate`.
    """
    if not callable(F):
        raise InputError(f"F is {F!r}: give a function of k1, k2 and k3.")
    return tabulate(cosmology, lmax, F, cosmology.transfer(check_lmax(lmax), k_sampling=sampling.k).k[-1])


def warn_if_poor(b: Bispectrum) -> Bispectrum:
    """Return `b`, after a warning if its `error` is above `POOR`."""
    if b.error > POOR:
        warnings.warn(
            f"the shape {b.name or 'from this function'} has an estimated correlation of only "
            f"{(1 + b.error) ** -0.5:.3f} with the exact one: smooth any kink, pole or fast oscillation in "
            "the function, or separate it by hand and use `primordial`.",
            BispectraWarning,
            stacklevel=1,
        )
    return b


def _from_template(
    cosmology: Cosmology, lmax: int, shape: Function, name: str, published: bool, **options: Any
) -> Bispectrum:
    """The CMB bispectrum of F = 6 (P1 P2 P3)^⅔ S, where S is the function `shape`."""
    power = templates.template_power(cosmology, published)

    def function(*k: np.ndarray) -> np.ndarray:
        return 6 * power(np.array(k)).prod(axis=0) ** (2 / 3) * shape(*k)

    return from_function(cosmology, lmax, function, name=name, **options)


def dbi(cosmology: Cosmology, lmax: int, *, published: bool = False, **options: Any) -> Bispectrum:
    """The shape of Dirac-Born-Infeld inflation, whose S is `templates.dbi`.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `from_function`, whose options include `fields` and `rtol`.
    published : bool
        Whether to take the normalisation of CMB-BEST: see `templates.template_power`.
    """
    return _from_template(cosmology, lmax, templates.dbi, "dbi", published, **options)


def eft1(cosmology: Cosmology, lmax: int, *, published: bool = False, **options: Any) -> Bispectrum:
    """The shape of the operator π̇ (∇π)² in the effective field theory of inflation: see `templates.eft1`.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `from_function`, whose options include `fields` and `rtol`.
    published : bool
        Whether to take the normalisation of CMB-BEST: see `templates.template_power`.
    """
    return _from_template(cosmology, lmax, templates.eft1, "eft1", published, **options)


def eft2(cosmology: Cosmology, lmax: int, *, published: bool = False, **options: Any) -> Bispectrum:
    """The shape of the operator π̇³ in the same theory, S = 27 k1 k2 k3 / K³.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `from_function`, whose options include `fields` and `rtol`.
    published : bool
        Whether to take the normalisation of CMB-BEST: see `templates.template_power`.
    """
    return _from_template(cosmology, lmax, templates.eft2, "eft2", published, **options)


def quasi_single_field(
    cosmology: Cosmology, lmax: int, *, nu: float, published: bool = False, **options: Any
) -> Bispectrum:
    """The shape from a second field of mass m during inflation, whose S is `templates.quasi_single_field`.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `from_function`, whose options include `fields` and `rtol`.
    published : bool
        Whether to take the normalisation of CMB-BEST: see `templates.template_power`.
    nu : float
        From 0 to 3/2, with ν² = 9/4 − m²/H².
    """
    shape = partial(templates.quasi_single_field, nu=nu)
    return _from_template(cosmology, lmax, shape, "quasi-single-field", published, **options)
