"""C⁻¹ by preconditioned conjugate gradient, for any mask and any noise."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.alm import alm_size, degrees, power, resize, scale
from ..core.errors import ConvergenceError, InputError
from ..core.progress import progress
from ..core.resources import require_memory
from ..observation.model import Observation
from ..observation.noise import groups
from .coarse import TwoLevels, coarse_model, coarse_reach, holds_lmax
from .linear import StandIns
from .sparse_inverse import NEIGHBOURS, SparseInverse

DEFAULT_TOLERANCE = 3e-3
"""The relative error at which a solve stops. It moves f_NL by at most about this share of σ."""

DEFAULT_MAX_ITERATIONS = 3000
"""The number of iterations after which a solve is given up."""

LARGE_LMAX = 800
"""From here on, the shortcuts are taken unless they are declined."""

_LOOSER = 10
"""A simulation's solves are so many times as tolerant as the data's, with shortcuts."""

_LARGEST_DENSE_L = 25
_NEIGHBOURS, _FEW_NEIGHBOURS = {"T": NEIGHBOURS, "E": NEIGHBOURS}, {"T": 24, "E": 16}
"""The few are enough where the smallest scales are noise."""


class ConjugateGradientFilter:
    """F d = b Yᵀ y, where (Y b S b Yᵀ + N) y = d on the pixels that are used.

    The monopole and dipole are marginalised, by keeping y orthogonal to them. `shortcuts`, the default for
    large maps, lets it work in single precision and at two resolutions, and offer a `stand_in`.

    Notes
    -----
    A residual hides the error at low l, where the local shape lives. So the solver also watches
    F d itself, and stops when its last steps have moved no octave of l, in any field, by more
    than `tolerance` of its size. An error ε there moves f_NL by about ε σ.
    """

    optimal = True
    transpose = None
    _for_forms = False

    def __init__(
        self,
        observation: Observation,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
        shortcuts: bool | None = None,
    ) -> None:
        if not 0 < tolerance < 1:
            raise InputError(f"the tolerance is {tolerance}: give a number between 0 and 1.")
        if max_iterations < 1:
            raise InputError(f"`max_iterations|--max-iterations` is {max_iterations}: give 1 or more.")
        self.observation, self.tolerance, self.max_iterations = observation, tolerance, max_iterations
        self.iterations = 0
        """How many the last solve took."""
        o, self.shortcuts = observation, takes_shortcuts(observation, shortcuts)
        o.require_noise()
        require_memory(
            solver_memory(o, self.shortcuts),
            "the conjugate-gradient filter",
            "lower the map's nside, or use the isotropic filter",
        )
        self._precondition: Callable[[np.ndarray], np.ndarray]
        if self.shortcuts and (reach := coarse_reach(o)):
            coarse = coarse_model(o, reach)
            self._precondition = TwoLevels(o, coarse, _Preconditioner(coarse, _FEW_NEIGHBOURS))
        else:
            self._precondition = _Preconditioner(o, _NEIGHBOURS)

    def stand_ins(self) -> StandIns | None:
        """The cheaper filters for simulations, or None without `shortcuts`."""
        if not self.shortcuts:
            return None
        return StandIns(simulation=self.stand_in(_LOOSER), fisher=self.stand_in(_LOOSER, for_forms=True))

    def stand_in(self, looser: float, *, for_forms: bool = False) -> "ConjugateGradientFilter":
        """A filter for simulations: `looser` times as tolerant, and at half the nside if that reaches lmax.

        F d of its own observation's maps has the statistics of this filter's. One `for_forms` watches only
        d · C⁻¹ d, which it gets right to about the square of its tolerance.
        """
        new, levels = copy.copy(self), self._precondition
        new.tolerance, new._for_forms = max(self.tolerance, min(looser * self.tolerance, 0.1)), for_forms
        if isinstance(levels, TwoLevels) and holds_lmax(levels.fine):
            new.observation, new._precondition = levels.coarse, levels.precondition
        return new

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Roughly C⁻¹ of a cleaned map, for the cost of one iteration. `residual` is left as it is."""
        return self._precondition(residual.copy())

    def apply(self, maps: np.ndarray) -> np.ndarray:
        o = self.observation
        octaves = 2 ** np.arange(max(1, int(np.log2(o.lmax)) - 1)) * 4 - 4  # l from 0, 4, 12, 28, ...
        weights = o.window[: len(o.fields), : o.lmax + 1]

        def sizes(alm: np.ndarray) -> np.ndarray:
            return np.sqrt(np.add.reduceat(power(alm) * modes, octaves, axis=1))

        modes = (2 * np.arange(o.lmax + 1) + 1) * np.diagonal(o.cl()).T
        # Rounding is white, so it falls hardest on the multipoles that stand highest above the noise.
        contrast = (np.diagonal(o.smoothed_signal) / o.noise_power).max()
        single = self.shortcuts and 3e-7 * np.sqrt(1 + contrast) < self.tolerance
        residual = o.clean(maps).astype(np.float32 if single else float, copy=False)
        direction = self._precondition(residual)
        first = energy = _dot(residual, direction)
        solution, moves, gains = np.zeros((len(o.fields), alm_size(o.lmax)), complex), [], []
        with progress(None, "C⁻¹", total=100, unit="%") as bar:
            for self.iterations in range(1, self.max_iterations + 1):  # noqa: B020
                if energy <= 1e-28 * first:
                    return solution
                product, alm = o.covariance(direction)
                step = energy / _dot(direction, product)
                move = scale(step * weights, resize(alm[: len(o.fields)], o.lmax))
                solution += move
                moves.append(sizes(move))
                gains.append(step * energy)  # these sum to d · C⁻¹ d
                product *= step
                residual -= product
                del product, alm, move
                search = self._precondition(residual)
                energy, previous = _dot(residual, search), energy
                # The slower the solve, the more steps are summed to stand for those still to come.
                recent = slice(-1 - len(moves) // 8, None)
                if self._for_forms:
                    error = (sum(gains[recent]) / sum(gains)) ** 0.5
                else:
                    error = (np.sum(moves[recent], axis=0) / sizes(solution).clip(1e-300)).max()
                error = max(error, abs(energy / first) ** 0.5)
                if error <= self.tolerance:
                    return solution
                bar.update(max(0, int(100 * np.log(error) / np.log(self.tolerance)) - bar.n))
                direction *= energy / previous
                direction += search
                del search
        raise ConvergenceError(
            f"conjugate gradient did not converge in {self.max_iterations} iterations (relative residual "
            f"{abs(energy / first) ** 0.5:.1e}): check that the noise is not far too low, "
            "or raise `max_iterations|--max-iterations`."
        )

    def settings(self) -> dict[str, Any]:
        return {"filter": "conjugate gradient", "tolerance": self.tolerance}


def takes_shortcuts(o: Observation, asked: bool | None) -> bool:
    """What was `asked`, or else whether the map is large."""
    return o.lmax >= LARGE_LMAX if asked is None else asked


def solver_memory(o: Observation, shortcuts: bool, *, stand_in: bool = False) -> float:
    """Bytes that the filter holds at the peak of its set-up or of a solve, or of its `stand_in`'s solves."""
    points = np.array([np.count_nonzero(o.weight[rows]) for rows in groups(o.fields)])
    neighbours, solve = _NEIGHBOURS, (45 if shortcuts else 75) * o.weight.size
    if shortcuts and coarse_reach(o):
        points, neighbours = points // 4, _FEW_NEIGHBOURS
        if stand_in and holds_lmax(o):
            solve //= 4
    factors = points @ [8 * neighbours[field] + 50 for field in o.fields]
    return float(factors + max(solve, 0 if stand_in else 120 * points.sum()))


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("ij,ij", a, b, dtype=float))


