"""The bispectra of Section III at unit amplitude, and the general forms that they are built from.

The sign of f_NL is that of Φ = Φ_G + f_NL (Φ_G² − ⟨Φ_G²⟩), with Φ = (3/5) ζ.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.alm import check_fields
from ..core.bispectrum import Bispectrum, distinct_rows
from ..core.errors import InputError
from ..theory.cosmology import Cosmology, check_lmax, spectra_matrix
from ..theory.radial import DEFAULT_SAMPLING, KFunction, Sampling, radial_integrals, radial_quadrature
from ..theory.radial import schwinger_quadrature as _schwinger

Term = tuple[float, KFunction, KFunction, KFunction]

POINT_SOURCE_AMPLITUDE = 1e-8
"""The paper's reference value of b for Planck, in µK³."""


def primordial(
    cosmology: Cosmology,
    lmax: int,
    terms: Sequence[Term],
    *,
    fields: str = "T",
    name: str = "",
    sampling: Sampling = DEFAULT_SAMPLING,
    quadrature: tuple[np.ndarray, np.ndarray] | None = None,
) -> Bispectrum:
    """The CMB bispectrum of F(k1, k2, k3) = Σ c f(k1) g(k2) h(k3) + 5 permutations.

    Each of `terms` is (c, f, g, h), with functions of k in 1/Mpc. It gives one factorizable
    term at each point of the `quadrature` (r, dr), by default Table II's.
    """
    if len(terms) == 0 or any(len(term) != 4 or not all(map(callable, term[1:])) for term in terms):
        raise InputError("each term must be (coefficient, f, g, h), with three functions of k.")
    r, dr = quadrature or radial_quadrature(cosmology, density=sampling.r)
    k = cosmology.transfer(check_lmax(lmax), k_sampling=sampling.k).k
    legs = [function for term in terms for function in term[1:]]
    _, index = distinct_rows(np.array([np.broadcast_to(f(k), k.shape) for f in legs], dtype=float))
    functions = [legs[i] for i in np.unique(index, return_index=True)[1]]
    bank = radial_integrals(cosmology, lmax, functions, r, fields=fields, k_sampling=sampling.k)
    return Bispectrum(
        filters=bank.reshape(-1, len(fields), lmax + 1),
        terms=(index.reshape(-1, 1, 3) * len(r) + np.arange(len(r))[:, None]).reshape(-1, 3),
        weights=np.outer([6 * term[0] for term in terms], r**2 * dr).ravel(),
        fields=fields,
        name=name,
        labels={"r": np.tile(r, len(terms)), "t": np.zeros(len(terms) * len(r))},
        cosmology=cosmology.parameters,
    )


def power_laws(cosmology: Cosmology) -> list[KFunction]:
    """1, P, P^⅓ and P^⅔: the functions of k whose radial integrals are α, β, γ and δ."""
    return [lambda k, n=n: cosmology.potential_power(k) ** n for n in (0, 1, 1 / 3, 2 / 3)]  # type: ignore[misc]


