"""The estimator of bispectrum amplitudes (Section VII B, Appendix B).

Where to find each part of E = N⁻¹ (T[x] − x · ⟨∇T⟩), for the filtered map x = F d:

- the cubic term T[x] in `Estimator.measure`;
- the linear term ⟨∇T⟩ in `montecarlo.Sampler`, averaged by `Averages.linear_term`;
- the normalisation N and the variance V in `montecarlo.optimal_route` and `montecarlo.suboptimal_route`,
  averaged by `Averages.normalisation` and `Averages.numerator_variance`;
- the estimate and its errors in `amplitudes.fit`.

In this folder N is the paper's normalisation F_E, and not the noise. F is Appendix B's map filter, which is
C⁻¹ for the optimal estimator, and not the Fisher matrix.
"""

import warnings
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ..core.alm import resize
from ..core.bispectrum import Bispectrum
from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from ..core.progress import progress
from ..filters.linear import Filter
from ..forecasting.fisher import Fisher
from ..kernels.cubic_form import cubic
from ..observation.model import Observation
from .amplitudes import Amplitudes, Estimate, Moments, fit, why_no_joint_fit
from .averages import FEWEST_PAIRS, Averages, Draw, Measured, as_vectors
from .checkpoint import Checkpoint
from .maps import Maps
from .montecarlo import FIRST_FISHER_SIMS, Pipeline, PipelineSampler, Sampler, unpadded
from .roles import Roles
from .workers import Workers

FEWEST_SIMS = 4

_FEW_PROBES = 8
"""So many probes give the Monte Carlo error of the linear term."""
_MANY_PROBES = 32
"""So many are kept where they must give the variance V as well."""
_MOST_WITHOUT_JOINT_FIT = 1000
"""A run that has no limit of its own waits so many simulations for a joint fit to become possible."""


@dataclass(frozen=True)
class Measurement:
    """What the estimator needs of a map d."""

    filtered: np.ndarray
    """(component,): the filtered map x = F d, as a real vector."""
    cubic: np.ndarray
    """(shape,): the cubic term T[x]."""