def _sparse_inverse(o: Observation, rows: slice, spectra: np.ndarray, neighbours: int) -> SparseInverse:
    colour, area = None if o.colour is None else o.colour[rows], np.broadcast_to(o.area, o.weight.shape)[rows]
    return SparseInverse(o.grid, spectra, o.variance[rows], colour, neighbours, area)


class _Preconditioner:
    """Those of I and of Q and U, side by side."""

    def __init__(self, o: Observation, neighbours: dict[str, int]) -> None:
        kinds = {"T": _Temperature, "E": _Polarization}
        self.parts: list[Any] = [kinds[field](o, neighbours[field]) for field in o.fields]
        self.rows = groups(o.fields)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        return np.vstack([part(residual[rows]) for part, rows in zip(self.parts, self.rows, strict=True)])


class _Temperature:
    """The preconditioner for I: the sparse inverse, with the monopole and dipole marginalised."""

    def __init__(self, o: Observation, neighbours: int) -> None:
        spectrum = o.smoothed_signal[0, :1].copy()
        # A huge monopole makes the weights that predict a pixel sum to 1, so noisy neighbours do not pull
        # the prediction towards 0. That alone cuts the iterations severalfold. A huge dipole adds to them.
        spectrum[0, :2] = 1e4 * spectrum[0, 2], spectrum[0, 2]
        self.sparse = _sparse_inverse(o, slice(1), spectrum, neighbours)
        self.dipoles, self.images = o.dipoles, [self.sparse(o.dipoles.template(i)) for i in range(4)]
        self.solver = np.linalg.pinv([o.dipoles.sums(row) for row in self.images], 1e-13, hermitian=True)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """It also takes the templates out of `residual`, where they would only gather rounding error."""
        overlaps = [_dot(image[None], residual) for image in self.images]
        self.dipoles.subtract(residual[0], self.solver @ overlaps)
        return self.sparse(residual)