def local(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """F = 2 (P1 P2 + 2 cyclic). `options` go to `primordial`.

    Every term is β β α, in that order. The label "one_leg" tells simulations to perturb through α alone.
    """
    alpha, beta, _, _ = power_laws(cosmology)
    b = primordial(cosmology, lmax, [(1, beta, beta, alpha)], name="local", **options)
    return replace(b, labels={**b.labels, "one_leg": np.ones(len(b))})


def _three_terms(cosmology: Cosmology, a: float, b: float, c: float) -> list[Term]:
    alpha, beta, gamma, delta = power_laws(cosmology)
    return [(a, beta, beta, alpha), (b, delta, delta, delta), (c, gamma, delta, beta)]


def equilateral(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """F = −3 P1 P2 − 2 (P1 P2 P3)^⅔ + 6 P1^⅓ P2^⅔ P3 + symm."""
    return primordial(cosmology, lmax, _three_terms(cosmology, -3, -2, 6), name="equilateral", **options)


def orthogonal(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """F = −9 P1 P2 − 8 (P1 P2 P3)^⅔ + 18 P1^⅓ P2^⅔ P3 + symm. (Senatore, Smith & Zaldarriaga 2010)."""
    return primordial(cosmology, lmax, _three_terms(cosmology, -9, -8, 18), name="orthogonal", **options)


def gravitational(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """F = P1 P2 (1/12 + k1²/k3² − 3 k1⁴/(2 k3⁴) + 3 k1² k2²/(2 k3⁴)) + symm."""

    def pk(n: int) -> KFunction:
        return lambda k: cosmology.potential_power(k) * k**n

    terms: list[Term] = [
        (1 / 12, pk(0), pk(0), lambda k: 1.0),
        (1, pk(2), pk(0), lambda k: k**-2),
        (-3 / 2, pk(4), pk(0), lambda k: k**-4),
        (3 / 2, pk(2), pk(2), lambda k: k**-4),
    ]
    return primordial(cosmology, lmax, terms, name="gravitational", **options)


def higher_derivative(
    cosmology: Cosmology, lmax: int, *, fields: str = "T", sampling: Sampling = DEFAULT_SAMPLING
) -> Bispectrum:
    """F = (9/7) Δ² [−1/(k1 k2)³ + 8 (1/(k1³ k2) + 1/(k1² k2 k3)) / K²] + symm., with K = k1 + k2 + k3.

    Notes
    -----
    The shape is scale-invariant, with Δ = k³ P at k = 0.05/Mpc. Writing 1/K² = ∫ dt t exp(−tK)
    gives 2 × 25 × 1600 = 80000 terms, to which the first part adds 1600 at t = 0.
    """
    amplitude = 9 / 7 * float(0.05**3 * cosmology.potential_power(0.05)) ** 2

    def term(c: float, t: float, *powers: int) -> Term:
        f, g, h = (lambda k, n=n: np.exp(-t * k) / k**n for n in powers)
        return c * amplitude, f, g, h

    terms, labels = [term(-1, 0, 3, 3, 0)], [0.0]
    for t, dt in zip(*_schwinger(sampling.t), strict=True):
        terms += [term(8 * t * dt, t, 3, 1, 0), term(8 * t * dt, t, 2, 1, 1)]
        labels += [t, t]
    r, dr = radial_quadrature(cosmology, density=sampling.r, extended=True)
    b = primordial(cosmology, lmax, terms, fields=fields, sampling=sampling, quadrature=(r, dr))
    return replace(b, name="higher-derivative", labels={**b.labels, "t": np.repeat(labels, len(r))})


def point_source(cosmology: Cosmology | None, lmax: int, *, fields: str = "T") -> Bispectrum:
    """b = 10⁻⁸ µK³ in temperature, from unpolarised Poisson sources. The cosmology plays no part."""
    if "T" not in check_fields(fields):
        raise InputError("point sources are taken as unpolarised: use fields 'T' or 'TE'.")
    flat = np.outer([f == "T" for f in fields], np.ones(check_lmax(lmax) + 1))[None]
    return Bispectrum.from_terms(flat, flat, flat, weights=[POINT_SOURCE_AMPLITUDE], name="point-source")


def lensing_secondary(cl: ArrayLike, beta: ArrayLike, *, fields: str = "T", **about: Any) -> Bispectrum:
    """Lensing of a sky with spectrum `cl`, by a potential whose cross-spectrum with a secondary is `beta`.

    For "TE", `cl` is (2, 2, l) and `beta` is (2, l).

    Notes
    -----
    With L = l(l + 1), b = ½ (L1 + L2 − L3) β_l1 C_l2 + symm., where leg 3 is the lensed field.
    If that is E, the term gains the ratio of the spin-2 to the spin-0 3j symbol,
    [s (s − 2) − 2 L2 L3] / (2 √(L2 (L2 − 2) L3 (L3 − 2))) with s = L2 + L3 − L1
    (Lewis, Challinor & Hanson 2011). Either way it is a polynomial in L1, L2 and L3.
    """
    count = len(check_fields(fields))
    beta, cl = np.atleast_2d(np.asarray(beta, dtype=float)), np.asarray(cl, dtype=float)
    cl = cl[None, None] if cl.ndim == 1 else cl
    if len(beta) != count or cl.shape != (count, *beta.shape):
        raise InputError(
            f"cl {cl.shape} and beta {beta.shape} do not fit: give {count} field(s) to one lmax."
        )
    ell = np.maximum(np.arange(beta.shape[-1]), 2)
    big_l = ell * (ell + 1.0)
    deflection = {(1, 0, 0): 0.5, (0, 1, 0): 0.5, (0, 0, 1): -0.5}  # powers of L1, L2, L3 → coefficient
    spin = {(2, 0, 0): 0.5, (0, 2, 0): 0.5, (0, 0, 2): 0.5, (1, 1, 0): -1, (1, 0, 1): -1}
    spin |= {(1, 0, 0): 1, (0, 1, 0): -1, (0, 0, 1): -1}
    legs, weights = [], []
    for index, lensed in enumerate(fields):
        ratio, norm = (spin, (big_l * (big_l - 2)) ** -0.5) if lensed == "E" else ({(0, 0, 0): 1.0}, 1.0)
        polynomial: dict[tuple[int, ...], float] = {}
        for p, a in deflection.items():
            for q, b in ratio.items():
                powers = tuple(np.add(p, q))
                polynomial[powers] = polynomial.get(powers, 0) + a * b
        factors = beta, cl[:, index] * norm, np.eye(count)[:, [index]] * norm
        for powers, c in polynomial.items():
            if c:
                legs.append([factor * big_l**n for factor, n in zip(factors, powers, strict=True)])
                weights.append(6 * c)
    return Bispectrum.from_terms(*np.swapaxes(legs, 0, 1), weights=weights, fields=fields, **about)


def isw_lensing(cosmology: Cosmology, lmax: int, *, fields: str = "T", lensed: bool = True) -> Bispectrum:
    """Lensing × ISW (and reionisation, for E). The paper has `lensed=False`, a poorer model."""
    spectra = cosmology.spectra(check_lmax(lmax), lensed=lensed)
    cl, beta = spectra_matrix(spectra, check_fields(fields)), [spectra[f + "P"] for f in fields]
    return lensing_secondary(cl, beta, fields=fields, name="isw-lensing", cosmology=cosmology.parameters)


def ostriker_vishniac(f: ArrayLike, g: ArrayLike, dr: ArrayLike, **about: Any) -> Bispectrum:
    """b = ∫ dr f_l1(r) g_l2(r) + symm., from arrays (r, l) and quadrature weights `dr`."""
    return Bispectrum.from_terms(f, g, np.ones_like(f), weights=6 * np.atleast_1d(dr), **about)


SHAPES: dict[str, Callable[..., Bispectrum]] = {
    shape.__name__.replace("_", "-"): shape  # type: ignore[misc]
    for shape in (point_source, isw_lensing, local, equilateral, orthogonal, gravitational, higher_derivative)
}
PRIMORDIAL = tuple(SHAPES)[2:]
