"""The optimal map filter, by preconditioned conjugate gradient, for any mask and any noise.

The paper's estimator needs C⁻¹ of the data, and twice more in each simulation (Section VII). C is far too
large to store, but multiplying a map by it takes only a pair of transforms. Conjugate gradient solves
C y = d with such products alone.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.alm import alm_size, power, resize, scale
from ..core.errors import ConvergenceError, InputError
from ..core.progress import progress
from ..core.resources import require_memory
from ..observation.layout import groups
from ..observation.model import Observation
from .coarse import TwoLevels, coarse_model, coarse_reach, holds_lmax
from .folding import FoldedCovariance, folded_covariance
from .linear import StandIns
from .preconditioner import Preconditioner, dot
from .sparse_inverse import NEIGHBOURS, tiers

DEFAULT_TOLERANCE = 3e-3
"""The relative error at which a solve stops. It moves f_NL by at most about this share of σ."""

DEFAULT_MAX_ITERATIONS = 3000
"""The number of iterations after which a solve is given up."""

LARGE_LMAX = 800
"""From here on, the shortcuts are taken unless they are declined."""

_LOOSER = 10
"""A simulation's solves are so many times as tolerant as the data's, with shortcuts."""

_NEIGHBOURS = {"T": NEIGHBOURS, "E": NEIGHBOURS}
_FEW_NEIGHBOURS = {"T": 24, "E": 16}
"""The few are enough where the smallest scales are noise."""

_NEGLIGIBLE = 0.1
"""What the later steps leave out of the noise's colour may cost this share of the tolerance."""


