"""Experiments whose noise is not white, and a test of the error bar on them."""

import warnings
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np

import bispectra as bs

COSMOLOGY = bs.Cosmology.preset("wmap3")


@dataclass
class Experiment:
    """A masked sky in `fields` at `nside`, whose noise is made here, by other means than the library's.

    The `kind` "smoothed" is white noise, deepest at two poles, that went through the beam with the sky.
    "striped" is the same noise unsmoothed, plus drifts along each ring. Each equals the signal near
    l = 1.3 nside.
    """

    kind: str
    fields: str = "T"
    nside: int = 16

    def __post_init__(self) -> None:
        self.grid = bs.Grid.healpix(self.nside)
        self.lmax = 5 * self.nside // 2
        self.fwhm = 4000 / self.nside
        self.beam = bs.gaussian_beam(self.fwhm, self.grid.lmax)

        direction = np.array(hp.pix2vec(self.nside, np.arange(self.grid.npix)))
        self.mask = (np.abs(direction[2]) > 0.2) & (np.random.default_rng(0).random(self.grid.npix) > 0.02)
        self.depth = 0.1 + np.sqrt(1 - (np.array([0, 0.87, 0.49]) @ direction) ** 2)
        self.depth /= self.depth.mean()

        spectra = COSMOLOGY.spectra(self.grid.lmax)
        crossing = 4 * self.nside // 3
        names = ["TT"] if self.fields == "T" else ["TT", "EE", "EE"]
        self.level = np.array([spectra[name][crossing] for name in names])
        if self.kind == "striped":
            self.level *= self.beam[crossing] ** 2 / 2

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """Noise maps (Stokes, pixel) in µK, drawn by `rng`."""
        rms = np.sqrt(np.outer(self.level, self.depth) / self.grid.area)
        white = rms * rng.standard_normal(rms.shape)
        if self.kind == "smoothed":
            alm = np.atleast_2d(hp.map2alm(np.squeeze(white), iter=0))
            return np.atleast_2d(hp.alm2map(np.squeeze([hp.almxfl(a, self.beam) for a in alm]), self.nside))
        steps = rng.standard_normal(rms.shape)
        return white + rms * sum(np.roll(steps, shift, axis=1) for shift in range(9)) / 3

    def observation(self, **noise: Any) -> bs.Observation:
        """The true beam and mask, with the `noise` that these arguments of `Observation` describe."""
        model = {"beam": self.fwhm, "mask": self.mask, "fields": self.fields}
        return bs.Observation(self.nside, COSMOLOGY, self.lmax, **model, **noise)

    def known(self, rng: np.random.Generator, sims: int) -> tuple[bs.Observation, dict[str, Any]]:
        """What the analyst is told, as an observation and the options of `analyze` for `sims` simulations.

        That is the spectrum and depth of smoothed noise, or simulations of stripes, drawn by `rng`.
        """
        if self.kind == "smoothed":
            spectra = np.outer(self.level, self.beam**2)
            return self.observation(noise_cl=spectra, noise_variance=self.depth), {"sims": sims}
        return self.observation(), {"noise_sims": [self.noise(rng) for _ in range(sims)], "sims": sims}

    def sky(self, seed: int, fnl: float = 0) -> np.ndarray:
        """Maps (Stokes, pixel) in µK of the sky with this `seed` and a local `fnl`, without noise."""
        options: dict[str, Any] = {"seed": seed, "beam": self.fwhm, "polarization": self.fields != "T"}
        return bs.simulate_map(self.nside, COSMOLOGY, self.lmax, {"local": fnl}, **options)


def closure(experiment: Experiment, skies: int, sims: int) -> dict[str, float]:
    """Local f_NL's scatter over its stated error, its response, and the share of maps that drew a warning.

    Each of the `skies` of the `experiment` is analysed with f_NL and with −f_NL, from `sims` simulations.
    Half the difference gives the response, and the mean gives the scatter of a Gaussian sky.
    """
    rng = np.random.default_rng(1)
    fnl = 2000 / experiment.nside
    observation, options = experiment.known(rng, sims)
    maps = []
    for seed in range(skies):
        noise = experiment.noise(rng)
        maps += [experiment.sky(seed, sign * fnl) + noise for sign in (1, -1)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = bs.analyze(maps, observation, ["local"], force=True, **options)
    up, down = np.reshape([each.independent.value[0] for each in result.maps.values()], (-1, 2)).T
    response = (up - down) / (2 * fnl)
    fit = result.independent
    return {
        "sigma": fit.sigma[0],
        "scatter": np.std((up + down) / 2, ddof=1) / np.hypot(fit.sigma, fit.mc_error)[0],
        "response": response.mean(),
        "response error": response.std() / np.sqrt(skies),
        "warned": len({str(each.message).split(":")[0] for each in caught}) / len(maps),
    }
