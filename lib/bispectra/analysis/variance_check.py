"""Would f_NL scatter by σ on skies like this one? Two ways in which a wrong model makes it otherwise.

Too much or too little power in the filtered map scales the variance by the product of the ratios on a
triangle's three legs. And noise that is more uneven than its model leaves the linear term wrong, which
shows as an excess in the large scales of ∇T − ⟨∇T⟩.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.alm import power, scale
from ..core.bispectrum import Bispectrum
from ..estimation.averages import as_alm, as_vectors
from ..estimation.estimator import Measurement
from ..kernels.cubic_form import cubic_gradient
from ..observation.model import Observation
from ..theory.triangles import Sample, whitening
from .model_check import NOISE_REMEDIES, PowerCheck, beyond_chance, object_to

_GROSS = 2.0
"""A factor in the variance that is refused. It amounts to a further scatter of 1σ."""
_MILD = 1.25
"""A factor that draws a warning. So does a σ that is too large by this factor."""
PROBES = 8
"""The map is compared with so many simulations."""


class VarianceCheck:
    """Compares the variance that the estimate would have on skies like the map with that of simulations.

    Parameters
    ----------
    observation : Observation
        The model of the maps.
    shapes : mapping of str to Bispectrum
        The fitted shapes, by name.
    simulations : (map, component) array
        Some filtered simulations, as in `Averages.probes`.
    lensing : float or (shape,) array
        The factor that lensing puts on each shape's variance. It too modulates the small scales, and is no
        fault of the model.
    known_gradients : sequence of (shape, component) arrays
        ∇T of the first few of the `simulations`, if the Monte Carlo has just found them.
    """

    def __init__(
        self,
        observation: Observation,
        shapes: Mapping[str, Bispectrum],
        simulations: np.ndarray,
        lensing: np.ndarray | float = 1.0,
        known_gradients: Sequence[np.ndarray] = (),
    ) -> None:
        self.observation = observation
        self.names = list(shapes)
        self.shapes = list(shapes.values())
        self.lensing = lensing

        self.triangles = Sample.draw(whitening(self.shapes, observation.cl(), 1), 5000, seed=0)
        self.shares = np.array([self.triangles.values(b) ** 2 for b in self.shapes])
        """(shape, triangle): each triangle's share of the shape's information."""
        # A narrow bin can miss every triangle of the sample. Its shares stay 0, and its power is not judged.
        totals = self.shares.sum(axis=1, keepdims=True)
        np.divide(self.shares, totals, out=self.shares, where=totals > 0)

        fields = len(observation.fields)
        probes = simulations[:PROBES]
        mean_power = np.mean([power(as_alm(x, fields)) for x in probes], axis=0)
        self.weights = mean_power * (2 * np.arange(observation.lmax + 1) + 1)
        self.edges = 2 ** np.arange(1, max(2, int(np.log2(observation.lmax)) - 1) + 1)
        """The first multipole of each octave. The last one goes on to lmax."""
        gradients = list(known_gradients)
        gradients += [as_vectors(self._gradients(as_alm(x, fields))) for x in probes[len(gradients) :]]
        self.mean_gradient = as_alm(sum(gradients[1:], start=gradients[0]) / len(gradients), fields)
        # Each probe's departure from the mean of the others, scaled as a map's from the mean of all.
        # They are made one at a time, since together they would take gigabytes on a large map.
        factor = np.sqrt((len(probes) + 1) / (len(probes) - 1))
        departures = (factor * (as_alm(gradient, fields) - self.mean_gradient) for gradient in gradients)
        self.simulated = np.array(
            [self._octaves(g, as_alm(x, fields)) for g, x in zip(departures, probes, strict=True)]
        )
        """(probe, shape, octave): `_octaves` of each simulation."""

    def _gradients(self, x: np.ndarray) -> np.ndarray:
        return np.array([cubic_gradient(b, x.astype(np.complex64)) for b in self.shapes])

    def _octaves(self, gradients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(shape, octave): the variance of x · gradients, without what a true bispectrum would add to it.

        A true bispectrum correlates ∇T with the map x, so the part of ∇T that follows x is taken out.
        """
        map_power = power(x)
        sums = []
        for gradient in gradients.astype(complex):
            size = abs(gradient).max() / abs(x).max()
            cross_power = (power(gradient + size * x) - power(gradient - size * x)) / (4 * size)
            following = np.divide(cross_power**2, map_power, np.zeros_like(map_power), where=map_power > 0)
            rest = power(gradient) - following
            sums.append(np.add.reduceat((rest * self.weights).sum(axis=0), self.edges))
        return np.array(sums)

    def verify(self, data: Measurement, filtered: PowerCheck, *, force: bool = False) -> None:
        """Refuse a model that is wrong by 1σ, and warn of less.

        Parameters
        ----------
        data : Measurement
            The filtered map.
        filtered : PowerCheck
            Its power, from `check_filtered_power`.
        force : bool
            Whether to warn in place of refusing.
        """
        ell = np.arange(self.observation.lmax + 1)
        band_of_ell = np.abs(np.log(ell.clip(1)[:, None] / filtered.ell)).argmin(axis=1)
        ratios = (filtered.measured / filtered.expected).clip(1e-30)
        from_power = self._power_factors(ratios, filtered.scatter, band_of_ell)
        # The map is given the model's power, so that the second test does not count the first fault again.
        x = scale(ratios[:, band_of_ell] ** -0.5, as_alm(data.filtered, len(self.observation.fields)))
        from_unevenness = self._unevenness_factors(x)

        totals = from_power * from_unevenness
        worst = int(totals.argmax() if totals.max() > _MILD else totals.argmin())
        if 1 / _MILD**2 < totals[worst] < _MILD:
            return
        if from_unevenness[worst] > max(from_power[worst], 1 / from_power[worst]):
            cause = (
                "the map's small scales vary across the sky more than the model's, so mask the foregrounds, "
                "or give a map of depth (`noise_variance|--hits`), or"
            )
        else:
            amount = "much" if totals[worst] > 1 else "little"
            cause = f"the filtered map has too {amount} power, so check the beam and the noise level, or"
        object_to(
            f"on skies like this map, {self.names[worst]} would scatter by about "
            f"{np.sqrt(totals[worst]):.2g} times its σ: {cause} {NOISE_REMEDIES}",
            gross=totals[worst] > _GROSS,
            force=force,
        )

    def _power_factors(self, ratios: np.ndarray, scatter: np.ndarray, band_of_ell: np.ndarray) -> np.ndarray:
        """(shape,): the factor on the variance from the `ratios` of power (field, band), if beyond chance."""
        fields, bands = ratios.shape
        legs = (band_of_ell + bands * np.arange(fields)[:, None]).ravel()[self.triangles.rows]
        factors = np.where(self.shares.any(axis=1), self.shares @ ratios.ravel()[legs].prod(axis=1), 1)
        leverage = np.array([np.bincount(legs.ravel(), s.repeat(3), ratios.size) for s in self.shares])
        by_chance = np.linalg.norm(leverage * scatter.ravel(), axis=1)
        # The cube root of a product of three ratios is like one ratio.
        return np.where(beyond_chance(np.cbrt(factors), by_chance / 3) > 0, factors, 1)

    def _unevenness_factors(self, x: np.ndarray) -> np.ndarray:
        """(shape,): the factor on the variance from an excess in ∇T[x] − ⟨∇T⟩, beyond that of lensing."""
        found = self._octaves(self._gradients(x) - self.mean_gradient, x)
        expected = self.simulated.mean(axis=0) + 1e-300
        ell = np.arange(self.observation.lmax + 1)
        modes = np.add.reduceat(2 * ell, self.edges) * self.observation.fsky.min()
        spread = np.maximum(np.sqrt(2 / modes), (self.simulated / expected).std(axis=0, ddof=1))
        clear = beyond_chance((found / expected).clip(1), spread * np.sqrt(1 + 1 / len(self.simulated))) > 0
        excess = np.where(clear, found - expected, 0)
        # ∇T has three times the variance of the estimate. Its small scales say nothing of the linear term.
        added = 3 * excess[:, :-1].sum(axis=1) / expected.sum(axis=1)
        return ((1 + added) / self.lensing).clip(1)
