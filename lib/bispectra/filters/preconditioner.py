"""A cheap approximation of C⁻¹, which makes conjugate gradient converge in few iterations.

The answer does not depend on it, only the time that it takes. The bulk of it is `SparseInverse`. This
module adds what a few neighbours of a pixel cannot know: the monopole and dipole, and the polarisation's
signal and noise on large scales.
"""

from collections.abc import Callable

import numpy as np

from ..core.alm import alm_size, degrees, scale
from ..core.progress import progress
from ..core.resources import compiled
from ..observation.layout import groups
from ..observation.model import Observation
from .sparse_inverse import SparseInverse

_LARGEST_DENSE_L = 25

_UNSEEN = 0.15
"""The sparse inverse is blind to scales that add less than this share to the variance of a mean of pixels."""
_SLIGHT = 1.5
"""An excess of power by less than this factor costs too few iterations to repay any transforms."""
_MOST_FLATTENED = 10
"""No multipole is flattened by a larger factor, as the errors at the mask's edge grow with it."""


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The sum of `a` times `b`, which are maps (Stokes, pixel), in double precision whatever theirs."""
    return _dot(a.ravel(), b.ravel())


@compiled(nogil=True, fastmath=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


class Preconditioner:
    """Roughly C⁻¹, for I and for Q and U side by side. It ignores the correlation of T with E.

    Parameters
    ----------
    o
        The model of the maps.
    neighbours
        For "T" and for "E", the number of neighbours from which `SparseInverse` predicts a pixel.
    precision
        That of the maps which it will be given.
    """

    def __init__(self, o: Observation, neighbours: dict[str, int], precision: type = np.float64) -> None:
        self.rows = groups(o.fields)
        self.parts: list[Callable[[np.ndarray], np.ndarray]] = []
        if "T" in o.fields:
            self.parts.append(_Temperature(o, neighbours["T"], precision))
        if "E" in o.fields:
            self.parts.append(_Polarization(o, neighbours["E"]))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Take the monopole and dipole out of `residual` (Stokes, pixel) in place, and precondition it."""
        return np.vstack([part(residual[rows]) for part, rows in zip(self.parts, self.rows, strict=True)])


def _sparse_inverse(o: Observation, rows: slice, spectra: np.ndarray, neighbours: int) -> SparseInverse:
    colour = None if o.colour is None else o.colour[rows]
    area = np.broadcast_to(o.area, o.weight.shape)[rows]
    return SparseInverse(o.grid, spectra, o.variance[rows], colour, neighbours, area)


class _Temperature:
    """The preconditioner for I: the sparse inverse, with the monopole and dipole marginalised."""

    def __init__(self, o: Observation, neighbours: int, precision: type) -> None:
        spectrum = o.smoothed_signal[0, :1].copy()
        # A huge monopole makes the weights that predict a pixel sum to 1, so noisy neighbours do not pull
        # the prediction towards 0. That alone cuts the iterations severalfold. A huge dipole adds to them.
        spectrum[0, 0] = 1e4 * spectrum[0, 2]
        spectrum[0, 1] = spectrum[0, 2]
        self.sparse = _sparse_inverse(o, slice(1), spectrum, neighbours)
        self.dipoles = o.dipoles
        self.images: list[np.ndarray] = [
            self.sparse(o.dipoles.template(i)).astype(precision) for i in range(4)
        ]
        self.solver = np.linalg.pinv([o.dipoles.sums(row) for row in self.images], 1e-13, hermitian=True)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """It also takes the templates out of `residual`, where they would only gather rounding error."""
        overlaps = [dot(image[None], residual) for image in self.images]
        self.dipoles.subtract(residual[0], self.solver @ overlaps)
        return self.sparse(residual)


def unseen_excess(o: Observation, spectra: np.ndarray, neighbours: int) -> np.ndarray:
    """By what factor the power of E and B exceeds the level that the sparse inverse takes it to have.

    Where noise dominates, a few neighbours tell almost nothing about a long wave. The sparse inverse then
    treats all large scales like the largest that it can see, even if the noise is far stronger on them.

    Parameters
    ----------
    o
        The model of the maps.
    spectra : array (2, l)
        The sky's power in E and B as the sparse inverse has it, in µK², to the model's `sky_lmax`.
    neighbours
        The number from which the sparse inverse predicts a pixel.

    Returns
    -------
    array (2, l)
        The factor, from l = 0 to the last multipole that is not seen. It is 1 or more.
    """
    power = (spectra + o.noise_cl(o.sky_lmax)[-2:]) / o.noise_power[-2:, None]
    power[:, :2] = 0
    modes = 2 * np.arange(o.sky_lmax + 1) + 1
    # The variance of all scales up to l, over that of the white noise in a mean of the neighbours.
    share = np.cumsum(modes * power.max(axis=0)) * neighbours * np.mean(o.grid.cell) / (4 * np.pi)
    last = max(2, int(np.count_nonzero(share < _UNSEEN)) - 1)
    return (power[:, : last + 1] / power[:, [last]]).clip(1)