class Estimator:
    """The estimator of the amplitudes of some shapes. Call `run` for its Monte Carlo, and then `estimate`.

    For a map d and a map filter F, with x = F d::

        E = N⁻¹ (T[x] − x · ⟨∇T⟩),    with the covariance N⁻¹ V N⁻ᵀ

    Parameters
    ----------
    bispectra : sequence of Bispectrum
        The shapes to fit, with the lmax and the fields of the filter's observation.
    filter : Filter
        The map filter F. The simulations are drawn from its observation.
    seed : int
        Simulation i depends on the seed and on i alone.
    contaminants : sequence of Bispectrum
        Shapes that are not fitted, such as ISW-lensing, whose bias on the others is wanted.
    fisher_every : int
        After the first few, one simulation in so many goes towards N and V as well as the linear term.
    control : bool
        Whether to cut the Monte Carlo's scatter with the same skies unmasked, for one more ∇T each.
    checkpoint : path, optional
        A folder that keeps the Monte Carlo as it grows, and from which it resumes.
    noise_sims : sequence, optional
        Maps of noise alone in µK, as arrays or files. Each serves one simulation, in place of the model's.
    signals : sequence of Bispectrum
        If `bispectra` leave out multipoles, the whole shape for each. The sky holds the whole shape, and a
        mask mixes what was left out into what is kept. So N must be the response to the whole shape.
    groups : int
        Into how many equal runs `bispectra` fall. The groups share the simulations, but are fitted apart.
        Without `signals`, a shape that is another group's cut at a lower lmax takes that one as its signal.
    """

    averages: Averages
    """All that the simulations so far have given."""
    most_sims: int | None = None
    """The number of `noise_sims`, at which a run ends."""
    separable_groups: Collection[int] = ()
    """The groups whose shapes a forecast tells apart. If their V is singular, the simulations are too few."""
    on_draw: Callable[[int, Draw], None] | None = None
    """It is given the index and the `Draw` of each new simulation, which the averages do not keep."""
    _checkpoint: Checkpoint | None = None
    _optimal = False
    """Whether F is the C⁻¹ of the simulations, so that V = N."""
    _scatter = 3.0
    """A first guess of the variance that one simulation adds, in σ², from which to tell the time left."""

    def __init__(
        self,
        bispectra: Sequence[Bispectrum],
        filter: Filter,
        *,
        seed: int = 0,
        contaminants: Sequence[Bispectrum] = (),
        fisher_every: int = 4,
        control: bool = True,
        checkpoint: PathLike | Checkpoint | None = None,
        noise_sims: Any = None,
        signals: Sequence[Bispectrum] = (),
        groups: int = 1,
    ) -> None:
        roles = Roles(bispectra, signals, contaminants, groups, filter.observation.cl())
        if noise_sims is not None:
            noise_sims = checked_noise_sims(noise_sims, filter.observation)
            self.most_sims = len(noise_sims)
        sampler = Sampler(roles.fitted, roles.others, filter, seed, fisher_every, control, noise_sims)
        if checkpoint is not None:
            self._checkpoint = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
            sampler = self._checkpoint.sampler(sampler)
            self._checkpoint.settings |= sampler.settings()

        quick_sampler = sampler.with_stand_ins()
        if quick_sampler.controls_fisher:
            self._scatter = 0.3
        self._optimal = filter.optimal and noise_sims is None
        needs_probes = noise_sims is not None or not (filter.optimal or filter.transpose)
        self._start(roles, sampler.filter, quick_sampler, _MANY_PROBES if needs_probes else _FEW_PROBES)
        if self._checkpoint is not None:
            self.averages = self._checkpoint.load() or self.averages
            if self.sims == 0:
                self._checkpoint.save(self.averages)  # so that an unwritable folder is found at once

    @classmethod
    def from_pipeline(cls, bispectra: Sequence[Bispectrum], pipeline: Pipeline) -> "Estimator":
        """The pure Monte Carlo route, for someone who can only supply filtered simulations (Appendix B).

        Parameters
        ----------
        bispectra : sequence of Bispectrum
            The shapes to fit.
        pipeline : callable
            ``pipeline(i)`` returns two things, as a_lm (field, n). The first is the filtered Gaussian
            simulation i, with signal and noise. The second has, for each shape, the filtered
            `non_gaussian_part` of the same sky at unit amplitude, without noise.

        Returns
        -------
        Estimator
            Its `estimate` takes the data's filtered a_lm in place of a map.
        """
        estimator = cls.__new__(cls)
        estimator._start(Roles(bispectra), None, PipelineSampler(tuple(bispectra), pipeline), _MANY_PROBES)
        return estimator

    def _start(
        self, roles: Roles, filter: Filter | None, sampler: Callable[[int], Draw], probes: int
    ) -> None:
        self.bispectra = roles.fitted
        self.names = roles.names
        self.filter = filter
        self.averages = Averages(depth=probes)
        self.roles = roles
        self.sampler = sampler

    @property
    def sims(self) -> int:
        """The number of simulations so far."""
        return self.averages.count

    def run(
        self,
        sims: int | None = None,
        *,
        mc_error: float | None = None,
        data: Any = None,
        workers: Workers | None = None,
        callback: Callable[["Estimator"], None] | None = None,
        joint: bool = True,
    ) -> "Estimator":
        """Simulate until there are `sims` in all, or until `mc_error` is reached, and return this estimator.

        However the run ends, Ctrl-C included, the checkpoint holds every simulation that was added.

        Parameters
        ----------
        sims : int, optional
            The number of simulations to reach, counting those that there are already.
        mc_error : float, optional
            The goal for the Monte Carlo error of every shape in the first group, as a share of its σ.
        data : map or Measurement, optional
            With it, the Monte Carlo error includes what the error of N adds to this map's amplitudes.
        workers : Workers, optional
            Where to simulate, if not in this process.
        callback : callable, optional
            It is given the estimator after each simulation.
        joint : bool
            Whether the joint fit must reach `mc_error` too, and not only each shape alone.
        """
        with closing(self.steps(sims, mc_error=mc_error, data=data, workers=workers, joint=joint)) as steps:
            for _ in steps:
                if callback is not None:
                    callback(self)
        return self

    def steps(
        self,
        sims: int | None = None,
        *,
        mc_error: float | None = None,
        data: Any = None,
        workers: Workers | None = None,
        joint: bool = True,
        subtract_bias: bool = False,
    ) -> Generator[int, None, None]:
        """`run` as a generator, which yields the number of simulations after each one.

        `sims`, `mc_error`, `data`, `workers` and `joint` are as in `run`.
        The checkpoint is saved when the generator ends or is closed, so use it in `contextlib.closing`.
        With `subtract_bias`, the Monte Carlo error of the contaminants' bias counts towards `mc_error`.
        """
        check_goal(sims, mc_error)
        sims = self._within_noise_sims(sims, mc_error)
        data = None if data is None else self.measure(data)
        needed = self._sims_needed(sims, mc_error, data, joint, subtract_bias)
        if self.sims >= needed:
            return
        indices = range(self.sims, sims) if sims else count(self.sims)
        draws = workers.map(self.sampler, indices) if workers else (self.sampler(i) for i in indices)
        try:
            with closing(draws), progress(None, "simulations", initial=self.sims, total=round(needed)) as bar:
                for draw in draws:
                    if self.on_draw is not None:
                        self.on_draw(self.sims, draw)
                    self.averages = self.averages.add(draw)
                    del draw  # a large map leaves no memory to spare
                    if self._checkpoint is not None:
                        self._checkpoint.save_if_due(self.averages)
                    yield self.sims
                    needed = self._sims_needed(sims, mc_error, data, joint, subtract_bias)
                    if self.sims >= needed:
                        break
                    bar.total = int(np.ceil(needed))
                    bar.update()
        finally:
            if self._checkpoint is not None:
                self._checkpoint.save(self.averages)

    def _within_noise_sims(self, sims: int | None, mc_error: float | None) -> int | None:
        """The most simulations that a run may have, if each needs one of the user's noise maps."""
        if self.most_sims is None or (sims is not None and sims <= self.most_sims):
            return sims
        if mc_error is None:
            message = f"each simulation needs a noise map of its own, so there will be only {self.most_sims}."
            warnings.warn(message, BispectraWarning, stacklevel=4)
        return self.most_sims

    def _sims_needed(
        self,
        sims: int | None,
        mc_error: float | None,
        data: Measurement | None,
        joint: bool,
        subtract_bias: bool,
    ) -> float:
        """How many simulations the goal should take in all. The Monte Carlo error falls as 1/√sims."""
        if mc_error is None:
            return sims or 0
        if self.sims < FIRST_FISHER_SIMS:  # too few to tell the error
            return sims or self._scatter / mc_error**2 + FIRST_FISHER_SIMS
        estimate = self._estimate(data, joint=joint, subtract_bias=subtract_bias)
        needed = self.sims * (estimate.worst_mc_error / mc_error) ** 2
        if joint and estimate.joint is None and not estimate.degenerate:  # too few for the joint fit
            needed = max(needed, min(2 * self.sims, sims or _MOST_WITHOUT_JOINT_FIT))
        return min(needed, sims or np.inf)

    def measure(self, data: Any) -> Measurement:
        """Filter a map and take its cubic term, once for any number of calls to `estimate`.

        Parameters
        ----------
        data : (Stokes, pixel) array
            The map in µK. A `Measurement` is returned as it is.
        """
        if isinstance(data, Measurement):
            return data
        filtered = np.atleast_2d(data) if self.filter is None else self.filter.apply(data)
        cubic_term = np.array([cubic(unpadded(b), filtered) for b in self.bispectra])
        return Measurement(as_vectors(resize(filtered, self.bispectra[0].lmax)), cubic_term)

    def estimate(
        self,
        data: Any = None,
        *,
        subtract_bias: bool = False,
        group: int = 0,
        joint: bool = True,
        warn: bool = True,
    ) -> Estimate:
        """The amplitudes of the shapes in a map, with their errors.

        Parameters
        ----------
        data : (Stokes, pixel) array or Measurement, optional
            The map in µK. Without one the amplitudes are zero, and the errors are a forecast.
        subtract_bias : bool
            Whether to take the bias from the contaminants off the amplitudes.
        group : int
            Which of the `groups` of shapes to fit, counted from 0.
        joint : bool
            Whether to fit the shapes together as well as alone. Degenerate shapes draw a warning instead.
        warn : bool
            Whether to warn of too few simulations and of degenerate shapes.
        """
        estimate = self._estimate(data, subtract_bias=subtract_bias, group=group, joint=joint)
        if not warn:
            return estimate
        messages = []
        if self.sims < FIRST_FISHER_SIMS:
            messages.append(
                f"with only {self.sims} simulations, σ and the Monte Carlo error are rough: "
                f"raise `sims|--sims` to {FIRST_FISHER_SIMS} or more."
            )
        if joint and estimate.joint is None:
            messages.append(why_no_joint_fit(estimate))
        for message in messages:
            warnings.warn(message, BispectraWarning, stacklevel=2)
        return estimate

    def _estimate(self, data: Any, *, joint: bool, subtract_bias: bool = False, group: int = 0) -> Estimate:
        rows = self.roles.rows(group)
        moments = self.moments(rows)
        mean_gradient, linear_scatter = self.averages.linear_term()
        linear_scatter = linear_scatter[np.ix_(rows, rows)]
        if self.averages.pairs < FEWEST_PAIRS:  # x · ∇T has the variance 3 V
            linear_scatter = 3 * moments.variance[0] / self.sims
        cubic_term = linear_term = np.zeros(len(rows))
        if data is not None:
            data = self.measure(data)
            cubic_term = data.cubic[rows]
            linear_term = (mean_gradient @ data.filtered)[rows]

        def amplitudes(jointly: bool) -> Amplitudes:
            terms = moments, cubic_term, linear_term, linear_scatter, self.roles.foreign[rows]
            return fit(*terms, jointly=jointly, subtract_bias=subtract_bias)

        variance = self._variance(moments, rows)
        correlation = variance.correlation  # refuses a shape that has no signal
        singular = variance.degenerate if joint else ()
        is_noise = self._has_too_few_probes or group in self.separable_groups
        independent = amplitudes(jointly=False)
        return Estimate(
            names=self.names,
            independent=independent,
            joint=amplitudes(jointly=True) if joint and not singular else None,
            correlation=correlation,
            sigma_error=independent.sigma_error,
            sims=self.sims,
            bias_subtracted=subtract_bias,
            degenerate=() if is_noise else singular,
        )

    @property
    def _has_too_few_probes(self) -> bool:
        """Whether V comes from so few projections that it could be singular for any shapes."""
        from_probes = not self._optimal and self.averages.variance.count == 0
        return from_probes and self.averages.pairs < 2 * len(self.names)

    def moments(self, rows: np.ndarray) -> Moments:
        """N, V and the response to the contaminants, for the shapes in `rows`."""
        if self.sims < FEWEST_SIMS:
            raise InputError(
                f"there are {self.sims} simulations: call run() with {FEWEST_SIMS} or more first."
            )
        all_columns = self.averages.normalisation()
        signals = self.roles.signal_columns[rows]
        variance = _symmetrised(_block(self.averages.numerator_variance(self._optimal), rows, rows))
        if self._optimal and np.array_equal(signals, rows):
            normalisation = variance
        else:
            normalisation = _block(all_columns, rows, signals)
        contamination = _block(all_columns, rows, self.roles.contaminant_columns)
        return Moments.nudged(normalisation, variance, contamination)

    def _variance(self, moments: Moments, rows: np.ndarray) -> Fisher:
        """V as a `Fisher` matrix, which knows how to tell degenerate shapes by their accuracy."""
        accuracy = np.array([self.bispectra[row].accuracy for row in rows])
        return Fisher(moments.variance[0], self.names, accuracy=accuracy)

    @property
    def fisher(self) -> Fisher:
        """Nᵀ V⁻¹ N, the inverse covariance of the joint fit. With C⁻¹ it is the survey's Fisher matrix."""
        rows = self.roles.rows(0)
        moments = self.moments(rows)
        normalisation = moments.normalisation[0]
        variance = self._variance(moments, rows)
        matrix = normalisation.T @ variance.covariance @ normalisation
        return Fisher(matrix, self.names, accuracy=variance.accuracy)


