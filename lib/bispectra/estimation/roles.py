"""The part that each shape plays in an estimator, and where it lies in the normalisation N.

N has a row for each fitted shape, and a column for each shape that the sky might hold::

                 fitted shapes   further signals   contaminants
    group 0    [       .                .               .      ]
    group 1    [       .                .               .      ]

A fit takes the rows of one group. Its normalisation is the columns of those rows' signals, which are usually
the fitted shapes themselves.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..core.bispectrum import Bispectrum, shape_names
from ..core.errors import InputError
from ..theory.triangles import Sample, whitening
from .shape_records import last_multipole


class Roles:
    """The shapes of an `Estimator`.

    Parameters
    ----------
    bispectra, signals, contaminants, groups
        As for `Estimator`.
    cl : (field, field, l) array, optional
        Signal plus noise in µK², by which shapes are compared. One group without contaminants needs none.
    """

    def __init__(
        self,
        bispectra: Sequence[Bispectrum],
        signals: Sequence[Bispectrum] = (),
        contaminants: Sequence[Bispectrum] = (),
        groups: int = 1,
        cl: np.ndarray | None = None,
    ) -> None:
        if len(signals) not in (0, len(bispectra)) or groups < 1 or len(bispectra) % groups:
            raise InputError(
                "give one of `signals` for each shape, and `groups` that divide the shapes evenly."
            )
        self._cl = cl
        self.fitted = tuple(bispectra)
        self.groups = groups
        self.names = shape_names(self.fitted[: len(self.fitted) // groups])
        signals = tuple(signals) or tuple(self._uncut(row) for row in range(len(self.fitted)))

        further = tuple(dict.fromkeys(b for b in signals if b not in self.fitted))
        self.others = (*further, *contaminants)
        """The shapes that have a column but no row."""
        columns = self.fitted + further
        self.signal_columns = np.array([columns.index(b) for b in signals], int)
        """(row,): the column by which each fitted shape is normalised."""
        self.contaminant_columns = len(columns) + np.arange(len(contaminants))
        self.foreign = np.array([[not self._is_part(b, c) for c in contaminants] for b in signals], bool)
        """(row, contaminant): False where the contaminant is the very signal that the row measures."""

    def rows(self, group: int) -> np.ndarray:
        """The rows of the fitted shapes in one `group`."""
        if not 0 <= group < self.groups:
            raise InputError(f"there is no group {group}: count them from 0.")
        return group * len(self.names) + np.arange(len(self.names))

    def _uncut(self, row: int) -> Bispectrum:
        """The shape in `row`, or the longest version of it that another group has in the same place."""
        b = self.fitted[row]
        versions = self.fitted[row % len(self.names) :: len(self.names)]
        longest = max(versions, key=last_multipole)
        return longest if last_multipole(longest) > last_multipole(b) and self._is_part(b, longest) else b

    def _is_part(self, b: Bispectrum, whole: Bispectrum) -> bool:
        """Whether `whole` has the name of `b`, and the estimator of `b` would find it to be 1 within 3%."""
        if not b.name or b.name != whole.name:
            return False
        values = self._triangles.values(b)
        return bool(abs(values @ (self._triangles.values(whole) - values)) < 0.03 * values @ values)

    @cached_property
    def _triangles(self) -> Sample:
        assert self._cl is not None
        return Sample.draw(whitening(self.fitted, self._cl, 1), 2000, seed=0)