class ConjugateGradientFilter:
    """The optimal map filter, for any mask, any noise, and T and E.

    It finds the map y that solves the first of these on the pixels that are used, and returns the second::

        (Y b S b Yᵀ + N) y = d,        F d = b Yᵀ y

    F d is what the paper writes as C⁻¹ a. The monopole and dipole of the map are unknown, so they are
    marginalised, by keeping y orthogonal to them.

    Parameters
    ----------
    observation
        The model of the maps, which gives Y, b, S and N.
    tolerance
        The relative error at which a solve stops. An error ε moves f_NL by about ε σ.
    max_iterations
        A solve that needs more raises `ConvergenceError`.
    shortcuts
        Whether the `stand_ins` for simulations may be coarser and more tolerant, and whether a narrow patch
        may use folded transforms. By default they may from an lmax of 800.

    Attributes
    ----------
    iterations : int
        How many the last solve took.

    Notes
    -----
    The residual d − C y hides the error at low l, where the local shape lives. So the solver also watches
    F d itself, and stops when its last steps have moved no octave of l, in any field, by more
    than `tolerance` of its size.

    Three savings stay within the tolerance, and are always taken. The solver works in single precision if
    the rounding allows it. Its preconditioner has half the nside if the smallest scales are noise. And once
    little is left to solve, it leaves out the faint part of the noise's colour, which saves transforms.
    """

    optimal = True
    transpose = None
    _for_forms = False
    _levels: TwoLevels | None = None
    _folded: FoldedCovariance | None = None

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
        self.observation = o = observation
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.shortcuts = takes_shortcuts(observation, shortcuts)
        self.iterations = 0
        o.require_noise()
        require_memory(
            solver_memory(o, tolerance),
            "the conjugate-gradient filter",
            "lower the map's resolution, or use the isotropic filter",
        )
        # This also takes the monopole and dipole out of its argument, which spares a solve a copy of a map.
        self._precondition_in_place: Callable[[np.ndarray], np.ndarray]
        precision = _precision(o, tolerance)
        if reach := coarse_reach(o):
            coarse = coarse_model(o, reach)
            self._levels = TwoLevels(o, coarse, Preconditioner(coarse, _FEW_NEIGHBOURS, precision))
            self._precondition_in_place = self._levels
        else:
            self._precondition_in_place = Preconditioner(o, _NEIGHBOURS, precision)
        if self.shortcuts:
            self._folded = folded_covariance(o, tolerance)

    def with_observation(self, observation: Observation) -> "ConjugateGradientFilter":
        """This filter for an `observation` with slightly other spectra. The preconditioner still serves."""
        new = copy.copy(self)
        new.observation = observation
        new._folded = folded_covariance(observation, self.tolerance) if self.shortcuts else None
        return new

    def stand_ins(self) -> StandIns:
        """The filters for simulations. Without `shortcuts`, they keep this one's grid and tolerance."""
        if not self.shortcuts:
            return StandIns(simulation=self, fisher=self.stand_in(1, for_forms=True))
        return StandIns(simulation=self.stand_in(_LOOSER), fisher=self.stand_in(_LOOSER, for_forms=True))

    def stand_in(self, looser: float, *, for_forms: bool = False) -> "ConjugateGradientFilter":
        """A cheaper filter for simulations. With `shortcuts`, it has half the nside if that reaches lmax.

        Applied to simulations of its own `observation`, it gives a_lm with the statistics of this filter's.

        Parameters
        ----------
        looser
            The factor by which its tolerance is larger, up to a tolerance of 0.1.
        for_forms
            Whether it need only get the number d · C⁻¹ d right, and not each multipole. That number converges
            sooner, and has an error of about the square of the tolerance.
        """
        new = copy.copy(self)
        new.tolerance = max(self.tolerance, min(looser * self.tolerance, 0.1))
        new._for_forms = for_forms
        if self.shortcuts:
            new._folded = folded_covariance(self.observation, new.tolerance)
        if self.shortcuts and self._levels is not None and holds_lmax(self._levels.fine):
            new.observation = self._levels.coarse
            new._precondition_in_place = self._levels.precondition
            new._levels = None
        return new

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Roughly C⁻¹ of a map, for the cost of one iteration.

        Parameters
        ----------
        residual : array (Stokes, pixel)
            A map in µK that has been through `Observation.clean`. It is left as it is.

        Returns
        -------
        array (Stokes, pixel)
            In 1/µK.
        """
        return self._precondition_in_place(residual.copy())

    def apply(self, maps: np.ndarray) -> np.ndarray:
        """F d in 1/µK, as a_lm (field, n) to the observation's lmax, of `maps` (Stokes, pixel) in µK."""
        o = self.observation
        window = o.window[: len(o.fields), : o.lmax + 1]
        residual: np.ndarray = o.clean(maps).astype(_precision(o, self.tolerance), copy=False)
        del maps  # a large map leaves no memory to spare
        direction = self._precondition_in_place(residual)
        energy = first_energy = dot(residual, direction)  # the squared size of the residual
        # The map y is never needed, so each step along a direction is added straight to F d = b Yᵀ y.
        solution = np.zeros((len(o.fields), alm_size(o.lmax)), complex)
        steps = _Steps(o)
        with progress(None, "C⁻¹", total=100, unit="%") as bar:
            for iteration in range(1, self.max_iterations + 1):
                self.iterations = iteration
                if energy <= 1e-28 * first_energy:
                    return solution
                # An error in C reaches the answer only through the part that is still to be found.
                slack = _NEGLIGIBLE * self.tolerance / steps.remaining
                product, alm = self._folded(direction) if self._folded else o.covariance(direction, slack)
                step = energy / dot(direction, product)
                move = scale(step * window, resize(alm[: len(o.fields)], o.lmax))
                solution += move
                steps.record(move, gain=step * energy, residual=energy / first_energy)
                error = steps.remaining
                if not self._for_forms:
                    error = max(error, steps.error_of_octaves(solution))
                if error <= self.tolerance:
                    return solution
                bar.update(max(0, int(100 * np.log(error) / np.log(self.tolerance)) - bar.n))
                product *= step
                residual -= product
                del product, alm, move

                search = self._precondition_in_place(residual)
                previous_energy = energy
                energy = dot(residual, search)
                direction *= energy / previous_energy
                direction += search
                del search
        raise ConvergenceError(
            f"conjugate gradient did not converge in {self.max_iterations} iterations (relative residual "
            f"{abs(energy / first_energy) ** 0.5:.1e}): check that the noise is not far too low, "
            "or raise `max_iterations|--max-iterations`."
        )

    def settings(self) -> dict[str, Any]:
        """What a checkpoint records of this filter."""
        return {"filter": "conjugate gradient", "tolerance": self.tolerance}