def _block(matrix: Measured, rows: np.ndarray, columns: np.ndarray) -> Measured:
    return Measured(matrix.value[rows[:, None], columns], matrix.errors[:, rows[:, None], columns])


def _symmetrised(matrix: Measured) -> Measured:
    return Measured(*((part + part.swapaxes(-1, -2)) / 2 for part in matrix))


def check_goal(sims: int | None, mc_error: float | None) -> None:
    """Refuse a length of run that cannot be had. `sims` and `mc_error` are as in `Estimator.run`."""
    whole = isinstance(sims, int | np.integer) and sims >= FEWEST_SIMS
    if not whole and (sims is not None or mc_error is None):
        raise InputError(
            f"sims is {sims}: ask for {FEWEST_SIMS} or more simulations, or for a Monte Carlo error."
        )
    if mc_error is not None and not 0 < mc_error < np.inf:
        raise InputError(f"the Monte Carlo error is {mc_error}: give a share of σ above 0, such as 0.1.")


def checked_noise_sims(source: Any, observation: Observation) -> Maps:
    """The noise maps in `source`, each read once now, so that a bad one does not end a long run.

    They must have the pixels and the fields of the `observation`.
    """
    maps = source if isinstance(source, Maps) else Maps(source, observation, noise=True)
    if len(maps.signatures) < FEWEST_SIMS:
        raise InputError(
            f"`noise_sims|--noise-sims` has {len(maps)} of the {FEWEST_SIMS} maps that it needs at least: "
            "give more, or give one as `noise_map|--noise-map`."
        )
    return maps
