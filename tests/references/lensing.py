"""Skies that are really lensed, and a bound that the variance from lensing must respect."""

from collections.abc import Mapping, Sequence

import ducc0
import numpy as np

import bispectra as bs
from bispectra.core.alm import as_covariance, inverse, resize, root, scale, white


def perfect_potential(spectra: Mapping[str, np.ndarray], cl: np.ndarray, fields: str, fsky: float) -> float:
    """The error on the amplitude of ISW-lensing from correlating the map with the lensing potential itself.

    `spectra` are the theory's, and `cl` is signal plus noise in `fields` on a share `fsky` of the sky.
    """
    lmax = cl.shape[-1] - 1
    weights = inverse(as_covariance(cl, len(fields), lmax))[..., 2:]
    beta = np.array([spectra[field + "P"][2 : lmax + 1] for field in fields])
    r2 = np.einsum("fl,fgl,gl->l", beta, weights, beta) / spectra["PP"][2 : lmax + 1]
    return float(fsky * (2 * np.arange(2, lmax + 1) + 1) @ (r2 / (1 + r2))) ** -0.5


def lensed_sky(unlensed: Mapping[str, np.ndarray], lmax: int, rng: np.random.Generator) -> np.ndarray:
    """The a_lm of T and E to `lmax`, of a Gaussian sky whose every point is moved by ∇φ.

    T, E and the potential φ are drawn by `rng` from the `unlensed` spectra.
    """
    top = len(unlensed["TT"]) - 1
    named = {**unlensed, "PT": unlensed["TP"], "PE": unlensed["EP"]}
    covariance = np.array([[named.get(a + b, named["TE"]) for b in "TEP"] for a in "TEP"])
    t, e, phi = scale(root(as_covariance(covariance, 3, top)), white(top, 3, rng))

    grid = bs.Grid.gauss_legendre(top)
    rings = {
        "theta": grid.theta,
        "phi0": grid.phi0,
        "nphi": grid.nphi.astype(np.uint64),
        "ringstart": grid.starts.astype(np.uint64),
    }
    ell = np.arange(top + 1)
    gradient = scale(np.sqrt(ell * (ell + 1.0)), phi[None])
    deflection = ducc0.sht.synthesis(alm=gradient, lmax=top, spin=1, mode="GRAD_ONLY", **rings)
    angles = ducc0.misc.get_deflected_angles(deflect=deflection.T, calc_rotation=True, **rings)

    moved = {"lmax": top, "loc": angles[:, :2], "epsilon": 1e-6}
    (i,) = ducc0.sht.synthesis_general(alm=t[None], spin=0, **moved)
    q, u = ducc0.sht.synthesis_general(alm=e[None], spin=2, mode="GRAD_ONLY", **moved)
    p = (q + 1j * u) * np.exp(2j * angles[:, 2])
    return resize(grid.adjoint(np.array([i, p.real, p.imag]) * grid.area, lmax)[:2], lmax)


def estimates(shapes: Sequence[bs.Bispectrum], cl: np.ndarray, alm: np.ndarray) -> list[float]:
    """T[C⁻¹a] of each of the `shapes`, for a whole sky `alm` with spectra `cl`. Shapes of T ignore E."""
    count = len(shapes[0].fields)
    filtered = scale(inverse(as_covariance(cl[:count, :count], count, shapes[0].lmax)), alm[:count])
    return [bs.cubic(b, filtered.squeeze()) for b in shapes]