class _Flattening:
    """H, which scales down each multipole of Q and U whose power is in `excess` by a factor r_l (2, l).

    It acts on the map in units of the white noise of the observation `o`::

        H = 1 − V^½ Ω^½ Y (1 − r_l^−½) Yᵀ Ω^½ V^−½

    If M approximates the inverse of C without the excess, then Hᵀ M H approximates C⁻¹.
    """

    def __init__(self, o: Observation, excess: np.ndarray) -> None:
        self.grid = o.grid
        self.cut = 1 - excess**-0.5
        self.whiten = np.sqrt(o.grid.cell * o.weight[-2:]).astype(np.float32)
        self.restore = np.sqrt(o.grid.cell * o.variance[-2:]).astype(np.float32)

    def __call__(self, maps: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """H or Hᵀ times `maps` (2, pixel)."""
        first, last = (self.restore, self.whiten) if transposed else (self.whiten, self.restore)
        modes = self.grid.adjoint(first * maps, self.cut.shape[1] - 1)
        return maps - last * self.grid.synthesis(scale(self.cut.astype(maps.dtype), modes))


class _Polarization:
    """The preconditioner for Q and U: the sparse inverse, with two repairs on large scales.

    A few neighbours cannot tell E from B there, so the sparse inverse is made without the reionisation bump.
    A dense block adds that back by the Woodbury identity, along with the noise's excess at the same l.
    The block can hold only the lowest l, so a wider `unseen_excess` is first taken out by a `_Flattening`.
    """

    def __init__(self, o: Observation, neighbours: int) -> None:
        self.grid = o.grid
        spectra = np.diagonal(o.smoothed_signal).T[-2:].copy()
        signal = spectra[0, :_LARGEST_DENSE_L].copy()
        noise = o.noise_cl(o.sky_lmax)[-2, :_LARGEST_DENSE_L]
        bump = 2 + np.flatnonzero((signal + noise)[2:] > 2 * (signal[2:].min() + noise[2:].min()))
        spectra[0, bump] = signal[2:].min()
        excess = unseen_excess(o, spectra, neighbours).clip(None, _MOST_FLATTENED)
        self.flatten = None
        if excess.shape[1] >= _LARGEST_DENSE_L and excess.max() > _SLIGHT:
            self.flatten = _Flattening(o, excess)
            signal /= excess[0, :_LARGEST_DENSE_L]
            noise /= excess[0, :_LARGEST_DENSE_L]
        self.lmax = int(bump.max(initial=2))
        height = np.zeros(self.lmax + 1)
        height[bump] = ((signal + noise)[bump] - (signal[2:].min() + noise[2:].min())).clip(0)
        self.sparse = _sparse_inverse(o, slice(-2, None), spectra, neighbours)
        # The unknowns are the real and imaginary parts of E, in units of the bump's amplitude.
        zonal = np.repeat(np.arange(alm_size(self.lmax)) <= self.lmax, 2)
        # Each stands for m and −m, but m = 0 has one real part and no imaginary one.
        self.count = np.where(zonal, np.arange(len(zonal)) % 2 == 0, 2)
        variance = np.repeat(height[degrees(self.lmax)], 2) / np.maximum(self.count, 1)
        self.root = np.where(self.count > 0, np.sqrt(variance), 0)
        self.used = np.flatnonzero(self.root)
        block = np.eye(len(self.used))
        for row in progress(block, "dense block"):
            row += self.analyse(self.sparse(self.synthesise(row)))
        self.inverse = np.linalg.inv(block)

    def synthesise(self, x: np.ndarray) -> np.ndarray:
        """The maps of Q and U that the unknowns `x` stand for."""
        parts = np.zeros((2, len(self.root)), x.dtype)
        parts[0, self.used] = x * self.root[self.used]
        return self.grid.synthesis(parts.view(np.result_type(x, np.complex64)))

    def analyse(self, maps: np.ndarray) -> np.ndarray:
        """The transpose of `synthesise`."""
        return (self.grid.adjoint(maps, self.lmax)[0].view(maps.dtype) * self.root * self.count)[self.used]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        search = self.sparse(self.flatten(residual) if self.flatten else residual)
        if len(self.used):
            search -= self.sparse(self.synthesise((self.inverse @ self.analyse(search)).astype(search.dtype)))
        return self.flatten(search, transposed=True) if self.flatten else search
