"""The control variate: a second sky that scatters as the simulation does, but whose averages are known.

The control is ∇T[u], where u is the simulated sky with even noise, filtered as if it had no mask. Because u
is isotropic, two things are known exactly. The mean of ∇T[u] is zero, which steadies the linear term. And its
mean square is a Fisher matrix that can be forecast, which steadies the normalisation N.

Isotropy also leaves room to make the control resemble the true gradient more closely. Any function of l may
act on u, any fixed linear operator may act on ∇T[u], and the square may be averaged over any part of the sky.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..core.alm import as_covariance, inverse, resize, scale, whitener
from ..core.bispectrum import Bispectrum
from ..core.grids import Grid
from ..forecasting.fisher import fisher_matrix
from ..observation.layout import groups
from ..observation.model import Observation

_LONGEST = 1.3
"""u fades out below l = `_LONGEST` √(1 / f_sky − 1). On 5% of the sky, 1.1 to 1.6 serve about equally."""

_LARGE_SCALES = 100
"""The control is confined to the mask below this multipole, or below a quarter of lmax if that is less."""


class Control:
    """How the control variate of an observation is filtered, confined and squared.

    Parameters
    ----------
    o
        The model of the simulations.
    confine
        Whether to leave out the scatter that the mask hides, as below.

    Notes
    -----
    The large scales of a squeezed shape's gradient are a map of the small-scale power, times about C_l. The
    true gradient has that map outside the mask alone, but the control has it on the whole sky. So the
    control's large scales are multiplied by the mask w::

        L g = g + C t (w − 1) t C⁻¹ g

    Here C is `Observation.cl`, and t is a smooth cut in l. Without the cut, the mask's edges would leak the
    far greater power of the small scales into the large ones. Without a mask, L is 1.
    """

    def __init__(self, o: Observation, *, confine: bool = True) -> None:
        self.observation = o
        self.is_confined = confine and bool(o.fsky.min() < 1 - 1e-9)
        self._reach = min(_LARGE_SCALES, o.lmax // 4)

    @cached_property
    def _kept(self) -> np.ndarray:
        """(l,): the factor that leaves out waves much longer than the part of the sky that is used."""
        ell = np.arange(self.observation.lmax + 1.0).clip(1)
        longest = _LONGEST * np.sqrt(1 / self.observation.fsky.min() - 1) if self.is_confined else 0
        return ell**4 / (ell**4 + longest**4)

    def filtered(self, unmasked: np.ndarray) -> np.ndarray:
        """u, for the a_lm (field, n) of an `unmasked` sky."""
        return scale(self.observation.inverse_cl() * self._kept, unmasked)

    def confined(self, gradient: np.ndarray) -> np.ndarray:
        """L g, for the a_lm (field, n) of a control's `gradient` g."""
        o = self.observation
        return self._through_mask(gradient, before=o.inverse_cl(), after=o.cl())

    def transposed(self, filtered: np.ndarray) -> np.ndarray:
        """Lᵀ x, for the a_lm (field, n) of a `filtered` map x. Its product with ∇T[u] is x · L ∇T[u]."""
        o = self.observation
        return self._through_mask(filtered, before=o.cl(), after=o.inverse_cl())

    def _through_mask(self, alm: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """a + `after` t (w − 1) t `before` a. Each field is multiplied as a scalar map."""
        if not self.is_confined or self._reach < 2:
            return alm
        grid, outside = self._outside
        ell = np.arange(self._reach + 1)
        cut = np.cos(np.pi / 2 * np.clip(2 * ell / self._reach - 1, 0, 1))
        large_scales = scale(cut * before[..., ell], resize(alm, self._reach))
        lost = [grid.adjoint(outside * grid.synthesis(field[None]), self._reach)[0] for field in large_scales]
        return alm - resize(scale(cut * after[..., ell], np.array(lost)), self.observation.lmax)

    @cached_property
    def _outside(self) -> tuple[Grid, np.ndarray]:
        """A grid that multiplies the large scales exactly, and on it 1 − w times each pixel's area."""
        o = self.observation
        grid = Grid.gauss_legendre(2 * self._reach)
        mask = grid.synthesis(o.grid.adjoint((o.weight[:1] > 0) * o.grid.area, grid.lmax))
        return grid, (1 - mask) * grid.area

    @cached_property
    def _inverse_spectrum(self) -> np.ndarray:
        """U⁻¹ as (field, field, l), for the spectrum U of u. Its noise ends where `UnitNoise.alm` does."""
        o = self.observation
        count = len(o.fields)
        has_noise = np.arange(o.lmax + 1) <= o.grid.isotropic_lmax
        unmasked = np.where(has_noise, o.cl(), o.signal[:count, :count, : o.lmax + 1])
        inverse_unmasked = inverse(as_covariance(unmasked, count, o.lmax))
        matrix = np.einsum("fgl,ghl,hil->fil", o.cl(), inverse_unmasked, o.cl()) / self._kept**2
        return as_covariance((matrix + matrix.swapaxes(0, 1)) / 2, count, o.lmax)

    def fisher(self, bispectra: Sequence[Bispectrum]) -> np.ndarray:
        """(shape, shape): the exact mean of `fisher_sample` for these `bispectra`."""
        spectrum = np.nan_to_num(self._inverse_spectrum, posinf=0)
        return fisher_matrix(bispectra, spectrum).matrix

    def fisher_sample(self, gradients: np.ndarray) -> np.ndarray:
        """(shape, shape): ∇T_a[u] · U ∇T_b[u] / 3, for the unconfined `gradients` (shape, field, n).

        The product is taken on the pixels that are used, and scaled up to the whole sky. That leaves its mean
        as it is, but makes it follow the true sample of N, which sees the same part of the sky.
        """
        o = self.observation
        root = whitener(self._inverse_spectrum)
        sample = np.zeros((len(gradients), len(gradients)))
        for field, rows in enumerate(groups(o.fields)):
            used = o.weight[rows].any(axis=0)
            area = o.grid.area[used]
            root_area = np.sqrt(4 * np.pi * area / area.sum())
            maps = np.empty((len(gradients), len(area)), np.float32)
            sizes = np.empty(len(gradients))  # are taken out, to keep single precision in range
            for shape, gradient in enumerate(gradients):
                white = scale(root[field : field + 1], gradient)
                sizes[shape] = np.abs(white).max() or 1
                maps[shape] = (
                    root_area * o.grid.synthesis((white / sizes[shape]).astype(np.complex64))[0, used]
                )
            sample += np.einsum("ap,bp->ab", maps, maps, dtype=float) * np.outer(sizes, sizes)
        return sample / 3
