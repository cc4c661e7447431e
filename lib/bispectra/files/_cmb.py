"""What every CMB theory spectrum looks like, to tell the columns of a bare table apart.

Arrays are indexed from ℓ = 0. The bounds are wide around ΛCDM; a spectrum outside them is not guessed at.
"""

import numpy as np

T_CMB = 2.7255e6
"""The mean temperature of the CMB, in µK."""

UNITS = {"uK2": 1.0, "K2": 1e12, "dimensionless": T_CMB**2}
"""µK² per unit."""

_PLATEAU = slice(10, 31)
_LOW, _HIGH = 450.0, 2200.0  # its D_ℓ in µK²; narrower than the factor 7.4 between K² and T_CMB²


def as_dl(values: np.ndarray, convention: str) -> np.ndarray:
    """D_ℓ = ℓ(ℓ+1)C_ℓ/2π, from `values` in the `convention` "cl" or "dl"."""
    l = np.arange(len(values))
    return values if convention == "dl" else values * l * (l + 1) / (2 * np.pi)


def convention_of(tt: np.ndarray) -> str | None:
    """The convention, "cl" or "dl", in which `tt` has the Sachs-Wolfe plateau and then the first peak."""
    if len(tt) <= _PLATEAU.start or not (tt[2:241] > 0).all():
        return None
    for convention in ("cl", "dl"):
        dl = as_dl(tt, convention)
        plateau = np.median(dl[_PLATEAU])
        flat = 0.5 < np.median(dl[2:6]) / plateau < 2.5
        if flat and (len(dl) <= 200 or 2.5 < np.median(dl[200:241]) / plateau < 12):
            return convention
    return None


def unit_of(tt: np.ndarray, convention: str) -> str | None:
    """The unit in which the plateau of `tt`, in the `convention` "cl" or "dl", has the observed height."""
    if len(tt) <= _PLATEAU.start:
        return None
    level = np.median(as_dl(tt, convention)[_PLATEAU])
    return next((unit for unit, scale in UNITS.items() if _LOW < level * scale < _HIGH), None)


def is_measured(tt: np.ndarray) -> bool:
    """Whether `tt` scatters from one ℓ to the next, as one sky does and a theory does not."""
    part = tt[20:300]
    return len(part) > 10 and bool((part > 0).all() and np.median(np.abs(np.diff(np.log(part), 2))) > 0.03)


def recognise(columns: dict[int, np.ndarray]) -> dict[int, str]:
    """The spectrum that each of the `columns` looks like, by its index, for those that look like one."""
    shaped = {index: form for index in columns if (form := convention_of(columns[index]))}
    if len(shaped) > 1:
        shaped = {index: form for index, form in shaped.items() if unit_of(columns[index], form)}
    if len(shaped) != 1:
        return {}
    ((tt, form),) = shaped.items()
    seen = {index: _polarisation_of(values, columns[tt], form) for index, values in columns.items()}
    return {index: name for index, name in (seen | {tt: "TT"}).items() if name}


def _polarisation_of(values: np.ndarray, tt: np.ndarray, convention: str) -> str | None:
    """Which of "TE", "EE" and "BB" `values` is, by its sign and its size beside `tt`; None for any other."""
    if len(tt) <= 100:
        return None
    ratio = values[:201] / np.where(tt[:201] > 0, tt[:201], np.nan)
    if 1e-4 < np.median(ratio[_PLATEAU]) < 2e-2 and -5e-2 < np.median(ratio[90:151]) < -1e-3:
        return "TE"
    if not (ratio[2:] >= 0).all():
        return None
    size = np.median(ratio[90:151])
    dl = as_dl(values, convention)
    rise = np.median(dl[70:101]) > 1.5 * np.median(dl[15:26])  # lensing potentials and their crosses do not
    if rise and 1e-4 < size < 1e-3:
        return "EE"
    return "BB" if (rise and 1e-9 < size < 5e-5) or not values[2:].any() else None