class _Steps:
    """The sizes of a solve's steps so far, from which to judge how far it still is from its answer."""

    def __init__(self, o: Observation) -> None:
        self.octaves = 2 ** np.arange(max(1, int(np.log2(o.lmax)) - 1)) * 4 - 4  # l from 0, 4, 12, 28, ...
        self.weights = (2 * np.arange(o.lmax + 1) + 1) * np.diagonal(o.cl()).T
        self.moves: list[np.ndarray] = []
        self.gains: list[float] = []
        self.remaining = 1.0
        """The relative error of y in the norm of C. Its square is the relative error of d · C⁻¹ d."""

    def sizes(self, alm: np.ndarray) -> np.ndarray:
        """(field, octave): the norm of filtered a_lm, with all modes counting alike."""
        return np.sqrt(np.add.reduceat(power(alm) * self.weights, self.octaves, axis=1))

    def record(self, move: np.ndarray, gain: float, residual: float) -> None:
        """Note a step that added `move` to F d, and `gain` to d · C⁻¹ d.

        `residual` is the squared size of the residual before it, relative to the first.
        """
        self.moves.append(self.sizes(move))
        self.gains.append(gain)
        before = max(sum(self.gains[self.recent]) / sum(self.gains), abs(residual))
        # The next steps gain less than the last did. Convergence slows, so we count on a third of its pace.
        fall = min(1, 3 * gain / self.gains[-2]) if len(self.gains) > 1 else 1
        self.remaining = max(abs(before * fall) ** 0.5, 1e-300)

    @property
    def recent(self) -> slice:
        """The last steps, whose sum stands for those still to come. The slower the solve, the more."""
        return slice(-1 - len(self.moves) // 8, None)

    def error_of_octaves(self, solution: np.ndarray) -> float:
        """The relative error of F d in its worst octave."""
        return (np.sum(self.moves[self.recent], axis=0) / self.sizes(solution).clip(1e-300)).max()


def _precision(o: Observation, tolerance: float) -> type:
    """Single precision, if its rounding is within the `tolerance` for the observation `o`."""
    # Rounding is white, so it falls hardest on the multipoles that stand highest above the noise.
    contrast = (np.diagonal(o.smoothed_signal) / o.noise_power).max()
    return np.float32 if 3e-7 * np.sqrt(1 + contrast) < tolerance else np.float64


def takes_shortcuts(o: Observation, asked: bool | None) -> bool:
    """Whether to take shortcuts for the observation `o`: as `asked`, or else if its map is large."""
    return o.lmax >= LARGE_LMAX if asked is None else asked


def solver_memory(o: Observation, tolerance: float, *, stand_in: bool = False) -> float:
    """The bytes that a `ConjugateGradientFilter` holds at the peak of its set-up or of a solve.

    Parameters
    ----------
    o
        The model of the maps.
    tolerance
        The filter's, which sets its precision.
    stand_in
        Count only what it holds while a stand-in with shortcuts solves a simulation.
    """
    points = np.array([np.count_nonzero(o.weight[rows]) for rows in groups(o.fields)])
    neighbours = _NEIGHBOURS
    solve = (45 if _precision(o, tolerance) is np.float32 else 75) * o.weight.size
    if coarse_reach(o):
        points //= 4
        neighbours = _FEW_NEIGHBOURS
        if stand_in and holds_lmax(o):
            solve //= 4
    factors = 50 * points.sum()
    for field, count in zip(o.fields, points, strict=True):
        factors += sum(8 * len(rows) * each for rows, each in tiers(count, neighbours[field]))
    set_up = 0 if stand_in else 120 * points.sum()
    return float(factors + max(solve, set_up))
