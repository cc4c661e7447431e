"""Pixels on rings of constant latitude, and the transforms between them and a_lm."""

from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from .alm import alm_lmax, alm_size
from .errors import InputError
from .resources import MAX_NSIDE, thread_count


@dataclass(frozen=True, eq=False)
class Grid:
    """Pixels on rings of constant latitude, from north to south.

    Maps on it have the rows (I), (Q, U) or (I, Q, U), and their a_lm have the rows (T), (E, B) or (T, E, B).

    Attributes
    ----------
    theta : (ring,) array
        The colatitude of each ring, in radians.
    nphi : (ring,) int array
        The number of evenly spaced pixels on each ring.
    phi0 : (ring,) array
        The longitude of each ring's first pixel, in radians.
    ring_area : (ring,) array
        The solid angle of one pixel of each ring, in steradians.
    lmax : int
        The largest multipole that the grid can carry.
    nside : int or None
        The resolution, if the grid is HEALPix.
    """

    theta: np.ndarray
    nphi: np.ndarray
    phi0: np.ndarray
    ring_area: np.ndarray
    lmax: int
    nside: int | None = None

    @classmethod
    def healpix(cls, nside: int) -> "Grid":
        """The HEALPix grid of the resolution `nside`, with 12 nside² pixels in RING order."""
        if not isinstance(nside, int | np.integer) or not 1 <= nside <= MAX_NSIDE:
            raise InputError(f"nside is {nside}: give a whole number from 1 to {MAX_NSIDE}.")
        rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
        area = np.full(4 * nside - 1, np.pi / (3 * nside**2))
        return cls(
            rings["theta"], rings["nphi"].astype(int), rings["phi0"], area, 3 * int(nside) - 1, int(nside)
        )

    @classmethod
    def gauss_legendre(cls, lmax: int) -> "Grid":
        """An even number of equal rings, on which transforms to `lmax` are exact."""
        rings = lmax + 2 - lmax % 2
        nphi = ducc0.fft.good_size(2 * lmax + 1, True)
        theta = ducc0.misc.GL_thetas(rings)
        area = ducc0.misc.GL_weights(rings, nphi)
        return cls(theta, np.full(rings, nphi), np.zeros(rings), area, lmax)

    @property
    def npix(self) -> int:
        """The number of pixels."""
        return int(self.nphi.sum())

    @property
    def starts(self) -> np.ndarray:
        """The index of the first pixel of each ring, as (ring,)."""
        return np.cumsum(self.nphi) - self.nphi

    @property
    def area(self) -> np.ndarray:
        """The solid angle of each pixel in steradians, as (pixel,)."""
        return self.spread(self.ring_area)

    @property
    def cell(self) -> Any:
        """`area`, but as one number where all pixels are alike, which spares a large map's memory."""
        return float(self.ring_area[0]) if self.nside else self.area

    def spread(self, per_ring: np.ndarray) -> np.ndarray:
        """The map (..., pixel) of a function of θ alone, whose values are `per_ring` (..., ring)."""
        return np.repeat(per_ring, self.nphi, axis=-1)

    def synthesis(self, alm: np.ndarray) -> np.ndarray:
        """The maps Y a = Σ_lm a_lm Y_lm(n) of some coefficients.

        Parameters
        ----------
        alm : (field, n) complex array

        Returns
        -------
        (field, pixel) array
            In the unit and the precision of `alm`.
        """
        maps = np.empty((len(alm), self.npix), alm.real.dtype)
        for rows, options in self._transforms(len(alm), alm_lmax(alm)):
            ducc0.sht.synthesis(alm=np.ascontiguousarray(alm[rows]), map=maps[rows], **options)
        return maps

    def adjoint(self, maps: np.ndarray, lmax: int) -> np.ndarray:
        """The transpose of `synthesis`, Yᵀ m = Σ_pixel m(n) Y*_lm(n).

        It is not the inverse. But for m = `area` × map it approximates the map's a_lm, and on a
        Gauss-Legendre grid it gives them exactly.

        Parameters
        ----------
        maps : (field, pixel) array
        lmax : int

        Returns
        -------
        (field, n) complex array
            In the precision of `maps`.
        """
        alm = np.empty((len(maps), alm_size(lmax)), np.result_type(maps, np.complex64))
        for rows, options in self._transforms(len(maps), lmax):
            ducc0.sht.adjoint_synthesis(map=np.ascontiguousarray(maps[rows]), alm=alm[rows], **options)
        return alm

    def _transforms(self, count: int, lmax: int) -> list[tuple[slice, dict[str, Any]]]:
        """For maps of `count` rows: the rows that each of ducc0's transforms takes, and its options."""
        options = {"theta": self.theta, "phi0": self.phi0, "lmax": lmax, "nthreads": thread_count()}
        options |= {"nphi": self.nphi.astype(np.uint64), "ringstart": self.starts.astype(np.uint64)}
        if self.nside and self.nside >= 256:  # the same values, from fewer rings than HEALPix has
            options["theta_interpol"] = True
        scalar = (slice(1), {**options, "spin": 0})
        polarised = (slice(-2, None), {**options, "spin": 2})
        return {1: [scalar], 2: [polarised], 3: [scalar, polarised]}[count]
