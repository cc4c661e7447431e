"""The simulations for the estimator's linear term, normalisation and variance (Section VII, Appendix B)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.alm import alm_lmax, inverse, private_seed, resize, scale
from ..core.bispectrum import Bispectrum, check_cosmologies, common_layout, shape_names
from ..core.errors import InputError
from ..filters.linear import Filter, filtered_covariance, stand_ins
from ..kernels.cubic_form import cubic, cubic_gradient
from ..observation.model import Observation
from ..theory.triangles import Sample, cancellation, whitening
from .averages import Draw, as_vectors
from .maps import Maps

FIRST_FISHER_SIMS = 12
"""So many simulations at the start all go towards σ."""

_FEW_FISHER_SIMS = 4
"""With shortcuts, the number in place of the above."""

Pipeline = Callable[[int], tuple[np.ndarray, Sequence[np.ndarray]]]


def gaussian_map(observation: Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulation `index`: its sky as a_lm, and its noise as maps."""
    sky, noise = private_seed("simulation", seed, index).spawn(2)
    return observation.sky(sky), observation.noise(noise)


def gaussian_map_and_twin(o: Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`gaussian_map`, and as a_lm of the sky what its noise would be if it were even and unmasked."""
    sky, second = private_seed("simulation", seed, index).spawn(2)
    noise, unit = o.noise_and_twin(second)
    exact = min(o.lmax, 2 * o.grid.nside) if o.grid.nside else o.lmax  # as far as the pixels are isotropic
    even = o.grid.adjoint(unit * np.sqrt(o.grid.cell), exact)
    even = scale(np.sqrt(o.noise_power)[:, None] / np.abs(o.window).clip(1e-30), even)
    return o.sky(sky), noise, resize(even[: len(o.fields)], o.lmax)


def unpadded(b: Bispectrum) -> Bispectrum:
    """`b` without the last multipoles, where all its filters vanish."""
    end = np.flatnonzero(b.filters.any(axis=(0, 1))).max(initial=2)
    return b if end == b.lmax else replace(b, filters=b.filters[..., : end + 1])


@dataclass(frozen=True)
class Sampler:
    """Makes the `Draw` of each simulation, which depends on the seed and its index alone.

    Notes
    -----
    With g = ∇T[F d], the optimal filter has F_ab = Cov(g_a, C⁻¹ g_b) / 3 for both normalisation
    and variance. Any other has the normalisation Cov(∇T_a[F s], F ∇T_b[S⁻¹ s]) / 3, with s the signal,
    and the variance Cov(g_a, F C Fᵀ g_b) / 3. These converge much sooner than the linear term ⟨g⟩,
    so after the first few only one simulation in `fisher_every` pays for the further filtering.

    With `noise_sims`, C⁻¹ is that of a model. Its normalisation is still the model's Fisher matrix,
    but the variance must come from the probes.

    With `shortcuts` the filter is a stand-in. Its second solves need only give F, and are fewer, as a
    large map has many modes. The control then holds the noise too.
    """

    bispectra: tuple[Bispectrum, ...]
    contaminants: tuple[Bispectrum, ...]
    filter: Filter
    seed: int
    fisher_every: int
    control: bool
    noise_sims: Maps | None = None
    draw: Callable[[Observation, int, int], tuple[np.ndarray, np.ndarray]] = gaussian_map
    shortcuts: bool = False
    fisher_filter: Filter | None = None

    def __post_init__(self) -> None:
        o = self.filter.observation
        if (layout := common_layout(self.bispectra + self.contaminants)) != (o.lmax, o.fields):
            raise InputError(
                f"the shapes have lmax and fields {layout}, the observation {o.lmax, o.fields}: match them."
            )
        if not isinstance(self.seed, int | np.integer) or self.seed < 0 or self.fisher_every < 1:
            raise InputError(
                f"the seed is {self.seed} and fisher_every is {self.fisher_every}: "
                "give whole numbers, from 0 and from 1."
            )
        records = {f"the shape {b.name}": b.cosmology for b in self.bispectra + self.contaminants}
        check_cosmologies({"the observation": o.cosmology.parameters if o.cosmology else None, **records})

    def with_shortcuts(self) -> "Sampler":
        """This sampler on its filter's stand-in, if it has one, and the noise is that of the model."""
        if self.noise_sims is None and (offer := stand_ins(self.filter)):
            return replace(self, filter=offer.simulation, fisher_filter=offer.fisher, shortcuts=True)
        return self

    @cached_property
    def precisions(self) -> dict[Bispectrum, type]:
        """Single precision is ample beside the Monte Carlo's scatter, unless terms cancel heavily."""
        shapes = self.bispectra + self.contaminants
        matrix = whitening(shapes, self.filter.observation.cl(), 1)
        return {b: np.complex64 if cancellation(b, matrix) < 2e5 else np.complex128 for b in shapes}

    def gradients(self, bispectra: Sequence[Bispectrum], alm: np.ndarray) -> np.ndarray:
        """∇T of each shape, as (shape, field, n)."""
        found = {b: cubic_gradient(unpadded(b), alm.astype(self.precisions[b])) for b in set(bispectra)}
        return np.array([resize(found[b], alm_lmax(alm)) for b in bispectra], dtype=complex)

    def __call__(self, index: int) -> Draw:
        f, o = self.filter, self.filter.observation
        second, first = f, FIRST_FISHER_SIMS
        if self.shortcuts:
            second, first = self.fisher_filter or f, _FEW_FISHER_SIMS
            sky, noise, even = gaussian_map_and_twin(o, self.seed, index)
        else:
            (sky, noise), even = self.draw(o, self.seed, index), np.zeros(())
        signal, sky = o.observe(sky), resize(sky[: len(o.fields)], o.lmax)
        modelled = self.noise_sims is None
        filtered = f.apply(signal + (noise if self.noise_sims is None else self.noise_sims[index]))
        g = self.gradients(self.bispectra, filtered)
        controls = self.gradients(self.bispectra, scale(o.inverse_cl(), sky + even)) if self.control else None
        response = spread = None

        def vectors(alm: np.ndarray) -> np.ndarray:
            return as_vectors(alm.astype(np.complex64) if self.shortcuts else alm)

        if index < first or index % self.fisher_every == 0:
            if f.optimal:
                model = filtered if modelled else f.apply(signal + noise)
                own = g if modelled else self.gradients(self.bispectra, model)
                left = np.array([second.apply(o.observe(row)) for row in own])
                right = np.array([*own, *self.gradients(self.contaminants, model)])
            else:
                weights = inverse(o.signal[: len(sky), : len(sky), : o.lmax + 1])
                left = self.gradients(self.bispectra, f.apply(signal))
                perturbations = self.gradients(self.bispectra + self.contaminants, scale(weights, sky))
                right = np.array([f.apply(o.observe(row)) for row in perturbations])
                if f.transpose and modelled:
                    spread = as_vectors(np.array([filtered_covariance(f, row) for row in g]))
            response = vectors(left), vectors(right)
        controls = controls if controls is None else vectors(controls)
        return Draw(vectors(filtered), vectors(g), controls, response, spread)

    def same_shape(self, others: Sequence[Bispectrum]) -> np.ndarray:
        """(shape, other): whether the other has the shape's name, and would be measured as 1 by it."""
        sample = Sample.draw(whitening(self.bispectra, self.filter.observation.cl(), 1), 2000, seed=0)

        def same(b: Bispectrum, other: Bispectrum) -> bool:
            if not b.name or b.name != other.name:
                return False
            values = sample.values(b)
            return bool(abs(values @ (sample.values(other) - values)) < 0.03 * values @ values)

        return np.array([[same(b, other) for other in others] for b in self.bispectra], bool)

    def settings(self) -> dict[str, Any]:
        """Everything that the draws depend on."""
        o, shapes = self.filter.observation, self.bispectra + self.contaminants
        sample = Sample.draw(whitening(shapes, o.cl(), 1), 200, seed=0)
        noise = {} if self.noise_sims is None else {"noise simulations": self.noise_sims.signatures}
        return {
            **o.settings(),
            "source of noise": "simulations" if noise else "model",
            **noise,
            **self.filter.settings(),
            "seed": int(self.seed),
            "list of shapes": list(shape_names(self.bispectra)),
            "list of contaminants": list(shape_names(self.contaminants)),
            "fisher_every": self.fisher_every,
            "control": self.control,
            **{
                f"shape {name}": sample.values(b) for name, b in zip(shape_names(shapes), shapes, strict=True)
            },
        }


@dataclass(frozen=True)
class PipelineSampler:
    """Draws from a pipeline that can only supply filtered simulations."""

    bispectra: tuple[Bispectrum, ...]
    pipeline: Pipeline

    def __call__(self, index: int) -> Draw:
        filtered, perturbations = self.pipeline(index)
        if len(perturbations) != len(self.bispectra):
            raise InputError(
                f"the pipeline gave {len(perturbations)} non-Gaussian parts: give one for each shape."
            )
        lmax = common_layout(self.bispectra)[0]
        filtered = resize(np.atleast_2d(filtered), lmax).astype(complex)
        g = as_vectors(np.array([cubic_gradient(b, filtered) for b in self.bispectra]))
        vectors = as_vectors(
            np.array([resize(np.atleast_2d(a), lmax) for a in (filtered, *perturbations)], complex)
        )
        return Draw(vectors[0], g, response=(g, 3 * vectors[1:]))


def direct_monte_carlo(
    bispectra: Sequence[Bispectrum], filter: Filter, sims: int, *, seed: int = 0
) -> np.ndarray:
    """T[F d] of Gaussian simulations, as (simulation, shape): the slow way to the cubic term's variance."""
    values = np.empty((sims, len(bispectra)))
    for index in range(sims):
        sky, noise = gaussian_map(filter.observation, seed, index)
        filtered = filter.apply(filter.observation.observe(sky) + noise)
        values[index] = [cubic(b, filtered) for b in bispectra]
    return values
