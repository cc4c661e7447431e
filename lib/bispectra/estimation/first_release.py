"""How a checkpoint of format 1 goes on: with the random streams and the spectra that it began with.

Those spectra had linear lensing at a low accuracy, and no tensor modes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.cache import Arrays
from ..filters.linear import with_observation
from ..observation.model import Observation
from ..theory.camb_settings import ACCURACY
from ..theory.cosmology import Cosmology
from .montecarlo import Sampler

SHAPE_TOLERANCE = 0.05
"""How far a shape that is made anew, from today's spectra, may lie from the one that the run began with."""


def released_cosmology(cosmology: Cosmology) -> Cosmology:
    """What the parameters of `cosmology` meant then."""
    kept = {k: v for k, v in cosmology.parameters.items() if k not in (*ACCURACY, "r", "WantTensors")}
    return Cosmology(**kept, lens_potential_accuracy=1, nonlinear="NonLinear" in kept)


def released_sampler(sampler: Sampler) -> Sampler:
    """`sampler` with the streams and the spectra of then."""
    filter = sampler.filter
    if (o := filter.observation).cosmology:
        o = o.replace(spectra=released_cosmology(o.cosmology))
        o.cosmology = None  # the shapes have been compared with it
        filter = with_observation(filter, o)
    return replace(sampler, filter=filter, draw=_gaussian_map)


def _gaussian_map(observation: Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    sky, noise = np.random.SeedSequence(seed, spawn_key=[index]).spawn(2)
    return observation.sky(sky), observation.noise(noise)


def upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The same state in format 2. Its samples had equal weights, and their errors count as independent."""
    means = "projections", "response.products", "variance.products"
    added = {f"{mean}.shortfall": np.zeros(()) for mean in means} | {"cross": np.zeros(())}
    if count := arrays["variance.products.count"]:
        added["cross"] = (
            np.outer(arrays["response.products.total"], arrays["variance.products.total"]) / count
        )
    return header | {"settings": header["settings"] | {"source of noise": "model"}}, arrays | added
