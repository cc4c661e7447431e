"""Would f_NL scatter by σ on skies like this one? Two ways in which a wrong model makes it otherwise.

Too much or too little power in the filtered map scales the variance by the product of the ratios on a
triangle's three legs. And noise that is more uneven than its model leaves the linear term wrong, which
shows as an excess in the large scales of ∇T − ⟨∇T⟩.
"""

import numpy as np

from ..core.alm import power, scale
from ..estimation.averages import as_alm
from ..estimation.estimator import Estimator, Measurement
from ..kernels.cubic_form import cubic_gradient
from ..theory.triangles import Sample, whitening
from .model_check import NOISE_REMEDIES, PowerCheck, beyond_chance, object_to

_GROSS, _MILD = 2.0, 1.25
"""Factors in the variance, of which 2 is a further scatter of 1σ. Too large a σ only draws a warning."""
_PROBES = 8


class VarianceCheck:
    """For the shapes of an estimator that has run, beside its latest simulations.

    Lensing modulates the small scales too. `lensing` is the factor that it puts on each shape's variance.
    """

    def __init__(self, estimator: Estimator, lensing: np.ndarray | float = 1.0) -> None:
        self.lensing = lensing
        assert estimator.filter is not None
        self.o = o = estimator.filter.observation
        self.names, self.shapes = estimator.names, estimator.bispectra[: len(estimator.names)]
        self.sample = Sample.draw(whitening(self.shapes, o.cl(), 1), 5000, seed=0)
        self.shares = np.array([self.sample.values(b) ** 2 for b in self.shapes])
        # A narrow bin can miss every triangle of the sample. Its shares stay 0, and its power is not judged.
        totals = self.shares.sum(axis=1, keepdims=True)
        np.divide(self.shares, totals, out=self.shares, where=totals > 0)
        probes = as_alm(estimator.averages.probes[:_PROBES], len(o.fields))
        self.weights = np.mean([power(x) for x in probes], axis=0) * (2 * np.arange(o.lmax + 1) + 1)
        self.edges = 2 ** np.arange(1, max(2, int(np.log2(o.lmax)) - 1) + 1)
        gradients = np.array([self._gradients(x) for x in probes])
        self.mean, count = gradients.mean(axis=0), len(probes)
        # Each probe's departure from the mean of the others, scaled as a map's from the mean of all.
        departures = (gradients - self.mean) * np.sqrt((count + 1) / (count - 1))
        self.sims = np.array([self._octaves(g, x) for g, x in zip(departures, probes, strict=True)])

    def _gradients(self, x: np.ndarray) -> np.ndarray:
        return np.array([cubic_gradient(b, x.astype(np.complex64)) for b in self.shapes])

    def _octaves(self, gradients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(shape, octave): the variance of x · gradients, without what a true bispectrum would add to it."""
        sums = []
        for g in gradients.astype(complex):
            own, across = (
                power(x),
                (power(g + x * (size := abs(g).max() / abs(x).max())) - power(g - x * size)),
            )
            rest = power(g) - np.divide((across / (4 * size)) ** 2, own, np.zeros_like(own), where=own > 0)
            sums.append(np.add.reduceat((rest * self.weights).sum(axis=0), self.edges))
        return np.array(sums)

    def verify(self, data: Measurement, filtered: PowerCheck, *, force: bool = False) -> None:
        """Refuse a model that is wrong by 1σ, unless `force`, and warn of less. `filtered` is that map's."""
        o, ell = self.o, np.arange(self.o.lmax + 1)
        band = np.abs(np.log(ell.clip(1)[:, None] / filtered.ell)).argmin(axis=1)
        ratios = (filtered.measured / filtered.expected).clip(1e-30)
        legs = (band + len(filtered.ell) * np.arange(len(o.fields))[:, None]).ravel()[self.sample.rows]
        factors = np.where(self.shares.any(axis=1), self.shares @ ratios.ravel()[legs].prod(axis=1), 1)
        leverage = np.array([np.bincount(legs.ravel(), s.repeat(3), ratios.size) for s in self.shares])
        scatter = np.linalg.norm(leverage * filtered.scatter.ravel(), axis=1)
        # The cube root of a product of three ratios is like one ratio.
        factors = np.where(beyond_chance(np.cbrt(factors), scatter / 3) > 0, factors, 1)

        x = scale(ratios[:, band] ** -0.5, as_alm(data.filtered, len(o.fields)))
        found, expected = self._octaves(self._gradients(x) - self.mean, x), self.sims.mean(axis=0) + 1e-300
        modes = np.add.reduceat(2 * ell, self.edges) * o.fsky.min()
        spread = np.maximum(np.sqrt(2 / modes), (self.sims / expected).std(axis=0, ddof=1))
        clear = beyond_chance((found / expected).clip(1), spread * np.sqrt(1 + 1 / len(self.sims))) > 0
        # ∇T has three times the variance of the estimate. Its small scales say nothing of the linear term.
        added = 3 * ((found - expected) * clear)[:, :-1].sum(axis=1) / expected.sum(axis=1)
        added = ((1 + added) / self.lensing - 1).clip(0)

        totals = factors * (1 + added)
        worst = int(totals.argmax() if totals.max() > _MILD else totals.argmin())
        if not 1 / _MILD**2 < totals[worst] < _MILD:
            cause = (
                "the map's small scales vary across the sky more than the model's, so mask the foregrounds, "
                "or give a map of depth (`noise_variance|--hits`), or"
                if 1 + added[worst] > max(factors[worst], 1 / factors[worst])
                else f"the filtered map has too {'much' if totals[worst] > 1 else 'little'} power, "
                "so check the beam and the noise level, or"
            )
            object_to(
                f"on skies like this map, {self.names[worst]} would scatter by about "
                f"{np.sqrt(totals[worst]):.2g} times its σ: {cause} {NOISE_REMEDIES}",
                gross=totals[worst] > _GROSS,
                force=force,
            )
