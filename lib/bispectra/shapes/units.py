"""What an amplitude means, for the shapes whose amplitude is not an f_NL."""

from collections.abc import Sequence

from .paper import POINT_SOURCE_AMPLITUDE

_UNITS = {
    "point-source": f"The point-source amplitude is b in units of {POINT_SOURCE_AMPLITUDE:g} µK³.",
    "isw-lensing": "The isw-lensing amplitude is 1 for the signal that the cosmology predicts.",
}


def unit_notes(names: Sequence[str]) -> list[str]:
    """A sentence for each such shape among `names`."""
    return [_UNITS[name] for name in names if name in _UNITS]
