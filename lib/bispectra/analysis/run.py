"""The Monte Carlo of an analysis, with the checks that need its first simulations."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from ..estimation.amplitudes import Estimate
from ..estimation.estimator import Estimator, Measurement
from ..estimation.maps import Maps
from ..estimation.montecarlo import FIRST_FISHER_SIMS
from ..estimation.workers import Workers
from ..forecasting.fisher import Fisher
from .model_check import check_filtered_power
from .variance_check import VarianceCheck

_CHECK_AFTER = 8
"""So many simulations go by before the filtered map is compared with them."""


class Run:
    """`data` holds each of the `skies` as measured, and `uniform` the lensed forecast of each group."""

    def __init__(
        self,
        estimator: Estimator,
        data: dict[str, Measurement],
        skies: Maps,
        used: np.ndarray,
        force: bool,
        subtract: bool,
        uniform: Sequence[Fisher],
    ) -> None:
        self.estimator, self.data, self.skies, self.uniform = estimator, data, skies, uniform
        self.used, self.force, self.subtract = used, force, subtract
        self.history: list[Estimate] = []
        self.checked = False

    def estimate(self, name: str | None = None, group: int = 0) -> Estimate:
        data = self.data[name or self.skies.names[0]]
        estimate = self.estimator.estimate(data, subtract_bias=self.subtract, group=group)
        return estimate.with_lensing(self.uniform[group])

    def check(self) -> None:
        if not self.checked:
            self.checked, lensing = True, (self.uniform[0].sigma_lensed / self.uniform[0].sigma) ** 2
            variance = VarianceCheck(self.estimator, lensing)
            for name, data in self.data.items():
                with about(name, self.skies):
                    filtered = check_filtered_power(self.estimator, data)
                    if self.estimator.filter and self.estimator.filter.optimal:
                        filtered.verify(force=self.force, used=self.used)
                    variance.verify(data, filtered, force=self.force)

    def follow(self, estimator: Estimator) -> None:
        if estimator.sims >= _CHECK_AFTER:
            self.check()
        if estimator.sims >= (1.05 * self.history[-1].sims if self.history else FIRST_FISHER_SIMS):
            self.history.append(self.estimate())

    def finish(
        self, sims: int | None, goal: float | None, workers: Workers | None, checkpoint: PathLike | None
    ) -> dict[str, Estimate]:
        estimator = self.estimator
        try:
            for data in self.data.values():
                estimator.run(sims, mc_error=goal, data=data, workers=workers, callback=self.follow)
        except KeyboardInterrupt:
            saved = f"{estimator.sims} simulations are saved in {checkpoint}: run the same again to go on."
            raise KeyboardInterrupt(saved if checkpoint else "With a checkpoint, a run can resume.") from None
        self.check()
        estimates = {name: self.estimate(name) for name in self.data}
        if (reached := max(each.worst_mc_error for each in estimates.values())) > (goal or 1):
            remedy = "give more `noise_sims|--noise-sims`" if estimator.sims == estimator.most_sims else ""
            warnings.warn(
                f"after {estimator.sims} simulations the Monte Carlo error is still {reached:.2f} σ: "
                f"{remedy or 'raise `sims|--sims`'}.",
                BispectraWarning,
                stacklevel=3,
            )
        return estimates


@contextmanager
def about(name: str, skies: Maps) -> Iterator[None]:
    """Among several maps, say which one a refusal or a warning is about."""
    prefix = f"{name}: " * (len(skies) > 1)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        raise InputError(f"{prefix}{error.marked}") from None
    finally:
        for each in caught:
            warnings.warn(prefix + getattr(each.message, "marked", str(each.message)), each.category, 4)
