"""The map filter of an analysis: one of the two that have a name, or the user's own."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from ..core.cache import fingerprint
from ..core.errors import BispectraWarning, InputError
from ..filters.conjugate_gradient import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_TOLERANCE,
    ConjugateGradientFilter,
    solver_memory,
)
from ..filters.linear import Filter, IsotropicFilter
from ..observation.model import Observation

FilterChoice = str | Filter | Callable[[Observation], Filter]
"""A name, a map filter, or a function that makes one for an observation."""

_MEMBERS = "observation", "optimal", "transpose", "apply", "settings"


@dataclass(frozen=True)
class FilterSource:
    """What `analyze` was told of its map filter. The filter is made later, once the noise is known.

    `choice` is its argument `filter`. `tolerance`, `max_iterations` and `shortcuts` are for the optimal one.
    """

    choice: FilterChoice
    tolerance: float
    max_iterations: int
    shortcuts: bool

    @property
    def _is_made(self) -> bool:
        """Whether `choice` is a map filter already. A class has the members too, but no observation yet."""
        return isinstance(getattr(self.choice, "observation", None), Observation)

    def check(self, observation: Observation, *, noise_is_fitted: bool) -> None:
        """Refuse now a choice that could not serve `observation`, which will change if `noise_is_fitted`."""
        if self._is_made:
            if noise_is_fitted:
                raise InputError(
                    "the noise has yet to be fitted, so `filter` was made for other noise: give instead a "
                    "function that makes the filter from an Observation, such as its class."
                )
            _check_filter(self.choice, observation)
        elif self.choice not in ("optimal", "isotropic") and not callable(self.choice):
            raise InputError(
                f"`filter|--filter` is {self.choice!r}: choose 'optimal' or 'isotropic', or give a Filter."
            )
        if not 0 < self.tolerance <= 0.1:
            raise InputError(
                f"`tolerance|--tolerance` is {self.tolerance}: give a number above 0 and at most 0.1."
            )
        limits = self.tolerance, self.max_iterations
        if self.choice != "optimal" and limits != (DEFAULT_TOLERANCE, DEFAULT_MAX_ITERATIONS):
            reason = "the isotropic filter has no solver"
            if self.choice != "isotropic":
                reason = "the filter is your own"
            message = (
                f"{reason}, so `tolerance|--tolerance` and `max_iterations|--max-iterations` play no part."
            )
            warnings.warn(message, BispectraWarning, stacklevel=3)

    def memory(self, observation: Observation, *, modelled_noise: bool) -> tuple[float, float]:
        """The bytes that filtering takes in an `observation`: for the data, and then for each simulation.

        Only simulations with `modelled_noise` can take shortcuts. The user's own filter is reckoned as a few
        maps, since nothing more is known of it.
        """
        if self.choice != "optimal":
            return 60.0 * observation.weight.size, 60.0 * observation.weight.size
        for_data = solver_memory(observation, self.tolerance)
        return for_data, solver_memory(
            observation, self.tolerance, stand_in=modelled_noise and self.shortcuts
        )

    def make(self, observation: Observation) -> Filter:
        """The map filter for `observation`."""
        if self.choice == "optimal":
            return ConjugateGradientFilter(
                observation,
                tolerance=self.tolerance,
                max_iterations=self.max_iterations,
                shortcuts=self.shortcuts,
            )
        if self.choice == "isotropic":
            return IsotropicFilter(observation)
        if self._is_made:
            return cast(Filter, self.choice)
        filter = cast(Callable[[Observation], Filter], self.choice)(observation)
        _check_filter(filter, observation)
        return filter

    def name(self, filter: Filter) -> str:
        """What a report calls the `filter` that was made."""
        return self.choice if isinstance(self.choice, str) else type(filter).__name__


def _check_filter(filter: Any, observation: Observation) -> None:
    if missing := [member for member in _MEMBERS if not hasattr(filter, member)]:
        raise InputError(f"`filter` lacks {', '.join(missing)}: give it every member of a Filter.")
    if filter.observation is observation:
        return
    if fingerprint(filter.observation.settings()) != fingerprint(observation.settings()):
        raise InputError("`filter` was made for another Observation: make it for the one that is analysed.")
