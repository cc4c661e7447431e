"""The noise's spectrum and depth, from maps of noise alone or from the power of a sky map.

A mask leaks the CMB's large scales into the faint small ones, so the maps are first whitened with the
model so far. Their power is then set beside that of the model's own simulations, whitened alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..core.alm import degrees, power, private_seed, resize_spectra, scale
from ..core.progress import progress
from ..filters.conjugate_gradient import ConjugateGradientFilter
from ..observation.model import Observation
from ..observation.noise import groups

MOST_MAPS = 16
"""More maps than this would not improve a fit."""

_SIMS, _DEPTH_SIMS, _ROUNDS, _BANDS = 4, 8, 6, 24
_LOWEST_DEPTH = 0.1
"""The variance is nowhere fitted below this share of its mean."""


@dataclass(frozen=True)
class NoiseFit:
    """The arguments of `Observation.replace` that give it the noise that was found."""

    noise_cl: np.ndarray
    noise_variance: np.ndarray | None
    """The relative depth, unless it is even."""


def fit_noise(observation: Observation, maps: Sequence[np.ndarray], *, signal: bool = False) -> NoiseFit:
    """The noise of `maps`, which hold the observation's sky as well if `signal`.

    An uneven variance of the observation is kept as the relative depth. Otherwise the depth is
    fitted too, on the scales where the maps show it to be uneven.
    """
    o = observation
    depth = given_depth(o)
    area = o.grid.area * (o.weight > 0)
    start = np.mean([power(o.grid.adjoint(area * o.clean(m), o.grid.lmax)) for m in islice(maps, 2)], axis=0)
    bands = _Bands(o.grid.lmax)
    spectra = bands.spread(np.log(bands.mean(start) / o.fsky[:, None] + 1e-100))
    with progress(None, "noise fit", total=_ROUNDS) as bar:
        for turn in range(_ROUNDS):
            fitting = _Round(o.replace(noise_cl=spectra, noise_variance=depth), maps, signal)
            spectra, settled = fitting.spectra(bands)
            if turn == 2 and depth is None:
                depth = fitting.depth()
                settled &= depth is None
            if settled and turn >= 2:
                break
            bar.update()
    return NoiseFit(spectra, depth)


def given_depth(o: Observation) -> np.ndarray | None:
    """The observation's variance, infinite where it is masked, unless it is even or unknown."""
    if o.noise_model == "unknown" or all(
        np.ptp(v[v > 0]) <= 1e-6 * v.max() for v in o.variance * o.grid.area
    ):
        return None
    return np.where(o.weight > 0, o.variance, np.inf)


class _Bands:
    """Bands of l from 2 to `lmax`, narrowest at low l."""

    def __init__(self, lmax: int) -> None:
        self.ell = np.arange(lmax + 1)
        self.edges = np.unique(2 + ((lmax - 1) * (np.arange(_BANDS) / _BANDS) ** 1.5).astype(int))
        self.modes = np.add.reduceat(2 * self.ell + 1, self.edges)
        self.centres = self.mean(self.ell)

    def mean(self, spectra: np.ndarray) -> np.ndarray:
        return np.add.reduceat(spectra * (2 * self.ell + 1), self.edges, axis=-1) / self.modes

    def spread(self, logarithms: np.ndarray) -> np.ndarray:
        """The smooth spectra that have these `logarithms` at the centres."""
        return np.exp(np.apply_along_axis(lambda row: np.interp(self.ell, self.centres, row), -1, logarithms))


