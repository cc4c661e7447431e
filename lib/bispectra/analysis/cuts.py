"""Shapes that leave out multipoles, so that one filter serves for any range of l."""

from dataclasses import replace

import numpy as np

from ..core.alm import as_covariance, inverse, resize_spectra
from ..core.bispectrum import Bispectrum
from ..core.errors import InputError
from ..observation.model import Observation


def used_multipoles(o: Observation, lmin: int, lmin_e: int | None, lmax_e: int | None) -> np.ndarray:
    """(field, l): True from `lmin` to the observation's lmax, or within the limits of E's own."""
    limits = {"`lmin|--lmin`": lmin, "`lmin_e|--lmin-e`": lmin_e, "`lmax_e|--lmax-e`": lmax_e}
    for name, value in limits.items():
        if value is not None and "_e" in name and "E" not in o.fields:
            raise InputError(
                f"{name} is given, but only T is used: add E to `fields|--fields`, or leave it out."
            )
        if value is not None and not (isinstance(value, int | np.integer) and 2 <= value <= o.lmax):
            raise InputError(f"{name} is {value}: give a whole number from 2 to lmax, {o.lmax}.")
    ell, ranges = np.arange(o.lmax + 1), {"T": (lmin, o.lmax), "E": (lmin_e or lmin, lmax_e or o.lmax)}
    for field in o.fields:
        if ranges[field][0] >= ranges[field][1]:
            raise InputError(
                f"{field} would run from l = {ranges[field][0]} to {ranges[field][1]}: widen that."
            )
    return np.array([(ranges[field][0] <= ell) & (ell <= ranges[field][1]) for field in o.fields])


def used_cl(o: Observation, used: np.ndarray) -> np.ndarray:
    """The observation's signal plus noise, masked at the multipoles that are not `used`."""
    return np.ma.array(o.cl(), mask=np.eye(len(used))[..., None] * ~used)


def padded(b: Bispectrum, lmax: int) -> Bispectrum:
    """`b`, with zeros from its last multipole to `lmax`."""
    return b if b.lmax == lmax else replace(b, filters=resize_spectra(b.filters, lmax))


def restricted(b: Bispectrum, o: Observation, used: np.ndarray) -> Bispectrum:
    """The shape whose estimator is the best one for `b` that takes only the `used` multipoles.

    Its filters are C C_cut⁻¹ X. They weigh C⁻¹ a as X weighs C_cut⁻¹ a, which holds no trace of what is cut.
    """
    if used[:, 2:].all():
        return b
    cl, unit = o.cl(), np.eye(len(used))[..., None]
    cut = inverse(as_covariance(used_cl(o, used), len(used), o.lmax))
    projection = np.where(used.all(axis=0), unit, np.einsum("fgl,ghl->fhl", cl, cut))
    return replace(b, filters=np.einsum("fgl,ngl->nfl", projection, b.filters))
