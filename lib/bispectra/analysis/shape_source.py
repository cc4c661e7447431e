"""The shapes of an analysis: made in their fastest form for each cut, or taken from its checkpoint."""

import re
from collections.abc import Sequence

from ..core.bispectrum import Bispectrum, same_cosmology
from ..estimation.checkpoint import Checkpoint
from ..forecasting.forecasts import fast_shape
from ..observation.model import Observation
from ..theory.cosmology import Cosmology
from .cuts import SIGNAL_REACH, Cuts, mixes_multipoles, padded, restricted

_EVALUATIONS = 200
"""Of ∇T in a typical run. The true number would make a run that is extended differ from an unbroken one."""


class AnalysisShapes:
    """Each of the user's shapes at each cut in lmax.

    Parameters
    ----------
    shapes : sequence of str or Bispectrum
        As the user gave them.
    cosmology : Cosmology
        For those that are given by name.
    observation : Observation
        Its spectra decide which terms of a shape matter.
    cuts : Cuts
        The multipoles to take.
    checkpoint : Checkpoint, optional
        It keeps the built-in shapes, since another machine's rounding might choose other terms. The user's
        own shapes may have been edited, so they are always made anew.

    Attributes
    ----------
    up_to : dict of int to list of Bispectrum
        The shapes as they are up to a multipole. That is a cut, or the end of a cut's signal.
    fitted, signals : list of Bispectrum
        The arguments `bispectra` and `signals` of the `Estimator`, with a group for each cut.
    """

    def __init__(
        self,
        shapes: Sequence[str | Bispectrum],
        cosmology: Cosmology,
        observation: Observation,
        cuts: Cuts,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._shapes = shapes
        self._cosmology = cosmology
        self._observation = observation
        self._checkpoint = checkpoint
        reaches = [self._signal_reach(lmax) for lmax in cuts.lmaxes]
        ends = sorted({*cuts.lmaxes, *reaches}, reverse=True)
        self.up_to = {end: [self._make(shape, end) for shape in shapes] for end in ends}
        full_length = {end: [padded(b, observation.lmax) for b in self.up_to[end]] for end in ends}
        self.fitted = [restricted(b, observation, cuts.used) for end in cuts.lmaxes for b in full_length[end]]
        self.signals = [b for end in reaches for b in full_length[end]]

    def keep(self) -> None:
        """Save the built-in shapes in the checkpoint, if there is one."""
        if self._checkpoint is None:
            return
        for made in self.up_to.values():
            for shape, b in zip(self._shapes, made, strict=True):
                if name := _built_in_name(shape):
                    self._checkpoint.keep_shape(name, b, self._observation.lmax)

    def _signal_reach(self, lmax: int) -> int:
        whole = int(self._observation.lmax)
        if lmax == whole or not mixes_multipoles(self._observation):
            return lmax
        if self._checkpoint is not None and self._checkpoint.first_format < 3:
            return whole  # its simulations know the response to the cuts themselves, and to nothing else
        return min(SIGNAL_REACH * lmax, whole)

    def _make(self, shape: str | Bispectrum, lmax: int) -> Bispectrum:
        """`shape` up to `lmax`, in its fastest form."""
        o = self._observation
        if isinstance(shape, str) and (kept := self._kept(shape, lmax)) is not None:
            return kept
        cl = o.cl()[..., : lmax + 1]
        return fast_shape(shape, self._cosmology, lmax, cl, fields=o.fields, evaluations=_EVALUATIONS)

    def _kept(self, shape: str, lmax: int) -> Bispectrum | None:
        """The checkpoint's copy of `shape`, if it has one that suits this run."""
        if self._checkpoint is None or not _built_in_name(shape):
            return None
        b = self._checkpoint.read_shape(shape, lmax, self._observation.lmax)
        if b is None or (b.lmax, b.fields) != (lmax, self._observation.fields):
            return None
        return b if same_cosmology(b.cosmology, self._cosmology.parameters) else None


def _built_in_name(shape: str | Bispectrum) -> str | None:
    """`shape` if it names one of the library's shapes, and not a file of the user's."""
    return shape if isinstance(shape, str) and not re.search(r"\.(py|npz)", shape, re.I) else None