class _Round:
    """One comparison of the maps with a model."""

    def __init__(self, model: Observation, maps: Sequence[np.ndarray], signal: bool) -> None:
        self.o = o = model
        self.maps, self.count, self.with_signal = maps, min(len(maps), MOST_MAPS), signal
        self.whiten = ConjugateGradientFilter(o).precondition
        level = (o.variance @ o.grid.area**2 / (4 * np.pi * o.fsky))[:, None]
        self.noise = level * o.noise_cl(o.grid.lmax) / o.noise_power[:, None]
        self.sky = resize_spectra(np.diagonal(o.smoothed_signal).T, o.grid.lmax)

    def statistics(
        self, statistic: Callable[[np.ndarray], np.ndarray], sims: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """A function of the whitened a_lm: its mean over the maps, and its value in each simulation."""
        o, rng = self.o, np.random.default_rng(private_seed("noise fit"))

        def measure(values: np.ndarray) -> np.ndarray:
            return statistic(o.grid.adjoint(np.sqrt(o.variance) * self.whiten(o.clean(values)), o.grid.lmax))

        def simulation() -> np.ndarray:
            sky, noise = rng.spawn(2)
            return o.noise(noise) + (o.observe(o.sky(sky)) if self.with_signal else 0)

        mean = sum(map(measure, islice(self.maps, self.count))) / self.count
        return np.asarray(mean), [measure(simulation()) for _ in range(sims)]

    def spectra(self, bands: _Bands) -> tuple[np.ndarray, bool]:
        """A better N_l, and whether it is close to the last. Where the signal hides it, it is kept level."""
        from scipy.optimize import minimize

        measured, sims = self.statistics(lambda alm: bands.mean(power(alm)), _SIMS)
        excess, sky = np.log(measured / np.mean(sims, axis=0) + 1e-30), self.sky * self.with_signal
        scatter = np.sqrt(2 / (bands.modes * self.o.fsky[:, None]) * (1 / self.count + 1 / _SIMS))

        def change(logarithms: np.ndarray, row: int) -> np.ndarray:
            return np.log(bands.mean((sky[row] + bands.spread(logarithms)) / (sky + self.noise)[row]))

        def cost(logarithms: np.ndarray, row: int) -> float:
            misfit = (change(logarithms, row) - excess[row]) / scatter[row]
            return float(misfit @ misfit / 2 + 2 * np.hypot(np.diff(logarithms), 0.05).sum())

        found, moves = [], []
        for row, start in enumerate(np.log(bands.mean(self.noise))):
            bounds = np.add.outer(start + np.minimum(excess[row], 0), [-12, 0])
            bounds[:, 1] = start + np.maximum(excess[row], 0) + 12
            found.append(minimize(cost, start, args=(row,), method="L-BFGS-B", bounds=bounds).x)
            moves.append(change(found[-1], row))
        useful = bands.centres <= self.o.lmax
        return bands.spread(np.array(found)), bool((np.abs(moves) < 0.02 + scatter)[:, useful].all())

    def depth(self) -> np.ndarray | None:
        """The local variance over its mean, Wiener filtered, from the multipoles that noise dominates."""
        o, total = self.o, self.sky + self.noise
        held = total if self.with_signal else self.noise
        weights = total**2 * self.noise / held**2 * (self.noise > held / 2)
        shares = weights * (2 * np.arange(o.grid.lmax + 1) + 1) / total**2
        rows = groups(o.fields)

        def squares(alm: np.ndarray) -> np.ndarray:
            maps = o.grid.synthesis(scale(np.sqrt(weights), alm)) ** 2
            return np.array([maps[group].sum(axis=0) for group in rows])

        measured, sims = self.statistics(squares, _DEPTH_SIMS)
        depth = np.ones(o.weight.shape)
        for i, group in enumerate(rows):
            if shares[group].any():
                response = (shares * self.noise)[group].sum() / (shares * held)[group].sum()
                used = (o.weight[group] > 0).all(axis=0)
                depth[group] += self._modulation(measured[i], np.array([s[i] for s in sims]), used) / response
        return None if (depth == 1).all() else np.where(o.weight > 0, depth.clip(_LOWEST_DEPTH), np.inf)

    def _modulation(self, measured: np.ndarray, sims: np.ndarray, used: np.ndarray) -> np.ndarray:
        """How `measured` departs from the `sims`, relative to its mean, where that stands above chance."""
        grid, lmax = self.o.grid, self.o.grid.lmax // 2
        edges = 2 ** np.arange(int(np.log2(lmax)) + 1)
        measured, sims = measured / measured[used].mean(), sims / sims[:, used].mean(axis=1, keepdims=True)
        expected, counts = sims.mean(axis=0), 2 * np.arange(lmax + 1) + 1

        def analyse(values: np.ndarray) -> np.ndarray:
            return grid.adjoint((grid.area * used * (values - expected))[None], lmax)

        alm = analyse(measured)
        found, *chances = (np.add.reduceat(power(a)[0] * counts, edges) for a in (alm, *map(analyse, sims)))
        # Shot noise grows with the square of the local variance.
        smooth = 1 + grid.synthesis(alm * (degrees(lmax) < 8))[0]
        share = np.mean(smooth[used] ** 2) / self.count + 1 / len(sims)
        chance = np.sum(chances, axis=0) / (len(sims) - 1) * share
        modes = np.add.reduceat(counts, edges) * used.mean()
        gain = np.where(found > chance * (1 + 4 / 3 * np.sqrt(2 / modes)) ** 3, 1 - chance / found, 0)
        return grid.synthesis(scale(np.append(0, gain.repeat(np.diff(edges, append=lmax + 1))), alm))[0]
