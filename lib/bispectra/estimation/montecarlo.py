"""One iteration of the Monte Carlo (Section VII B, Appendix B).

The estimator needs three averages over Gaussian maps d. With x = F d the filtered map, they are the linear
term ⟨∇T[x]⟩, the normalisation N and the variance V. `Sampler.__call__` makes one map and takes ∇T[x]. Then
`optimal_route` or `suboptimal_route` gives the vectors whose covariances are N and V. `averages` sums them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.alm import inverse, private_seed, resize, scale
from ..core.bispectrum import Bispectrum, check_cosmologies, common_layout
from ..core.errors import InputError
from ..filters.linear import Filter, filtered_covariance, stand_ins
from ..kernels.cubic_form import cubic, cubic_gradient, cubic_gradients
from ..observation.model import Observation
from ..theory.triangles import cancellation, whitening
from .averages import Draw, as_vectors
from .control import Control
from .maps import Maps
from .shape_records import last_multipole, shape_records

FIRST_FISHER_SIMS = 12
"""So many simulations at the start all go towards N and V."""

_FEW_FISHER_SIMS = 4
"""The number in place of the above where the control steadies N, and with shortcuts."""

_FILTERS_IN_A_PASS = 96
"""Shapes share a pass of ∇T up to so many ℓ-filters, beyond which the pass has no cost left to share."""

Pipeline = Callable[[int], tuple[np.ndarray, Sequence[np.ndarray]]]
"""What `Estimator.from_pipeline` takes."""


@dataclass(frozen=True)
class GaussianMap:
    """One simulated map d = signal + noise, with the parts that it is made of."""

    sky: np.ndarray
    """(field, n): the sky s as a_lm in µK, up to lmax."""
    signal: np.ndarray
    """(Stokes, pixel): the sky through the beam, in µK."""
    noise: np.ndarray
    """(Stokes, pixel): noise that is drawn from the model, in µK."""
    unmasked: np.ndarray
    """(field, n): the a_lm of an isotropic map that resembles d, for the control variate."""


@dataclass(frozen=True)
class Sampler:
    """Makes the `Draw` of each simulation, which depends on the seed and its index alone."""

    bispectra: tuple[Bispectrum, ...]
    """The shapes that are fitted."""
    contaminants: tuple[Bispectrum, ...]
    """Further shapes that the sky might hold, uncut signals included. Each gets a column of N, but no row."""
    filter: Filter
    """The map filter F. The simulations are drawn from its observation."""
    seed: int
    fisher_every: int
    """N and V converge much sooner than the linear term, so one simulation in so many pays for them."""
    control: bool
    """Whether to take ∇T of the unmasked sky too, as a control variate: see `Control`."""
    noise_sims: Maps | None = None
    """The user's maps of noise, which take the place of the model's."""
    draw: Callable[[Observation, int, int], tuple[np.ndarray, np.ndarray]] | None = None
    """A source of skies and noise in place of `gaussian_map`."""
    fisher_filter: Filter | None = None
    """A cheaper C⁻¹ for the gradients, which only has to get N right."""
    shortcuts: bool = False
    """Whether `filter` is a cheaper stand-in for the one that filters the data."""
    plain_control: bool = False
    """Whether the control is that of an earlier checkpoint, which served the linear term alone."""

    def __post_init__(self) -> None:
        observation = self.filter.observation
        expected = observation.lmax, observation.fields
        if (layout := common_layout(self.shapes)) != expected:
            raise InputError(
                f"the shapes have lmax and fields {layout}, the observation {expected}: match them."
            )
        if not isinstance(self.seed, int | np.integer) or self.seed < 0 or self.fisher_every < 1:
            raise InputError(
                f"the seed is {self.seed} and fisher_every is {self.fisher_every}: "
                "give whole numbers, from 0 and from 1."
            )
        records = {f"the shape {b.name}": b.cosmology for b in self.shapes}
        cosmology = observation.cosmology
        check_cosmologies({"the observation": cosmology.parameters if cosmology else None, **records})

    def __call__(self, index: int) -> Draw:
        """Simulation `index`: steps 1 and 2 of the procedure in Section VII B."""
        simulation = self._simulate(index)
        filtered, unmasked = self._filter(simulation, index)
        gradients = self.gradients(self.bispectra, filtered)
        draw = Draw(self.vectors(filtered), self.vectors(gradients))
        if self.control:
            draw = self._with_controls(draw, unmasked, index)
        if not self._goes_towards_fisher(index):
            return draw
        if self.filter.optimal:
            return replace(draw, response=optimal_route(self, simulation, filtered, gradients))
        response, spread = suboptimal_route(self, simulation, gradients)
        return replace(draw, response=response, spread=spread)

    def _with_controls(self, draw: Draw, unmasked: np.ndarray, index: int) -> Draw:
        controls = self.gradients(self.bispectra, unmasked)
        if self.controls_fisher and self._goes_towards_fisher(index):
            expected = self._control_fisher
            excess = self.control_variate.fisher_sample(controls) - expected
            size = np.diagonal(expected)[:, None]
            draw = replace(draw, excess=np.divide(excess, size, np.zeros_like(excess), where=size > 0))
        for control in controls:
            control[:] = self.control_variate.confined(control)
        return replace(draw, controls=self.vectors(controls), unmasked=self.vectors(unmasked))

    def _simulate(self, index: int) -> GaussianMap:
        observation = self.filter.observation
        if self._control_has_noise:
            sky, noise, even_noise = gaussian_map_and_twin(observation, self.seed, index)
        else:
            sky, noise = (self.draw or gaussian_map)(observation, self.seed, index)
            even_noise = np.zeros(())
        signal = observation.observe(sky)
        if self.shortcuts:  # as in `vectors`
            signal = signal.astype(np.float32)
            noise = noise.astype(np.float32)
        sky = resize(sky[: len(observation.fields)], observation.lmax)
        return GaussianMap(sky, signal, noise, unmasked=sky + even_noise)

    def _filter(self, simulation: GaussianMap, index: int) -> tuple[np.ndarray, np.ndarray]:
        noise = simulation.noise if self.noise_sims is None else self.noise_sims[index]
        filtered = self.filter.apply(simulation.signal + noise)
        return filtered, self.control_variate.filtered(simulation.unmasked)

    def filtered_maps(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The `Draw.filtered` and `Draw.unmasked` of simulation `index`, without the cost of the rest."""
        filtered, unmasked = self._filter(self._simulate(index), index)
        return self.vectors(filtered), self.vectors(unmasked)

    def _goes_towards_fisher(self, index: int) -> bool:
        first = _FEW_FISHER_SIMS if self.shortcuts or self.controls_fisher else FIRST_FISHER_SIMS
        return index < first or index % self.fisher_every == 0

    @property
    def shapes(self) -> tuple[Bispectrum, ...]:
        """The shapes of the columns of N: `bispectra`, and then `contaminants`."""
        return self.bispectra + self.contaminants

    @property
    def _control_has_noise(self) -> bool:
        """Only noise that is drawn from the model has an even twin."""
        is_wanted = self.shortcuts or not self.plain_control
        return self.control and is_wanted and self.noise_sims is None and self.draw is None

    @property
    def controls_fisher(self) -> bool:
        """Whether the control steadies N too. It resembles only the samples of `optimal_route`."""
        return self._control_has_noise and self.filter.optimal and not self.plain_control

    def with_stand_ins(self) -> "Sampler":
        """This sampler on its map filter's stand-ins, if it offers any and the maps are `gaussian_map`'s."""
        if self.noise_sims is None and self.draw is None and (offer := stand_ins(self.filter)):
            shortcuts = offer.simulation is not self.filter
            return replace(self, filter=offer.simulation, fisher_filter=offer.fisher, shortcuts=shortcuts)
        return self

    @cached_property
    def control_variate(self) -> Control:
        """How the control is made from the unmasked sky."""
        observation = self.filter.observation
        return Control(observation, confine=not (self.plain_control and observation.grid.whole))

    @cached_property
    def _control_fisher(self) -> np.ndarray:
        return self.control_variate.fisher(self.bispectra)

    @cached_property
    def precisions(self) -> dict[Bispectrum, type]:
        """Single precision is ample beside the Monte Carlo's scatter, unless a shape's terms cancel."""
        matrix = whitening(self.shapes, self.filter.observation.cl(), 1)
        return {b: np.complex64 if cancellation(b, matrix) < 2e5 else np.complex128 for b in self.shapes}

    def gradients(self, bispectra: Sequence[Bispectrum], alm: np.ndarray) -> np.ndarray:
        """∇T[alm] of each of `bispectra`, as (shape, field, n), for filtered `alm` (field, n)."""
        found: dict[Bispectrum, np.ndarray] = {}
        for together in self._passes(bispectra):
            cut = [unpadded(b) for b in together]
            gradients = cubic_gradients(cut, alm.astype(self.precisions[together[0]]))
            found.update(zip(together, gradients, strict=True))
        return np.array([found[b] for b in bispectra], dtype=complex)

    def _passes(self, bispectra: Sequence[Bispectrum]) -> Iterator[list[Bispectrum]]:
        """The sets of `bispectra` that share one pass of ∇T, as they agree in length and in precision."""
        waiting: dict[tuple[int, type], list[Bispectrum]] = {}
        for b in dict.fromkeys(bispectra):
            together = waiting.setdefault((last_multipole(b), self.precisions[b]), [])
            if together and sum(len(each.filters) for each in (*together, b)) > _FILTERS_IN_A_PASS:
                yield together.copy()
                together.clear()
            together.append(b)
        yield from waiting.values()

    def vectors(self, alm: np.ndarray) -> np.ndarray:
        """`as_vectors` of `alm`. Shortcuts take single precision, which halves the memory of a large map."""
        return as_vectors(alm.astype(np.complex64) if self.shortcuts else alm)

    def settings(self) -> dict[str, Any]:
        """What the draws depend on, for a checkpoint. Draws with and without shortcuts may be mixed."""
        observation = self.filter.observation
        noise: dict[str, Any] = {"source of noise": "model"}
        if self.noise_sims is not None:
            noise = {"source of noise": "simulations", "noise simulations": self.noise_sims.signatures}
        return {
            **observation.settings(),
            **noise,
            **self.filter.settings(),
            "seed": self.seed,
            "fisher_every": self.fisher_every,
            "control": self.control,
            "shapes": shape_records(self.bispectra, self.contaminants, observation.cl()),
        }


