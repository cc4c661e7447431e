"""Cuts in l, made in the shapes and not in the map filter, so that one Monte Carlo serves them all.

A cut decides which multipoles of the filtered map go into the estimate. The sky's bispectrum does not stop
there, and a mask mixes neighbouring multipoles, so some of what was cut comes back in. An estimate is
therefore normalised by its response to a shape that goes on beyond the cut, which we call its *signal*.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.alm import as_covariance, inverse, resize_spectra
from ..core.bispectrum import Bispectrum
from ..core.errors import BispectraWarning, InputError
from ..observation.model import Observation

SIGNAL_REACH = 3
"""The signal of a cut in lmax goes on to so many times the cut, or to the observation's lmax.

A mask brings in little from further out, and those triangles would add much Monte Carlo noise.
"""


@dataclass(frozen=True)
class Cuts:
    """The multipoles that an analysis takes."""

    used: np.ndarray
    """(field, l): as from `used_multipoles`."""
    lmaxes: tuple[int, ...]
    """The observation's lmax, and then each lower cut, falling."""
    reported: tuple[int, ...]
    """The `lmaxes`, rising, if an estimate was asked for at each of them. Otherwise it is empty."""
    limits: dict[str, Any]
    """The arguments `lmin`, `lmin_e` and `lmax_e`, by name."""

    @classmethod
    def chosen(
        cls, o: Observation, lmin: int, lmin_e: int | None, lmax_e: int | None, by_lmax: Iterable[int] | bool
    ) -> "Cuts":
        """The cuts of the observation `o`. Impossible ones are refused.

        `lmin`, `lmin_e`, `lmax_e` and `by_lmax` are the arguments of `analyze`.
        """
        used = used_multipoles(o, lmin, lmin_e, lmax_e)
        lowest = 2 * int(used[0].argmax())
        if by_lmax is None or isinstance(by_lmax, bool | np.bool_):
            asked = bool(by_lmax)
            steps = [i * o.lmax // 5 for i in range(1, 5)] if asked else []
            lower = [lmax for lmax in steps if lmax >= lowest]
        else:
            lower = list(by_lmax) if isinstance(by_lmax, Iterable) else [by_lmax]
            asked = len(lower) > 0
        if not all(isinstance(lmax, int | np.integer) and lowest <= lmax <= o.lmax for lmax in lower):
            raise InputError(
                f"`by_lmax|--by-lmax` is {by_lmax}: give whole numbers from {lowest} to {o.lmax}."
            )
        lmaxes = tuple(sorted({int(o.lmax), *map(int, lower)}, reverse=True))
        limits = {"lmin": lmin, "lmin_e": lmin_e, "lmax_e": lmax_e}
        return cls(used, lmaxes, lmaxes[::-1] if asked else (), limits)

    def settings(self) -> dict[str, Any]:
        """The `limits` for a checkpoint to compare. One that changes nothing counts as not given."""
        lmin, lmin_e, lmax_e = self.limits.values()
        return {
            "lmin": lmin,
            "lmin_e": "not given" if lmin_e in (None, lmin) else lmin_e,
            "lmax_e": "not given" if lmax_e in (None, self.lmaxes[0]) else lmax_e,
        }


def used_multipoles(o: Observation, lmin: int, lmin_e: int | None, lmax_e: int | None) -> np.ndarray:
    """(field, l): True from `lmin` to the lmax of the observation `o`, or for E from `lmin_e` to `lmax_e`."""
    limits = {"`lmin|--lmin`": lmin, "`lmin_e|--lmin-e`": lmin_e, "`lmax_e|--lmax-e`": lmax_e}
    for name, value in limits.items():
        if value is not None and "_e" in name and "E" not in o.fields:
            raise InputError(
                f"{name} is given, but only T is used: add E to `fields|--fields`, or leave it out."
            )
        if value is not None and not (isinstance(value, int | np.integer) and 2 <= value <= o.lmax):
            raise InputError(f"{name} is {value}: give a whole number from 2 to lmax, {o.lmax}.")
    ranges = {"T": (lmin, o.lmax), "E": (lmin_e or lmin, lmax_e or o.lmax)}
    used = np.zeros((len(o.fields), o.lmax + 1), bool)
    for row, field in zip(used, o.fields, strict=True):
        first, last = ranges[field]
        if first >= last:
            raise InputError(f"{field} would run from l = {first} to {last}: widen that.")
        row[first : last + 1] = True
    return used


def used_cl(o: Observation, used: np.ndarray) -> np.ndarray:
    """Signal plus noise of the observation `o` in µK², masked at the multipoles that are not `used`."""
    on_diagonal = np.eye(len(used), dtype=bool)[..., None]
    return np.ma.array(o.cl(), mask=on_diagonal & ~used)


def padded(b: Bispectrum, lmax: int) -> Bispectrum:
    """`b`, with zeros from its last multipole to `lmax`."""
    return b if b.lmax == lmax else replace(b, filters=resize_spectra(b.filters, lmax))


def restricted(b: Bispectrum, o: Observation, used: np.ndarray) -> Bispectrum:
    """The shape whose estimator is the best one for `b` that takes only the `used` multipoles (field, l).

    Each ℓ-filter X becomes C C_cut⁻¹ X, with C the spectra of the observation `o`. That weighs C⁻¹ a as X
    weighs C_cut⁻¹ a, which holds no trace of what is cut. For one field, it sets X to zero there.
    """
    if used[:, 2:].all():
        return b
    inverse_cut = inverse(as_covariance(used_cl(o, used), len(used), o.lmax))
    identity = np.eye(len(used))[..., None]
    projection = np.where(used.all(axis=0), identity, np.einsum("fgl,ghl->fhl", o.cl(), inverse_cut))
    return replace(b, filters=np.einsum("fgl,ngl->nfl", projection, b.filters))


def mixes_multipoles(o: Observation) -> bool:
    """Whether the observation `o` has a mask or uneven noise, without which a cut lets nothing back in."""
    depths = (weight / o.grid.cell for weight in o.weight)
    return any(np.ptp(depth) > 1e-6 * depth.max() for depth in depths)


def warn_of_small_patch(o: Observation) -> None:
    """Warn if the mask of `o` mixes in so much from above lmax that the amplitudes come out too large.

    The shapes end at lmax, so they cannot allow for it. A patch mixes multipoles over about 1/√f_sky.
    """
    fsky = float(o.fsky.min())
    if fsky < 0.5 and o.lmax * np.sqrt(fsky) < 10 and o.sky_lmax > 1.2 * o.lmax:
        warnings.warn(
            f"on {fsky:.0%} of the sky, the mask mixes the bispectrum from above l = {o.lmax} into the "
            "estimate, so the amplitudes and σ at lmax come out 10% or more too large: raise `lmax|--lmax`, "
            f"and ask for {o.lmax} with `by_lmax|--by-lmax`.",
            BispectraWarning,
            stacklevel=3,
        )
