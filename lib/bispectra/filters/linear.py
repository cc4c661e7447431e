"""What the estimator asks of a map filter, and the map filters that need no solver (Appendix B).

A map filter F turns a map d into the a_lm that go into the estimator. The best one weights the map by the
inverse of its covariance, F = b Yᵀ C⁻¹, but any linear F gives an unbiased estimate.

No code asks for a map filter's class. Every filter has the members of `Filter`. It may also have the methods
``stand_ins`` and ``with_observation``, which callers reach through the functions `stand_ins` and
`with_observation` below. These supply a default for a filter that lacks the method.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..core.alm import alm_size, power, resize, scale
from ..core.errors import InputError
from ..observation.model import Observation


class Filter(Protocol):
    """A map filter: a linear function F from pixels to a_lm, which stands where the estimator has C⁻¹.

    Any object with these five members will do, and it need not inherit from this class. `LinearFilter`
    makes one from a plain function.
    """

    @property
    def observation(self) -> Observation:
        """The model of the maps that this filter takes. Simulations are drawn from it."""

    @property
    def optimal(self) -> bool:
        """Whether F = b Yᵀ C⁻¹, so that the estimator's normalisation is also its variance."""

    @property
    def transpose(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Fᵀ, from a_lm (field, n) to maps (Stokes, pixel), or None if it is not known.

        With it, the variance of a suboptimal estimator converges in fewer simulations.
        """

    def apply(self, maps: np.ndarray) -> np.ndarray:
        """Filter one map.

        Parameters
        ----------
        maps : array (Stokes, pixel)
            The map d in µK. It must be left unchanged.

        Returns
        -------
        complex array (field, n)
            F d up to the observation's lmax. For an optimal filter its unit is 1/µK.
        """

    def settings(self) -> dict[str, Any]:
        """Names and values that tell this filter from others for the same observation.

        A checkpoint stores them, and refuses to resume if one has changed.
        """


@dataclass(frozen=True)
class StandIns:
    """Cheaper map filters that the Monte Carlo may use in place of an optimal one.

    The data are always filtered in full. A simulation only has to have the right statistics, so it can be
    solved less exactly, and even on a coarser grid. Both stand-ins have the same `observation`, which may
    differ from that of the full filter: draw the simulations from it.
    """

    simulation: Filter
    """Filters a simulated map, so that F d has the statistics of the full filter's. It may be that filter."""
    fisher: Filter
    """Filters a gradient ∇T. It is accurate only in the products ∇T · C⁻¹ ∇T of the Fisher matrix."""


def stand_ins(filter: Filter) -> StandIns | None:
    """The stand-ins that a map filter offers for simulations.

    Parameters
    ----------
    filter
        Any map filter. It makes an offer by having a method ``stand_ins()``.

    Returns
    -------
    StandIns or None
        None if there is no offer, and simulations must go through `filter` itself.
    """
    offer = getattr(filter, "stand_ins", None)
    return None if offer is None else offer()


def with_observation(filter: Filter, observation: Observation) -> Filter:
    """The same kind of map filter, for an observation whose spectra differ slightly.

    Parameters
    ----------
    filter
        Any map filter. One that derives its weights from the spectra when it is made should have a method
        ``with_observation(observation)``. Any other is copied, and given the new `observation`.
    observation
        The filter's own observation, but for its spectra.
    """
    remake = getattr(filter, "with_observation", None)
    if remake is not None:
        return remake(observation)
    new: Any = copy.copy(filter)
    new.observation = observation
    return new


def filtered_covariance(filter: Filter, alm: np.ndarray) -> np.ndarray:
    """F C Fᵀ a: the covariance of filtered maps, applied to `alm`.

    Parameters
    ----------
    filter
        A map filter that has a `transpose`.
    alm : complex array (field, n)
        The vector a, up to the observation's lmax. The result has the same shape.
    """
    assert filter.transpose is not None
    product, _ = filter.observation.covariance(filter.transpose(alm))
    return filter.apply(product)


class IsotropicFilter:
    """The map filter that masks, transforms, and weights each multipole as if the noise were uniform.

    F d = (S + N / b²)⁻¹ b⁻¹ Yᵀ Ω d, where d is zero in the mask, Ω is the area of a pixel, b the beam with
    the pixel window, and S and N the spectra of the signal and the noise. It costs one transform. It is
    optimal only for uniform noise, without a mask, on a grid that is `Grid.exact`.

    Parameters
    ----------
    observation
        The model of the maps.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        grid = observation.grid
        depth = observation.weight / grid.area
        uniform = np.allclose(depth, 1 / observation.noise_power[:, None], rtol=1e-10, atol=0)
        self.optimal = grid.exact and bool(uniform)
        window = observation.window[: len(observation.fields), : observation.lmax + 1]
        self._weights = observation.inverse_cl() / np.where(np.abs(window) > 1e-30, window, np.inf)
        self._area = grid.area * (observation.weight > 0)

    def apply(self, maps: np.ndarray) -> np.ndarray:
        """F d in 1/µK, as a_lm (field, n), of `maps` (Stokes, pixel) in µK."""
        observation = self.observation
        alm = observation.grid.adjoint(self._area * observation.clean(maps), observation.lmax)
        return scale(self._weights, alm[: len(observation.fields)])

    def transpose(self, alm: np.ndarray) -> np.ndarray:
        """Fᵀ a, as maps (Stokes, pixel), of `alm` (field, n)."""
        observation = self.observation
        sky = np.zeros((len(observation.sky_fields), alm.shape[-1]), complex)
        sky[: len(alm)] = scale(self._weights.swapaxes(0, 1), alm)
        return _clean_transposed(observation, self._area * observation.grid.synthesis(sky))

    def with_observation(self, observation: Observation) -> "IsotropicFilter":
        """The isotropic filter of another `observation`."""
        return IsotropicFilter(observation)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint records of this filter."""
        return {"filter": "isotropic"}


class LinearFilter:
    """A map filter made from your own function.

    Parameters
    ----------
    observation
        The model of the maps.
    apply
        A linear function. It takes maps (Stokes, pixel) in µK, already cleaned by `Observation.clean`, and
        returns complex a_lm (field, n) to at least the observation's lmax.
    transpose
        Its transpose, if you have it. For any a_lm to that lmax and any map d, the sum over l and all m of
        conj(a) × apply(d) must equal the sum over pixels of transpose(a) × d.
    optimal
        Your promise that `apply` is b Yᵀ C⁻¹. The Monte Carlo then takes the normalisation to be the
        variance as well, so a false promise gives a wrong f_NL.
    """

    def __init__(
        self,
        observation: Observation,
        apply: Callable[[np.ndarray], np.ndarray],
        transpose: Callable[[np.ndarray], np.ndarray] | None = None,
        *,
        optimal: bool = False,
    ) -> None:
        self.observation = observation
        self.optimal = optimal
        self._apply = apply
        self._transpose = transpose

    def apply(self, maps: np.ndarray) -> np.ndarray:
        """F d, as a_lm (field, n), of `maps` (Stokes, pixel) in µK."""
        fields, lmax = self.observation.fields, self.observation.lmax
        alm = np.atleast_2d(self._apply(self.observation.clean(maps)))
        if not np.iscomplexobj(alm) or len(alm) != len(fields) or alm.shape[-1] < alm_size(lmax):
            raise InputError(
                f"the filter returned {alm.dtype} of shape {alm.shape}: return complex a_lm "
                f"for the fields {fields}, to l = {lmax} or more."
            )
        return resize(alm, lmax).astype(complex)

    @property
    def transpose(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Fᵀ, from a_lm (field, n) to maps (Stokes, pixel), or None if no transpose was given."""
        given = self._transpose
        if given is None:
            return None
        return lambda alm: _clean_transposed(self.observation, given(alm))

    def settings(self) -> dict[str, Any]:
        """What a checkpoint records of this filter. A function is known by what it makes of a test map."""
        if self.optimal:
            kind = "optimal"
        elif self._transpose is not None:
            kind = "with a transpose"
        else:
            kind = "without a transpose"
        response = power(self.apply(self.observation.noise(0)))
        return {"filter": f"linear, {kind}", "filter's response": response}


def _clean_transposed(observation: Observation, maps: np.ndarray) -> np.ndarray:
    """Pᵀ m = W P W⁻¹ m, where P is `Observation.clean`, a projection that is orthogonal in the weights W."""
    return observation.weight * observation.clean(maps * observation.variance)
