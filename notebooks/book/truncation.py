"""Transfer functions that end abruptly in k, to test why the paper's Table III needed so many terms."""

from typing import Any

import numpy as np

from bispectra import Cosmology
from bispectra.theory.cosmology import Transfer


class Truncated(Cosmology):
    """`cosmology` without one or both of the library's precautions at high k.

    Parameters
    ----------
    cut
        Keep CAMB's default, which sets Δ_l(k) to zero for k far above l/τ0.
    taper
        Keep the library's smooth fading of the integrals over k towards the end of CAMB's grid.
    """

    def __init__(self, cosmology: Cosmology, *, cut: bool, taper: bool) -> None:
        super().__init__(**cosmology.parameters)
        self._taper = taper
        if cut:
            self._bessel_boost = 1
        self._tapered = Truncated(cosmology, cut=True, taper=True) if cut and not taper else cosmology

    @property
    def key(self) -> list[Any]:
        return [*super().key, self._bessel_boost, self._taper]

    def transfer(self, lmax: int, **options: Any) -> Transfer:
        if self._taper:
            return super().transfer(lmax, **options)
        # The taper acts on the upper 60% of the grid. Extending the grid with zeros moves it out of the way.
        transfer = self._tapered.transfer(lmax, **options)
        k = transfer.k
        step = k[-1] - k[-2]
        beyond = np.arange(k[-1] + step, 2.5 * k[-1], step)
        return Transfer(np.append(k, beyond), np.pad(transfer.delta, [(0, 0), (0, 0), (0, len(beyond))]))
