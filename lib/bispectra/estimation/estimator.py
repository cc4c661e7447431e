"""The estimator of bispectrum amplitudes, with its cubic and linear terms (Section VII B)."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ..core.alm import resize
from ..core.bispectrum import Bispectrum, shape_names
from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from ..core.progress import progress
from ..filters.linear import Filter
from ..forecasting.fisher import Fisher
from ..kernels.cubic_form import cubic
from ..observation.model import Observation
from .amplitudes import Amplitudes, Estimate, Moments, fit  # noqa: F401  (they were released here)
from .averages import FEWEST_PAIRS, Averages, Draw, as_vectors
from .checkpoint import Checkpoint, from_first_release
from .first_release import released_sampler
from .maps import Maps
from .montecarlo import FIRST_FISHER_SIMS, Pipeline, PipelineSampler, Sampler, unpadded
from .workers import Workers

FEWEST_SIMS = 4


@dataclass(frozen=True)
class Measurement:
    """What the estimator needs of a map: F d as a vector, and T[F d] for each shape."""

    filtered: np.ndarray
    cubic: np.ndarray


class Estimator:
    """E = N⁻¹ (T[F d] − F d · ⟨∇T⟩), for the shapes `bispectra`. Call `run`, then `estimate`.

    Parameters
    ----------
    contaminants
        Shapes that are not fitted, such as ISW-lensing, whose bias on the others is wanted.
    fisher_every
        After the first few, one simulation in so many goes towards σ as well as the linear term.
    control
        Whether to cut the linear term's scatter with the same skies unmasked, for one more ∇T each.
    checkpoint
        A folder that keeps the state as it grows, and from which it resumes.
    noise_sims
        Maps of noise alone, as arrays or files. Each serves one simulation, in place of the model's noise.
    signals
        If `bispectra` leave out multipoles, the whole shapes: N is then the response to these.
    groups
        Into how many equal runs `bispectra` fall. They share the simulations, but are fitted apart.
    """

    averages: Averages
    most_sims: int | None = None
    """The number of `noise_sims`, at which a run ends."""
    _checkpoint: Checkpoint | None = None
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
        checkpoint: PathLike | None = None,
        noise_sims: Any = None,
        signals: Sequence[Bispectrum] = (),
        groups: int = 1,
    ) -> None:
        if len(signals) not in (0, len(bispectra)) or groups < 1 or len(bispectra) % groups:
            raise InputError(
                "give one of `signals` for each shape, and `groups` that divide the shapes evenly."
            )
        if noise_sims is not None:
            noise_sims = checked_noise_sims(noise_sims, filter.observation)
        others = (*signals, *contaminants)
        sampler = Sampler(tuple(bispectra), others, filter, seed, fisher_every, control, noise_sims)
        released = checkpoint is not None and from_first_release(checkpoint)
        sampler = released_sampler(sampler) if released else sampler
        fast = sampler if released else sampler.with_shortcuts()
        self._start(bispectra, fast, sampler.filter, groups)
        self._scatter = 0.3 if fast.shortcuts else 3.0
        self._signals, self._foreign = len(signals), ~sampler.same_shape(contaminants)
        if noise_sims is not None:
            self._optimal, self.most_sims, self.averages = False, len(noise_sims), Averages(depth=32)
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint, sampler.settings(), released=released)
            self.averages = self._checkpoint.load() or self.averages
            if self.sims == 0:
                self._checkpoint.save(self.averages)  # so that an unwritable folder is found at once

    @classmethod
    def from_pipeline(cls, bispectra: Sequence[Bispectrum], pipeline: Pipeline) -> "Estimator":
        """The pure Monte Carlo route, for someone who can only supply filtered simulations.

        `pipeline(i)` returns, as a_lm, the filtered Gaussian simulation i (signal plus noise), and
        for each shape the filtered `non_gaussian_part` of the same sky at unit amplitude, without noise.
        `estimate` then takes the data's filtered a_lm.
        """
        estimator = cls.__new__(cls)
        estimator._start(bispectra, PipelineSampler(tuple(bispectra), pipeline), None, 1)
        return estimator

    def _start(
        self,
        bispectra: Sequence[Bispectrum],
        sampler: Callable[[int], Draw],
        filter: Filter | None,
        groups: int,
    ) -> None:
        self.bispectra, self.filter = tuple(bispectra), filter
        self.names = shape_names(bispectra[: len(bispectra) // groups])
        self._sampler, self._optimal = sampler, bool(filter and filter.optimal)
        self._signals, self._foreign = 0, np.zeros((len(bispectra), 0), bool)
        # Without C⁻¹ or a transpose, the probes give the variance as well as the Monte Carlo error.
        self.averages = Averages(depth=8 if filter and (filter.optimal or filter.transpose) else 32)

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
    ) -> "Estimator":
        """Simulate until there are `sims` in all, or until every Monte Carlo error is within `mc_error` σ.

        With `data`, the error includes what the normalisation adds to its amplitudes. `callback` follows
        each simulation. However the run ends, Ctrl-C included, the checkpoint holds all that were added.
        """
        check_goal(sims, mc_error)
        data = data if data is None else self.measure(data)
        if self.most_sims and sims and sims > self.most_sims and mc_error is None:
            message = f"each simulation needs a noise map of its own, so there will be only {self.most_sims}."
            warnings.warn(message, BispectraWarning, stacklevel=2)
        sims = min(sims or self.most_sims, self.most_sims) if self.most_sims else sims

        def needed() -> float:
            """How many simulations the goal should take."""
            if mc_error is None or self.sims < FIRST_FISHER_SIMS:
                return sims or self._scatter / (mc_error or 1) ** 2 + FIRST_FISHER_SIMS
            return min(self.sims * (self.estimate(data).worst_mc_error / mc_error) ** 2, sims or np.inf)

        if self.sims >= needed():
            return self
        indices = range(self.sims, sims) if sims else count(self.sims)
        draws = workers.map(self._sampler, indices) if workers else (self._sampler(i) for i in indices)
        try:
            with (
                closing(draws),
                progress(None, "simulations", initial=self.sims, total=round(needed())) as bar,
            ):
                for draw in draws:
                    self.averages = self.averages.add(draw)
                    if self._checkpoint:
                        self._checkpoint.save_if_due(self.averages)
                    if callback:
                        callback(self)
                    if self.sims >= (total := needed()):
                        break
                    bar.total = int(np.ceil(total))
                    bar.update()
        finally:
            if self._checkpoint:
                self._checkpoint.save(self.averages)
        return self

    def measure(self, data: Any) -> Measurement:
        """Filter a map and take its cubic term, once for any number of calls to `estimate`."""
        if isinstance(data, Measurement):
            return data
        alm = self.filter.apply(data) if self.filter else np.atleast_2d(data)
        values = np.array([cubic(unpadded(b), alm) for b in self.bispectra])
        return Measurement(as_vectors(resize(alm, self.bispectra[0].lmax)), values)

    def _moments(self, shapes: slice) -> Moments:
        if self.sims < FEWEST_SIMS:
            raise InputError(
                f"there are {self.sims} simulations: call run() with {FEWEST_SIMS} or more first."
            )
        value, covariance, response, variance = self.averages.moments(self._optimal)
        own, contamination = np.hsplit(response[shapes], [len(response) + self._signals])
        normalisation = own[:, self._signals :][:, shapes]
        moments = Moments.pick(
            value / 3, covariance / 9, normalisation, variance[shapes, shapes], contamination
        )
        Fisher(moments.variance[0], self.names).covariance  # noqa: B018  (refuses empty or degenerate shapes)
        return moments

    @property
    def fisher(self) -> Fisher:
        """Nᵀ V⁻¹ N, the inverse covariance of the joint fit. With C⁻¹ it is the survey's Fisher matrix."""
        moments = self._moments(slice(len(self.names)))
        n, v = moments.normalisation[0], moments.variance[0]
        return Fisher(n.T @ Fisher(v, self.names).covariance @ n, self.names)

    def estimate(self, data: Any = None, *, subtract_bias: bool = False, group: int = 0) -> Estimate:
        """The amplitudes in `data`, a map or its `measure`. With no data, the errors are a forecast."""
        if not 0 <= group < len(self.bispectra) // len(self.names):
            raise InputError(f"there is no group {group}: count them from 0.")
        shapes = slice(group * len(self.names), (group + 1) * len(self.names))
        moments = self._moments(shapes)
        mean_gradient, scatter = self.averages.linear_term()
        scatter = scatter[shapes, shapes]
        if self.averages.pairs < FEWEST_PAIRS:
            scatter = 3 * moments.variance[0] / self.sims
        if self.sims < FIRST_FISHER_SIMS:
            warnings.warn(
                f"with only {self.sims} simulations, σ and the Monte Carlo error are rough: "
                f"raise `sims|--sims` to {FIRST_FISHER_SIMS} or more.",
                BispectraWarning,
                stacklevel=2,
            )
        cubic_term = linear_term = np.zeros(len(self.names))
        if data is not None:
            data = self.measure(data)
            cubic_term, linear_term = data.cubic[shapes], mean_gradient[shapes] @ data.filtered
        terms = moments, cubic_term, linear_term, scatter, self._foreign[shapes]
        independent, joint = (fit(*terms, jointly=j, subtract_bias=subtract_bias) for j in (False, True))
        correlation = Fisher(moments.variance[0], self.names).correlation
        return Estimate(
            self.names, independent, joint, correlation, independent.sigma_error, self.sims, subtract_bias
        )


def check_goal(sims: int | None, mc_error: float | None) -> None:
    """Refuse a length of run that cannot be had."""
    whole = isinstance(sims, int | np.integer) and sims >= FEWEST_SIMS
    if not whole and (sims is not None or mc_error is None):
        raise InputError(
            f"sims is {sims}: ask for {FEWEST_SIMS} or more simulations, or for a Monte Carlo error."
        )
    if mc_error is not None and not 0 < mc_error < np.inf:
        raise InputError(f"the Monte Carlo error is {mc_error}: give a share of σ above 0, such as 0.1.")


def checked_noise_sims(source: Any, observation: Observation) -> Maps:
    """Simulations of the noise, each read once now, so that a bad one does not end a long run."""
    maps = source if isinstance(source, Maps) else Maps(source, observation, noise=True)
    if len(maps.signatures) < FEWEST_SIMS:
        raise InputError(
            f"`noise_sims|--noise-sims` has {len(maps)} of the {FEWEST_SIMS} maps that it needs at least: "
            "give more, or give one as `noise_map|--noise-map`."
        )
    return maps
