"""The bispectra of Section III at unit amplitude, and the general forms that they are built from.

A primordial shape (Section III B) is a function F of three wavenumbers::

    ⟨Φ(k1) Φ(k2) Φ(k3)⟩ = (2π)³ δ(k1 + k2 + k3) F(k1, k2, k3)

Below, P1 stands for the potential's power spectrum at k1, and "+ symm." for the five other orders of k1, k2
and k3. The sign of f_NL is that of Φ = Φ_G + f_NL (Φ_G² − ⟨Φ_G²⟩), with Φ = (3/5) ζ. The secondary shapes
(Section III A) arise after recombination, and are given directly in l. Each function returns a `Bispectrum`.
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
from ..theory.radial import (
    DEFAULT_SAMPLING,
    KFunction,
    Sampling,
    radial_integrals,
    radial_quadrature,
    schwinger_quadrature,
)

Term = tuple[float, KFunction, KFunction, KFunction]
"""(c, f, g, h), which stands for c f(k1) g(k2) h(k3) + 5 permutations."""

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
    """The CMB bispectrum of a primordial shape that is a sum of products (Section III B)::

        F(k1, k2, k3) = Σ c f(k1) g(k2) h(k3) + symm.
        b(l1, l2, l3) = Σ c ∫ dr r² f_l1(r) g_l2(r) h_l3(r) + symm.

    Here f_l(r) is the radial integral (2/π) ∫ dk k² f(k) j_l(kr) Δ_l(k). The integral over r becomes a sum,
    so each term of F gives one factorizable term at each distance.

    Parameters
    ----------
    cosmology : Cosmology
    lmax : int
    terms : sequence of (c, f, g, h)
        A number and three functions of k in 1/Mpc, whose product is in Mpc⁶.
    fields : str
        "T", "E" or "TE".
    name : str
        What reports call the shape.
    sampling : Sampling
        The density of the points in k and r.
    quadrature : (r, dr), optional
        Distances and their weights in Mpc. By default they are those of Table II.

    Returns
    -------
    Bispectrum
        Its label "r" is the distance of each term.
    """
    if len(terms) == 0 or any(len(term) != 4 or not all(map(callable, term[1:])) for term in terms):
        raise InputError("each term must be (coefficient, f, g, h), with three functions of k.")
    r, dr = quadrature or radial_quadrature(cosmology, density=sampling.r)
    k = cosmology.transfer(check_lmax(lmax), k_sampling=sampling.k).k
    legs = [function for term in terms for function in term[1:]]
    # Legs with the same values share their radial integrals.
    _, index = distinct_rows(np.array([np.broadcast_to(f(k), k.shape) for f in legs], dtype=float))
    functions = [legs[i] for i in np.unique(index, return_index=True)[1]]
    bank = radial_integrals(cosmology, lmax, functions, r, fields=fields, k_sampling=sampling.k)
    # The bank holds each function at every r in turn. A term takes its three legs at one r.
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
    """The functions of k whose radial integrals are α, β, γ and δ: 1, P, P^⅓ and P^⅔ in this `cosmology`."""
    return [lambda k, n=n: cosmology.potential_power(k) ** n for n in (0, 1, 1 / 3, 2 / 3)]  # type: ignore[misc]


def local(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The local shape, which peaks in squeezed triangles, where one side is far shorter than the others::

        F = P1 P2 + symm. = 2 (P1 P2 + P2 P3 + P3 P1)

    Parameters
    ----------
    cosmology, lmax, **options
        As for `primordial`, whose options include `fields` and `sampling`.

    Returns
    -------
    Bispectrum
        Every term is β β α, in that order. The label "one_leg" tells simulations to perturb through α alone.
    """
    alpha, beta, _, _ = power_laws(cosmology)
    b = primordial(cosmology, lmax, [(1, beta, beta, alpha)], name="local", **options)
    return replace(b, labels={**b.labels, "one_leg": np.ones(len(b))})


def _three_terms(cosmology: Cosmology, a: float, b: float, c: float) -> list[Term]:
    """The terms of F = a P1 P2 + b (P1 P2 P3)^⅔ + c P1^⅓ P2^⅔ P3 + symm."""
    alpha, beta, gamma, delta = power_laws(cosmology)
    return [(a, beta, beta, alpha), (b, delta, delta, delta), (c, gamma, delta, beta)]


