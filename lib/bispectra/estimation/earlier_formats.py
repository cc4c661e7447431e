"""How checkpoints of formats 1 to 3 are read, and how their runs go on.

A run that began in format 1 keeps the random streams and the spectra that it began with. Those spectra had
linear lensing at a low accuracy, and no tensor modes. A run that began before format 4 keeps its plainer
control variate. Otherwise the formats differ only in how they are stored.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..core.cache import Arrays
from ..filters.linear import with_observation
from ..observation.model import Observation
from ..theory.camb_settings import ACCURACY
from ..theory.cosmology import Cosmology
from .montecarlo import Sampler
from .running import Mean, most_deviations

SHAPE_TOLERANCE = 0.05
"""How far a shape that is made from today's spectra may lie from the one that a format 1 run began with."""

_MEANS = "projections", "response.products", "variance.products"


def released_cosmology(cosmology: Cosmology) -> Cosmology:
    """What the parameters of `cosmology` meant to the release that wrote format 1."""
    kept = {k: v for k, v in cosmology.parameters.items() if k not in (*ACCURACY, "r", "WantTensors")}
    return Cosmology(**kept, lens_potential_accuracy=1, nonlinear="NonLinear" in kept)


def released_sampler(sampler: Sampler) -> Sampler:
    """`sampler` with the random streams and the spectra of format 1."""
    filter = sampler.filter
    if cosmology := filter.observation.cosmology:
        observation = filter.observation.replace(spectra=released_cosmology(cosmology))
        observation.cosmology = None  # the shapes have been compared with it
        filter = with_observation(filter, observation)
    return replace(sampler, filter=filter, draw=_gaussian_map)


def _gaussian_map(observation: Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    sky_seed, noise_seed = np.random.SeedSequence(seed, spawn_key=[index]).spawn(2)
    return observation.sky(sky_seed), observation.noise(noise_seed)


def first_format(header: dict[str, Any]) -> int:
    """The format in which the run with this `header` began."""
    if header["version"] == 1 or header.get("released"):
        return 1
    return int(header.get("first_format", header["version"]))


def upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The `header` and the `arrays` of a state file of any format, as today's format would hold them."""
    if header["version"] == 1:
        header, arrays = _from_format_1(header, arrays)
    if header["version"] <= 2:
        header, arrays = _from_format_2(header, arrays)
    if header["version"] <= 3:  # the control did not steady N
        no_excess = {f"excess.{name}": np.asarray(value) for name, value in vars(Mean()).items()}
        arrays = arrays | no_excess | {"mean_excess": np.zeros(())}
    return header, arrays


def _from_format_1(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Its samples had equal weights, its noise was the model's, and its errors of N and V are independent."""
    added = {f"{mean}.shortfall": np.zeros(()) for mean in _MEANS}
    if count := arrays["variance.products.count"]:
        totals = arrays["response.products.total"], arrays["variance.products.total"]
        added["cross"] = np.outer(*totals) / count
    return header | {"settings": header["settings"] | {"source of noise": "model"}}, arrays | added


def _from_format_2(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It held each shape as a setting, and each `Mean` with the full table of its entries' products."""
    names = [key.removeprefix("setting shape ") for key in arrays if key.startswith("setting shape ")]
    fitted = len(header["settings"]["list of shapes"])
    shapes = [{"name": name, "lmax": None, "fitted": column < fitted} for column, name in enumerate(names)]
    changed = {"shapes": np.array([arrays[f"setting shape {name}"] for name in names])}

    changed |= _deviations(arrays, ["projections"], arrays["projections.outer"])
    products = arrays["response.products.outer"]
    if arrays["variance.products.count"]:  # the errors of N and V largely cancel, so they go together
        cross = arrays["cross"]
        products = np.block([[products, cross], [cross.T, arrays["variance.products.outer"]]])
        changed |= _deviations(arrays, ["response.products", "variance.products"], products)
    else:
        changed |= _deviations(arrays, ["response.products"], products)
        changed["variance.products.outer"] = np.zeros(0)
    return header | {"shapes": shapes}, arrays | changed


def _deviations(arrays: Arrays, means: list[str], products: np.ndarray) -> Arrays:
    """`Mean.outer` for each of `means`, given the sum of the outer `products` of their joined samples."""
    count = int(arrays[f"{means[0]}.count"])
    if count < 2:
        return {f"{mean}.outer": np.zeros(0) for mean in means}
    totals = [arrays[f"{mean}.total"] for mean in means]
    total = np.concatenate([each.ravel() for each in totals])
    sizes = np.sqrt(np.diagonal(products)) + 1e-150
    scatter = products - np.outer(total, total / (count - arrays[f"{means[0]}.shortfall"]))
    scatter /= sizes
    scatter /= sizes[:, None]

    # The scatter has a low rank, at which Cholesky's method with pivots stops: scatter = factorᵀ factor.
    triangle, pivots, rank, _ = dpstrf(scatter.T, tol=1e-13, overwrite_a=True)
    factor = np.zeros((rank, len(total)))
    factor[:, pivots - 1] = np.triu(triangle[:rank])
    if rank > (most := most_deviations(len(totals[0]))):  # random mixtures have the same scatter on average
        factor = np.random.default_rng(0).choice([-1, 1], (most, rank)) @ factor / np.sqrt(most)

    parts = np.hsplit(factor * sizes, [totals[0].size])
    return {
        f"{mean}.outer": part.reshape(len(part), *each.shape)
        for mean, part, each in zip(means, parts, totals, strict=False)
    }
