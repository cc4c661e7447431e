"""Maps beside the simulations of a model: the one measurement on which a fit of the noise rests.

A mask leaks the CMB's large scales into the faint small ones, so the maps are first whitened: multiplied by
an approximate C⁻¹ of the model so far. The model's own simulations are whitened alike, so whatever the mask
and the approximation do to a statistic, they do to both.
"""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from ..core.alm import private_seed, resize_spectra
from ..filters.conjugate_gradient import ConjugateGradientFilter
from ..observation.model import Observation

MOST_MAPS = 16
"""More maps than this would not improve a fit."""


class Comparison:
    """Some maps, and a model of them.

    Parameters
    ----------
    model
        The observation, with the noise that has been fitted so far.
    maps
        Maps (Stokes, pixel) in µK. The first `MOST_MAPS` are used.
    with_signal
        Whether they hold the sky as well as the noise.
    lmax
        The last multipole that they hold.

    Attributes
    ----------
    count : int
        The number of maps that are used.
    noise, sky : array (field, l)
        The model's spectra in µK² as they stand in a map, up to `lmax`.
    sky_in_maps : array (field, l)
        `sky`, or zeros for maps of noise alone.
    """

    def __init__(self, model: Observation, maps: Sequence[np.ndarray], with_signal: bool, lmax: int) -> None:
        self.model = model
        self.maps = maps
        self.with_signal = with_signal
        self.lmax = lmax
        self.count = min(len(maps), MOST_MAPS)
        mean_white_level = model.variance @ model.grid.area**2 / (4 * np.pi * model.fsky)
        self.noise = mean_white_level[:, None] * model.noise_cl(lmax) / model.noise_power[:, None]
        self.sky = resize_spectra(np.diagonal(model.smoothed_signal).T, lmax)
        self.sky_in_maps = self.sky if with_signal else np.zeros_like(self.sky)
        self._whiten = ConjugateGradientFilter(model).precondition

    def measure(
        self, statistic: Callable[[np.ndarray], np.ndarray], sims: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Take a statistic of the maps and of the model's simulations.

        Parameters
        ----------
        statistic
            A function of whitened a_lm (field, n). These are proportional to a map's a_lm over
            `sky` + `noise`.
        sims
            The number of simulations. They have the same seeds in every call.

        Returns
        -------
        measured : array
            The statistic's mean over the maps.
        simulated : list of arrays
            Its value in each simulation.
        """
        model = self.model
        rng = np.random.default_rng(private_seed("noise fit"))

        def of_map(values: np.ndarray) -> np.ndarray:
            whitened = np.sqrt(model.variance) * self._whiten(model.clean(values))
            return statistic(model.grid.adjoint(whitened, self.lmax))

        def simulation() -> np.ndarray:
            sky_seed, noise_seed = rng.spawn(2)
            values = model.noise(noise_seed)
            if self.with_signal:
                values += model.observe(model.sky(sky_seed))
            return values

        measured = sum(map(of_map, islice(self.maps, self.count))) / self.count
        return np.asarray(measured), [of_map(simulation()) for _ in range(sims)]