def optimal_route(
    sampler: Sampler, simulation: GaussianMap, filtered: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One sample of the Fisher matrix, which is both N and V if the map filter is C⁻¹ (Section VII B).

    The paper's F_αβ, for x = C⁻¹ d, is::

        N_ab = V_ab = Cov( C⁻¹ ∇T_a[x], ∇T_b[x] ) / 3

    Parameters
    ----------
    sampler : Sampler
        The shapes and the map filter.
    simulation : GaussianMap
        The map d.
    filtered : complex array (field, n)
        x.
    gradients : complex array (shape, field, n)
        ∇T[x] of the fitted shapes.

    Returns
    -------
    filtered_gradients : (shape, component) array
        C⁻¹ ∇T_a[x], for each fitted shape a.
    gradients : (column, component) array
        ∇T_b[x], for each of `Sampler.shapes`.

    Notes
    -----
    The formula needs maps whose covariance is the C of the filter. With the user's `noise_sims` it is not,
    so the same sky is filtered again with the model's noise. That gives N, and V comes from the probes.
    """
    if sampler.noise_sims is not None:
        filtered = sampler.filter.apply(simulation.signal + simulation.noise)
        gradients = sampler.gradients(sampler.bispectra, filtered)
    filtered_gradients = _observe_and_filter(sampler.fisher_filter or sampler.filter, gradients)
    gradients = np.array([*gradients, *sampler.gradients(sampler.contaminants, filtered)])
    return sampler.vectors(filtered_gradients), sampler.vectors(gradients)


def suboptimal_route(
    sampler: Sampler, simulation: GaussianMap, gradients: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray | None]:
    """One sample each of N and V, for a map filter F that is not C⁻¹ (Appendix B).

    For the sky s without noise, its spectrum S, and the whole map d::

        N_ab = Cov( ∇T_a[F s], F ∇T_b[S⁻¹ s] ) / 3
        V_ab = Cov( ∇T_a[F d], F C Fᵀ ∇T_b[F d] ) / 3

    The paper prints V as the estimator's variance. It is that of the numerator: the estimator's is V / N².

    Parameters
    ----------
    sampler : Sampler
        The shapes and the map filter.
    simulation : GaussianMap
        The sky s and the map d.
    gradients : complex array (shape, field, n)
        ∇T[F d] of the fitted shapes.

    Returns
    -------
    response : pair of arrays, (shape, component) and (column, component)
        The two sides of the covariance in N.
    spread : (shape, component) array, or None
        F C Fᵀ ∇T[F d]. It is None if Fᵀ is not known, or if C is not because the noise is the user's
        `noise_sims`. V then comes from the probes: see `Averages.numerator_variance`.
    """
    filter = sampler.filter
    observation = filter.observation
    fields = len(observation.fields)
    inverse_signal = inverse(observation.signal[:fields, :fields, : observation.lmax + 1])

    signal_gradients = sampler.gradients(sampler.bispectra, filter.apply(simulation.signal))
    # A third of this is the non-Gaussian part that gives the sky each bispectrum (Section IX).
    perturbations = sampler.gradients(sampler.shapes, scale(inverse_signal, simulation.sky))
    filtered_perturbations = _observe_and_filter(filter, perturbations)
    response = sampler.vectors(signal_gradients), sampler.vectors(filtered_perturbations)

    if filter.transpose is None or sampler.noise_sims is not None:
        return response, None
    return response, as_vectors(np.array([filtered_covariance(filter, gradient) for gradient in gradients]))


def _observe_and_filter(filter: Filter, skies: np.ndarray) -> np.ndarray:
    """The paper's C⁻¹ a or F a, for each a_lm in `skies`. They become maps first, as a filter needs."""
    return np.array([filter.apply(filter.observation.observe(alm)) for alm in skies])


def gaussian_map(observation: Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulation `index` of the stream `seed` for an `observation`: its sky's a_lm and noise maps, in µK."""
    sky_seed, noise_seed = private_seed("simulation", seed, index).spawn(2)
    return observation.sky(sky_seed), observation.noise(noise_seed)


def gaussian_map_and_twin(o: Observation, seed: int, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`gaussian_map` for the observation `o`, this `seed` and this `index`, and the twin of its noise.

    The twin is what the same random numbers would give if the noise were even and there were no mask. It is
    returned as a_lm (field, n) with the beam divided out, so that it can be added to the sky.
    """
    sky_seed, noise_seed = private_seed("simulation", seed, index).spawn(2)
    noise, unit_noise = o.noise_and_source(noise_seed)
    twin = scale(np.sqrt(o.noise_power)[:, None] / np.abs(o.window).clip(1e-30), unit_noise.alm(o.lmax))
    return o.sky(sky_seed), noise, resize(twin[: len(o.fields)], o.lmax)


def unpadded(b: Bispectrum) -> Bispectrum:
    """`b` without the last multipoles, where all its ℓ-filters vanish. Its T and ∇T then cost less."""
    end = last_multipole(b)
    return b if end == b.lmax else replace(b, filters=b.filters[..., : end + 1])


@dataclass(frozen=True)
class PipelineSampler:
    """Makes each `Draw` from a pipeline that can only supply filtered simulations (end of Appendix B).

    For each of the `bispectra`, the `pipeline` gives the filtered non-Gaussian part: F ∇T[S⁻¹ s] / 3, or its
    one-leg form. N then has the same mean as in `suboptimal_route`, though each sample takes ∇T of the map
    with its noise.
    """

    bispectra: tuple[Bispectrum, ...]
    pipeline: Pipeline

    def __call__(self, index: int) -> Draw:
        """Simulation `index`."""
        filtered, non_gaussian_parts = self.pipeline(index)
        if len(non_gaussian_parts) != len(self.bispectra):
            raise InputError(
                f"the pipeline gave {len(non_gaussian_parts)} non-Gaussian parts: give one for each shape."
            )
        lmax = common_layout(self.bispectra)[0]
        filtered = resize(np.atleast_2d(filtered), lmax).astype(complex)
        gradients = as_vectors(np.array([cubic_gradient(b, filtered) for b in self.bispectra]))
        parts = np.array([resize(np.atleast_2d(alm), lmax) for alm in non_gaussian_parts], complex)
        return Draw(as_vectors(filtered), gradients, response=(gradients, 3 * as_vectors(parts)))


def direct_monte_carlo(
    bispectra: Sequence[Bispectrum], filter: Filter, sims: int, *, seed: int = 0
) -> np.ndarray:
    """The cubic term T[F d] of Gaussian maps d: the slow way to its variance ⟨T²⟩ (Section VII C).

    Parameters
    ----------
    bispectra : sequence of Bispectrum
        The shapes.
    filter : Filter
        The map filter F. The maps are drawn from its observation.
    sims : int
        The number of maps.
    seed : int
        The same seed gives the maps of an `Estimator` without shortcuts.

    Returns
    -------
    (simulation, shape) array
    """
    values = np.empty((sims, len(bispectra)))
    for index in range(sims):
        sky, noise = gaussian_map(filter.observation, seed, index)
        filtered = filter.apply(filter.observation.observe(sky) + noise)
        values[index] = [cubic(b, filtered) for b in bispectra]
    return values
