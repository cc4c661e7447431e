"""What the estimator asks of a filter, and the filters that need no solver (Appendix B)."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..core.alm import alm_size, power, resize, scale
from ..core.errors import InputError
from ..observation.model import Observation


class Filter(Protocol):
    """A linear map F from pixels to a_lm, which stands where the estimator has C⁻¹."""

    @property
    def observation(self) -> Observation: ...

    @property
    def optimal(self) -> bool:
        """Whether F = b Yᵀ C⁻¹, so that the estimator's normalisation is also its variance."""

    @property
    def transpose(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Fᵀ, if it is known. It makes the variance of a suboptimal estimator converge sooner."""

    def apply(self, maps: np.ndarray) -> np.ndarray:
        """F d, as (field, n) up to the observation's lmax."""

    def settings(self) -> dict[str, Any]:
        """What tells this filter from others for the same observation, in a checkpoint."""


class IsotropicFilter:
    """Mask, transform, and weight by (S + N)⁻¹ for uniform noise.

    It costs one transform. It is optimal only for a whole, uniform sky on a Gauss-Legendre grid.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation = o = observation
        depth = o.weight / o.grid.area
        self.optimal = o.grid.nside is None and bool(np.allclose(depth, 1 / o.noise_power[:, None], 1e-10, 0))
        window = o.window[: len(o.fields), : o.lmax + 1]
        self._weights = o.inverse_cl() / np.where(np.abs(window) > 1e-30, window, np.inf)
        self._area = o.grid.area * (o.weight > 0)

    def apply(self, maps: np.ndarray) -> np.ndarray:
        o = self.observation
        return scale(self._weights, o.grid.adjoint(self._area * o.clean(maps), o.lmax)[: len(o.fields)])

    def transpose(self, alm: np.ndarray) -> np.ndarray:
        o = self.observation
        sky = np.zeros((len(o.sky_fields), alm.shape[-1]), complex)
        sky[: len(alm)] = scale(self._weights.swapaxes(0, 1), alm)
        maps = self._area * o.grid.synthesis(sky)
        return o.weight * o.clean(maps * o.variance)  # the transpose of `clean`

    def settings(self) -> dict[str, Any]:
        return {"filter": "isotropic"}


class LinearFilter:
    """The user's own filter.

    `apply` takes maps (Stokes, pixel), already cleaned by `Observation.clean`, and returns a_lm
    (field, n) to at least the observation's lmax. `transpose`, if given, is its transpose: for
    a_lm to that lmax, Σ a* apply(d) over all m equals Σ transpose(a) d over pixels.
    """

    def __init__(
        self,
        observation: Observation,
        apply: Callable[[np.ndarray], np.ndarray],
        transpose: Callable[[np.ndarray], np.ndarray] | None = None,
        *,
        optimal: bool = False,
    ) -> None:
        self.observation, self.optimal = observation, optimal
        self._apply, self._transpose = apply, transpose

    def apply(self, maps: np.ndarray) -> np.ndarray:
        o = self.observation
        alm = np.atleast_2d(self._apply(o.clean(maps)))
        if not np.iscomplexobj(alm) or len(alm) != len(o.fields) or alm.shape[-1] < alm_size(o.lmax):
            raise InputError(
                f"the filter returned {alm.dtype} of shape {alm.shape}: return complex a_lm "
                f"for the fields {o.fields}, to l = {o.lmax} or more."
            )
        return resize(alm, o.lmax).astype(complex)

    @property
    def transpose(self) -> Callable[[np.ndarray], np.ndarray] | None:
        o, given = self.observation, self._transpose
        return given and (lambda alm: o.weight * o.clean(given(alm) * o.variance))

    def settings(self) -> dict[str, Any]:
        response = power(self.apply(self.observation.noise(0)))
        kind = "optimal" if self.optimal else "with a transpose" if self._transpose else "without a transpose"
        return {"filter": f"linear, {kind}", "filter's response": response}


def filtered_covariance(filter: Filter, alm: np.ndarray) -> np.ndarray:
    """F C Fᵀ a, for a filter that has a transpose."""
    assert filter.transpose is not None
    return filter.apply(filter.observation.covariance(filter.transpose(alm))[0])