def equilateral(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The equilateral shape, which peaks where the three sides are alike::

        F = −3 P1 P2 − 2 (P1 P2 P3)^⅔ + 6 P1^⅓ P2^⅔ P3 + symm.

    It is a factorizable likeness of the higher-derivative shape.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `primordial`, whose options include `fields` and `sampling`.
    """
    return primordial(cosmology, lmax, _three_terms(cosmology, -3, -2, 6), name="equilateral", **options)


def orthogonal(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The orthogonal shape of Senatore, Smith & Zaldarriaga (2010), built to differ from the equilateral::

        F = −9 P1 P2 − 8 (P1 P2 P3)^⅔ + 18 P1^⅓ P2^⅔ P3 + symm.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `primordial`, whose options include `fields` and `sampling`.
    """
    return primordial(cosmology, lmax, _three_terms(cosmology, -9, -8, 18), name="orthogonal", **options)


def gravitational(cosmology: Cosmology, lmax: int, **options: Any) -> Bispectrum:
    """The shape from second-order gravitational evolution after inflation::

        F = P1 P2 (1/12 + k1²/k3² − 3 k1⁴/(2 k3⁴) + 3 k1² k2²/(2 k3⁴)) + symm.

    Parameters
    ----------
    cosmology, lmax, **options
        As for `primordial`, whose options include `fields` and `sampling`.
    """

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
    """The shape from a higher-derivative operator of the inflaton, with K = k1 + k2 + k3::

        F = (9/7) Δ² [−1/(k1 k2)³ + 8 (1/(k1³ k2) + 1/(k1² k2 k3)) / K²] + symm.

    Parameters
    ----------
    cosmology, lmax, fields, sampling
        As for `primordial`.

    Returns
    -------
    Bispectrum
        Its labels "r" and "t" are the distance and the Schwinger parameter of each term, in Mpc.

    Notes
    -----
    The shape is scale-invariant, with Δ = k³ P at k = 0.05/Mpc. The factor 1/K² is not a product, but
    1/K² = ∫ dt t exp(−tK) is an integral of products. That gives 2 × 25 × 1600 = 80000 terms, to which the
    first part adds 1600 at t = 0.
    """
    amplitude = 9 / 7 * float(0.05**3 * cosmology.potential_power(0.05)) ** 2

    def term(c: float, t: float, *powers: int) -> Term:
        f, g, h = (lambda k, n=n: np.exp(-t * k) / k**n for n in powers)
        return c * amplitude, f, g, h

    terms = [term(-1, 0, 3, 3, 0)]
    labels = [0.0]
    for t, dt in zip(*schwinger_quadrature(sampling.t), strict=True):
        terms += [term(8 * t * dt, t, 3, 1, 0), term(8 * t * dt, t, 2, 1, 1)]
        labels += [t, t]
    r, dr = radial_quadrature(cosmology, density=sampling.r, extended=True)
    b = primordial(cosmology, lmax, terms, fields=fields, sampling=sampling, quadrature=(r, dr))
    return replace(b, name="higher-derivative", labels={**b.labels, "t": np.repeat(labels, len(r))})


def point_source(cosmology: Cosmology | None, lmax: int, *, fields: str = "T") -> Bispectrum:
    """The bispectrum of unpolarised point sources at random places: b = 10⁻⁸ µK³ on every triangle.

    Parameters
    ----------
    cosmology : Cosmology or None
        It plays no part, and is taken so that every shape is called alike.
    lmax : int
    fields : str
        "T" or "TE".
    """
    if "T" not in check_fields(fields):
        raise InputError("point sources are taken as unpolarised: use fields 'T' or 'TE'.")
    flat = np.outer([f == "T" for f in fields], np.ones(check_lmax(lmax) + 1))[None]
    return Bispectrum.from_terms(flat, flat, flat, weights=[POINT_SOURCE_AMPLITUDE], name="point-source")


def lensing_secondary(cl: ArrayLike, beta: ArrayLike, *, fields: str = "T", **about: Any) -> Bispectrum:
    """The bispectrum of lensing by a potential that is correlated with a secondary anisotropy::

        b = ½ (L1 + L2 − L3) β_l1 C_l2 + symm.,    L = l (l + 1)

    Parameters
    ----------
    cl : (l,) or (2, 2, l) array
        The spectrum C_l of the sky that is lensed, in µK².
    beta : (l,) or (2, l) array
        The cross-spectrum β_l of the lensing potential with the secondary, in µK.
    fields : str
        "T", "E" or "TE".
    **about
        The `name`, `labels` or `cosmology` of the result.

    Notes
    -----
    Leg 3 is the lensed field. If that is E, the term gains the ratio of the spin-2 to the spin-0 3j symbol
    (Lewis, Challinor & Hanson 2011)::

        [s (s − 2) − 2 L2 L3] / (2 √(L2 (L2 − 2) L3 (L3 − 2))),    s = L2 + L3 − L1

    Either way the numerator is a polynomial in L1, L2 and L3, and each of its monomials is one term.
    """
    count = len(check_fields(fields))
    beta = np.atleast_2d(np.asarray(beta, dtype=float))
    cl = np.asarray(cl, dtype=float)
    cl = cl[None, None] if cl.ndim == 1 else cl
    if len(beta) != count or cl.shape != (count, *beta.shape):
        raise InputError(
            f"cl {cl.shape} and beta {beta.shape} do not fit: give {count} field(s) to one lmax."
        )
    ell = np.maximum(np.arange(beta.shape[-1]), 2)
    big_l = ell * (ell + 1.0)
    deflection = {(1, 0, 0): 0.5, (0, 1, 0): 0.5, (0, 0, 1): -0.5}  # powers of L1, L2, L3 → coefficient
    # The numerator of the ratio of 3j symbols, in the same form.
    spin = {(2, 0, 0): 0.5, (0, 2, 0): 0.5, (0, 0, 2): 0.5, (1, 1, 0): -1, (1, 0, 1): -1}
    spin |= {(1, 0, 0): 1, (0, 1, 0): -1, (0, 0, 1): -1}
    legs = []
    weights = []
    for index, lensed in enumerate(fields):
        if lensed == "E":
            ratio = spin
            norm = (big_l * (big_l - 2)) ** -0.5
        else:
            ratio = {(0, 0, 0): 1.0}
            norm = np.ones_like(big_l)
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
    """The `lensing_secondary` of the integrated Sachs-Wolfe effect (ISW), and for E of reionisation.

    The potentials that lens the CMB also heat or cool it as they decay, so this bispectrum is present in a
    universe with no primordial one.

    Parameters
    ----------
    cosmology : Cosmology
    lmax : int
    fields : str
        "T", "E" or "TE".
    lensed : bool
        Whether C_l is the lensed spectrum. The paper has the unlensed one, which is a poorer model.
    """
    spectra = cosmology.spectra(check_lmax(lmax), lensed=lensed)
    cl = spectra_matrix(spectra, check_fields(fields))
    beta = [spectra[f + "P"] for f in fields]
    return lensing_secondary(cl, beta, fields=fields, name="isw-lensing", cosmology=cosmology.parameters)


def ostriker_vishniac(f: ArrayLike, g: ArrayLike, dr: ArrayLike, **about: Any) -> Bispectrum:
    """A bispectrum of the form of the Ostriker-Vishniac effect, in temperature::

        b = ∫ dr f_l1(r) g_l2(r) + symm.

    Parameters
    ----------
    f, g : (r, l) array
        The two functions at each distance, such that f g dr is in µK³.
    dr : (r,) array
        The weights of the quadrature.
    **about
        The `name`, `labels` or `cosmology` of the result.
    """
    return Bispectrum.from_terms(f, g, np.ones_like(f), weights=6 * np.atleast_1d(dr), **about)


SHAPES: dict[str, Callable[..., Bispectrum]] = {
    "point-source": point_source,
    "isw-lensing": isw_lensing,
    "local": local,
    "equilateral": equilateral,
    "orthogonal": orthogonal,
    "gravitational": gravitational,
    "higher-derivative": higher_derivative,
}
"""The function that builds each of the paper's shapes, and the orthogonal one, by its name."""
PRIMORDIAL = tuple(SHAPES)[2:]
"""The names of those that are primordial, whose amplitude is an f_NL."""
