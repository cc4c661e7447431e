"""Does the model fit the map? A comparison of their power through the same mask, ahead of the Monte Carlo."""

import warnings
from dataclasses import dataclass

import numpy as np

from .alm import power
from .errors import BispectraWarning, InputError
from .observation import Observation

_SIMS = 6
_GROSS_OVERALL, _GROSS_BAND, _MILD_BAND = 2.5, 10.0, 1.25
"""Factors by which the power may be off: in most bands, or in any one beyond its scatter."""


@dataclass(frozen=True)
class PowerCheck:
    """Band powers of the masked map and of masked simulations, as (field, band), in µK²."""

    fields: str
    ell: np.ndarray
    measured: np.ndarray
    expected: np.ndarray
    scatter: np.ndarray
    """Of the logarithm of their ratio."""

    def verify(self, *, force: bool = False) -> None:
        """Refuse a gross mismatch, unless `force`, and warn of a mild one."""
        for field, measured, expected, scatter in zip(
            self.fields, self.measured, self.expected, self.scatter, strict=True
        ):
            ratio = np.maximum(measured / expected, 1e-300)
            excess, typical = np.abs(np.log(ratio)) - 4 * scatter, float(np.median(ratio))
            worst = int(excess.argmax())
            overall = abs(np.log(typical)) > max(np.log(_GROSS_OVERALL), 3 * np.median(scatter))
            gross = overall or excess[worst] > np.log(_GROSS_BAND)
            if not gross and (excess[worst] < 0 or abs(np.log(ratio[worst])) < np.log(_MILD_BAND)):
                continue
            where = (
                f"{typical:.3g} times the model's"
                if overall
                else f"{ratio[worst]:.3g} times the model's near l = {self.ell[worst]:.0f}"
            )
            message = f"the map's {field} power is {where}: {_likely_cause(ratio, worst, overall)}"
            if gross and not force:
                raise InputError(f"{message}, or give --force to go on regardless.")
            warnings.warn(f"{message}. The error bar assumes the model.", BispectraWarning, stacklevel=2)


def _likely_cause(ratio: np.ndarray, worst: int, overall: bool) -> str:
    decades = np.log10(np.median(ratio))
    if decades < -15:
        return "it is constant where it is used, so check that it is a sky map and not a mask"
    for shift in (-12, -6, 6, 12):
        if abs(decades - shift) < 1:
            way = "small" if shift < 0 else "large"
            check = "check its unit (--unit) and that it is not a mask"
            return f"its values are about {10 ** (abs(shift) // 2)} times too {way}, so {check}"
    if overall:
        return "check that it is a CMB map and not a mask, its unit and ordering, the noise and the spectra"
    if worst >= len(ratio) // 2:
        return "check the beam, the noise and the map's ordering"
    return "check the mask, for foregrounds, and the spectra"


def check_power(observation: Observation, maps: np.ndarray) -> PowerCheck:
    """The power of `maps` and of the model, in bands up to the observation's lmax."""
    o, rng = observation, np.random.default_rng(0)
    edges = np.unique(np.geomspace(min(12, o.lmax), o.lmax + 1, 11).astype(int)[:-1])
    edges = np.append(2, edges[(np.diff(edges, append=o.lmax + 1) > 1)])
    ell = np.arange(o.lmax + 1)
    modes = np.add.reduceat(2 * ell + 1, edges)
    # Shallow pixels count less, so that the few with hardly any data do not swamp the rest.
    depth = o.weight / o.grid.area
    taper = np.minimum(depth / np.array([[np.median(row[row > 0])] for row in depth]), 1)
    fsky = (taper**2 @ o.grid.area)[: len(o.fields), None] / (4 * np.pi)

    def bands(values: np.ndarray) -> np.ndarray:
        alm = o.grid.adjoint(o.clean(values) * taper * o.grid.area, o.lmax)[: len(o.fields)]
        return (
            np.add.reduceat(power(alm) * (2 * ell + 1) * ell * (ell + 1) / (2 * np.pi), edges, axis=1)
            / modes
            / fsky
        )

    sims = np.array([bands(o.observe(o.sky(rng)) + o.noise(rng)) for _ in range(_SIMS)])
    scatter = np.maximum(np.sqrt(2 / (modes * fsky)), np.log(sims).std(axis=0, ddof=1)) * np.sqrt(
        1 + 1 / _SIMS
    )
    centres = np.add.reduceat((2 * ell + 1) * ell, edges) / modes
    return PowerCheck(o.fields, centres, bands(maps), sims.mean(axis=0), scatter)
