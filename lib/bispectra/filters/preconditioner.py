"""A cheap approximation of C⁻¹, which makes conjugate gradient converge in few iterations.

The answer does not depend on it, only the time that it takes. The bulk of it is `SparseInverse`. This
module adds what a few neighbours of a pixel cannot know: the monopole and dipole, and E on large scales.
"""

from collections.abc import Callable

import numpy as np

from ..core.alm import alm_size, degrees
from ..core.progress import progress
from ..core.resources import compiled
from ..observation.layout import groups
from ..observation.model import Observation
from .sparse_inverse import SparseInverse

_LARGEST_DENSE_L = 25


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


class _Polarization:
    """The preconditioner for Q and U: the sparse inverse, and a dense block for E at low l.

    A few neighbours cannot tell E from B on large scales, so the sparse inverse is made without the
    reionisation bump, which is added back by the Woodbury identity, along with the noise's excess there.
    """

    def __init__(self, o: Observation, neighbours: int) -> None:
        self.grid = o.grid
        spectra = np.diagonal(o.smoothed_signal).T[-2:].copy()
        signal = spectra[0, :_LARGEST_DENSE_L]
        noise = o.noise_cl(o.sky_lmax)[-2, :_LARGEST_DENSE_L]
        floor = signal[2:].min() + noise[2:].min()
        bump = 2 + np.flatnonzero((signal + noise)[2:] > 2 * floor)
        self.lmax = int(bump.max(initial=2))
        excess = np.zeros(self.lmax + 1)
        excess[bump] = (signal + noise)[bump] - floor
        spectra[0, bump] = signal[2:].min()
        self.sparse = _sparse_inverse(o, slice(-2, None), spectra, neighbours)
        # The unknowns are the real and imaginary parts of E, in units of the bump's amplitude.
        zonal = np.repeat(np.arange(alm_size(self.lmax)) <= self.lmax, 2)
        # Each stands for m and −m, but m = 0 has one real part and no imaginary one.
        self.count = np.where(zonal, np.arange(len(zonal)) % 2 == 0, 2)
        variance = np.repeat(excess[degrees(self.lmax)], 2) / np.maximum(self.count, 1)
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
        search = self.sparse(residual)
        if len(self.used):
            search -= self.sparse(self.synthesise((self.inverse @ self.analyse(search)).astype(search.dtype)))
        return search
