"""The noise model of an analysis: as given, or fitted to simulations, to a noise map or to the sky maps."""

import warnings
from itertools import islice
from typing import Any

import numpy as np

from ..core.errors import BispectraWarning, InputError
from ..estimation.checkpoint import Checkpoint, close
from ..estimation.maps import Maps
from ..files import common_frame
from ..observation.model import Observation
from .model_check import object_to
from .noise_fit import MOST_MAPS, NoiseFit, fit_noise, given_depth

_LARGEST_DEPTH = 30
"""A sky map whose small scales are this much stronger in one place than in most has foregrounds there."""


def noise_source(o: Observation, sims: Any, map: Any, fit: bool) -> str:
    """Say which argument of `analyze` gives the noise, and refuse two that contradict each other.

    Parameters
    ----------
    o
        The observation, which may have noise of its own.
    sims, map, fit
        The arguments `noise_sims`, `noise_map` and `noise_fit`.

    Returns
    -------
    str
        "simulations", "noise map", "fit" or "given".
    """
    options = {
        "simulations": ("`noise_sims|--noise-sims`", sims is not None),
        "noise map": ("`noise_map|--noise-map`", map is not None),
        "fit": ("`noise_fit|--noise-fit`", fit),
        "given": ("`noise_cl|--noise-cl`", o.noise_model == "coloured" and sims is None),
    }
    given = {source: option for source, (option, is_given) in options.items() if is_given}
    if len(given) > 1:
        raise InputError(f"{' and '.join(given.values())} each give the noise: choose one.")
    return next(iter(given), "given")


def check_noise_maps(o: Observation, noise: Maps, skies: Maps, *, force: bool) -> None:
    """Refuse maps of noise that are in another frame or unit than the sky maps, or that are those maps.

    Parameters
    ----------
    o
        The observation.
    noise, skies
        The maps of noise alone, and the maps that are analysed.
    force
        Only warn if their sizes are far apart.
    """
    common_frame([*skies.paths, *noise.paths])
    noise.check_free_of(skies)
    ratio = (o.clean(noise[0]).std(axis=1) / o.clean(skies[0]).std(axis=1).clip(1e-30))[0]
    if not 1e-3 < ratio < 3:  # a deep survey's noise can be so faint, but hardly thirty times fainter
        object_to(
            f"the rms of {noise.names[0]} is {ratio:.2g} times the map's: "
            "check the unit of each (`MapFiles(unit=)|--unit and --noise-unit`)",
            gross=not 3e-5 < ratio < 3,
            force=force,
        )


class FittedNoise:
    """The noise that some maps show. A checkpoint keeps it, as another machine's rounding would move it.

    Parameters
    ----------
    o
        The observation, whose uneven variance is kept as the depth if it has one.
    maps
        The maps to fit.
    signal
        Whether they hold the sky as well as the noise.
    checkpoint
        If it has a fit to the same maps, that is used in place of a new one.

    Attributes
    ----------
    fit : NoiseFit
        The spectrum and the depth.
    observation : Observation
        `o` with that noise.
    """

    def __init__(self, o: Observation, maps: Maps, *, signal: bool, checkpoint: Checkpoint | None) -> None:
        self.signal = signal
        self.depth = given_depth(o)
        if o.noise_model == "white" and self.depth is None:
            message = "the noise is fitted, so the even level that was given plays no part: leave it out."
            warnings.warn(message, BispectraWarning, stacklevel=3)
        self.source = np.array([np.std(o.clean(values), axis=1) for values in islice(maps, MOST_MAPS)])
        self.checkpoint = checkpoint
        self.fit = self._load() or fit_noise(o, maps, signal=signal, alm_lmax=maps.alm_lmax)
        self.observation = o.replace(noise_cl=self.fit.noise_cl, noise_variance=self.fit.noise_variance)

    def _load(self) -> NoiseFit | None:
        arrays = self.checkpoint.read_noise_fit() if self.checkpoint else None
        if arrays and close(arrays["source"], self.source):
            return NoiseFit(arrays["noise_cl"], arrays.get("depth") if self.depth is None else self.depth)
        return None

    def save(self) -> None:
        """Keep the fit in the checkpoint, if there is one."""
        arrays = {"source": self.source, "noise_cl": self.fit.noise_cl}
        if self.depth is None and self.fit.noise_variance is not None:
            arrays["depth"] = self.fit.noise_variance
        if self.checkpoint:
            self.checkpoint.keep_noise_fit(arrays)

    def verify(self, *, force: bool) -> None:
        """A fit to a sky map takes any excess for noise. Refuse one that plainly is not, unless `force`."""
        o = self.observation
        if not self.signal or "T" not in o.fields:
            return
        excess = np.median(self.fit.noise_cl[0, 2:11] / o.smoothed_signal[0, 0, 2:11].clip(1e-300))
        depth = np.ones(1)
        if self.depth is None and self.fit.noise_variance is not None:
            depth = self.fit.noise_variance[0][o.weight[0] > 0]
        if excess > 2:
            fault = f"is {excess:.3g} times the CMB on the largest scales"
        elif depth.max() > _LARGEST_DEPTH * np.median(depth):
            fault = "has bright spots"
        else:
            return
        remedy = "check its unit, and that `mask|--mask` covers the Galaxy"
        object_to(f"the noise that fits the map {fault}: {remedy}", gross=True, force=force)