class _Polarization:
    """The preconditioner for Q and U: the sparse inverse, and a dense block for E at low l.

    A few neighbours cannot tell E from B on large scales, so the sparse inverse is made without the
    reionisation bump, which is added back by the Woodbury identity, along with the noise's excess there.
    """

    def __init__(self, o: Observation, neighbours: int) -> None:
        spectra, self.grid = np.diagonal(o.smoothed_signal).T[-2:].copy(), o.grid
        signal, noise = spectra[0, :_LARGEST_DENSE_L], o.noise_cl(o.sky_lmax)[-2, :_LARGEST_DENSE_L]
        floor = signal[2:].min() + noise[2:].min()
        bump = 2 + np.flatnonzero((signal + noise)[2:] > 2 * floor)
        self.lmax = int(bump.max(initial=2))
        excess = np.zeros(self.lmax + 1)
        excess[bump] = (signal + noise)[bump] - floor
        spectra[0, bump] = signal[2:].min()
        self.sparse = _sparse_inverse(o, slice(-2, None), spectra, neighbours)
        # The unknowns are the real and imaginary parts of E, in units of the bump's amplitude.
        zonal = np.repeat(np.arange(alm_size(self.lmax)) <= self.lmax, 2)
        self.count = np.where(zonal, np.arange(len(zonal)) % 2 == 0, 2)
        self.root = np.sqrt(np.repeat(excess[degrees(self.lmax)], 2) / np.maximum(self.count, 1)) * (
            self.count > 0
        )
        self.used = np.flatnonzero(self.root)
        block = np.eye(len(self.used))
        for row in progress(block, "dense block"):
            row += self.analyse(self.sparse(self.synthesise(row)))
        self.inverse = np.linalg.inv(block)

    def synthesise(self, x: np.ndarray) -> np.ndarray:
        parts = np.zeros((2, len(self.root)), x.dtype)
        parts[0, self.used] = x * self.root[self.used]
        return self.grid.synthesis(parts.view(np.result_type(x, np.complex64)))

    def analyse(self, maps: np.ndarray) -> np.ndarray:
        return (self.grid.adjoint(maps, self.lmax)[0].view(maps.dtype) * self.root * self.count)[self.used]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        search = self.sparse(residual)
        if len(self.used):
            search -= self.sparse(self.synthesise((self.inverse @ self.analyse(search)).astype(search.dtype)))
        return search
