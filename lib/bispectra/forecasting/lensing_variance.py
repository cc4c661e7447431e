"""The variance that lensing adds to bispectrum estimates.

Lewis, Challinor & Hanson (2011, arXiv:1101.2234) derive it for the lensing bispectrum, and Coulton et al.
(2020, arXiv:1912.07619) for primordial shapes.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.bispectrum import Bispectrum, common_layout
from ..core.errors import InputError
from ..core.legendre import half_grid, legendre_table
from ..core.progress import progress
from ..core.resources import thread_map
from ..theory.cosmology import spectra_matrix
from ..theory.surveys import check_delensing, check_fsky
from ..theory.triangles import whiten, whitening
from .harmonic import ordered_terms

_ANGLES = 256  # at a time
_SPIN = {"T": 0, "E": 2}


def lensing_covariance(
    bispectra: Sequence[Bispectrum],
    cl: ArrayLike,
    spectra: Mapping[str, np.ndarray],
    fsky: float = 1.0,
    *,
    delensing: float = 0.0,
) -> np.ndarray:
    """What lensing adds to the covariance of the shapes' T[C⁻¹a], which on a Gaussian sky is F.

    Parameters
    ----------
    bispectra : sequence of Bispectrum
    cl : (l,) or (field, field, l) array
        Signal plus noise in µK², as from `Survey.cl`.
    fsky : float
        The fraction of the sky that is observed.
    spectra : mapping of str to (l,) array
        The spectra of the lensed signal and of the potential, as from `Cosmology.spectra`.
    delensing : float
        The share of the potential's power that has been removed.

    Returns
    -------
    (shape, shape) array

    Notes
    -----
    A lens φ_LM correlates any two legs of a triangle whose third is L. So T holds a part that does not
    average down with the number of small-scale modes::

        Σ_LM (2L + 1)^−½ g_L · (C_L^−½ a_LM) φ*_LM

    Here g is from `lensing_response`. As a and φ are Gaussian, with the cross-spectrum β, the covariance of
    that part is::

        fsky Σ_L [ C_L^φφ g_L · g′_L + (g_L · C_L^−½ β_L) (g′_L · C_L^−½ β_L) ]

    The first term is from the connected four-point function, and the second is the cosmic variance of the
    lensing bispectrum. Left out are the terms in which a lens joins legs of two different triangles.
    """
    lmax, fields = common_layout(bispectra)
    names = ["PP", *(field + "P" for field in fields)]
    signal = spectra_matrix(dict(spectra), fields)[..., : lmax + 1]
    if min(signal.shape[-1], *(len(spectra.get(name, ())) for name in names)) <= lmax:
        raise InputError(f"the spectra need the signal and {', '.join(names)} to l = {lmax}: extend them.")
    # Subtracting a Wiener-filtered tracer of φ leaves this share of its power, and of each cross-spectrum.
    power, *beta = ((1 - check_delensing(delensing)) * spectra[name][: lmax + 1] for name in names)
    matrix = whitening(bispectra, cl, 1)
    g = lensing_response(bispectra, matrix, signal)
    mean = np.einsum("afl,fgl,gl->al", g, matrix, np.array(beta)) / np.sqrt(2 * np.arange(lmax + 1) + 1)
    return check_fsky(fsky) * (np.einsum("afl,bfl,l->ab", g, g, power) + mean @ mean.T)


def lensing_response(
    bispectra: Sequence[Bispectrum], whitening: np.ndarray, signal: np.ndarray
) -> np.ndarray:
    """How strongly each shape's T responds to a lens of multipole L.

    Parameters
    ----------
    bispectra : sequence of Bispectrum
    whitening : (field, field, l) array
        From `triangles.whitening`.
    signal : (field, field, l) array
        The spectra of the lensed signal, in µK².

    Returns
    -------
    (shape, field, L) array
        g, such that a shape's Fisher product with `lensing_secondary` is Σ_L g_L · β̃_L.

    Notes
    -----
    A lens adds ∇φ · ∇a to a field, so for a term X Y Z in each of its six orders::

        g_L = (1/8π) X̃_L Σ_field ∫ dz ∂P_L [Σ_l Ỹ_l · S̃_l ∂d_l] [Σ_l Z̃_l · 1̃_l d_l]

    Here ∂ is d/dθ, d_l is the field's harmonic at m = 0, and S and 1 are its columns of the signal and of
    the unit matrix. The terms of `lensing_secondary` give the same, but cancel too much to serve for E.
    """
    lmax, fields = common_layout(bispectra)
    shapes = [(whiten(b, whitening), *ordered_terms(b)[:2]) for b in bispectra]
    source = np.einsum("fgl,ghl->fhl", whitening, signal)
    theta, solid_angle = half_grid(lmax)
    quadrature = solid_angle / (16 * np.pi**2)

    def integrate(nodes: np.ndarray) -> np.ndarray:
        harmonics = {field: _harmonics(theta[nodes], lmax, _SPIN[field]) for field in {"T", *fields}}
        g = np.zeros((len(shapes), len(fields), lmax + 1))
        for out, (bank, (x, y, z), weights) in zip(g, shapes, strict=True):
            pairs = np.zeros((len(x), 2 * len(nodes)))
            for i, (d, slope) in enumerate(map(harmonics.__getitem__, fields)):
                moved = _to_angles(np.einsum("nfl,fl->nl", bank, source[:, i]), slope)
                pairs += moved[y] * _to_angles(np.einsum("nfl,fl->nl", bank, whitening[:, i]), d)[z]
            by_first_leg = sparse.csr_array((weights, (x, np.arange(len(x)))), (len(bank), len(x))) @ pairs
            sums = _to_multipoles(by_first_leg * np.tile(quadrature[nodes], 2), harmonics["T"][1])
            out += np.einsum("nfl,nl->fl", bank, sums)
        return g

    parts = np.array_split(np.arange(len(theta)), math.ceil(len(theta) / _ANGLES))
    return np.asarray(sum(progress(thread_map(integrate, parts), "variance from lensing", total=len(parts))))


def _harmonics(theta: np.ndarray, lmax: int, spin: int) -> tuple[np.ndarray, np.ndarray]:
    """Wigner's d^l_s0(θ) and its derivative, as (l, θ)."""
    l = np.maximum(np.arange(lmax + 1), spin)[:, None]
    raised = np.sqrt((l - spin) * (l + spin + 1)) * legendre_table(theta, lmax, spin + 1)
    d = legendre_table(theta, lmax, spin)
    return d, spin / np.tan(theta) * d - raised


def _to_angles(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Σ_l row_l table_l at z, and then at −z. There a derivative lacks its sign, as they come in pairs."""
    even, odd = (np.ascontiguousarray(rows[:, p::2]) @ table[p::2] for p in (0, 1))
    return np.hstack([even + odd, even - odd])


def _to_multipoles(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The adjoint of `_to_angles`."""
    north, south = np.hsplit(rows, 2)
    result = np.empty((len(rows), len(table)))
    result[:, 0::2] = (north + south) @ table[0::2].T
    result[:, 1::2] = (north - south) @ table[1::2].T
    return result
