"""What an amplitude means, for the shapes whose amplitude is not the f_NL that everyone quotes."""

import inspect
from collections.abc import Sequence

from .names import TEMPLATES
from .paper import POINT_SOURCE_AMPLITUDE

_UNITS = {
    "point-source": f"The point-source amplitude is b in units of {POINT_SOURCE_AMPLITUDE:g} µK³.",
    "isw-lensing": "The isw-lensing amplitude is 1 for the signal that the cosmology predicts.",
}
_WITH_TWO_NORMALISATIONS = [
    name for name, build in TEMPLATES.items() if "published" in inspect.signature(build).parameters
]


def unit_notes(names: Sequence[str]) -> list[str]:
    """The sentences that a report on the shapes `names` needs, to say what their amplitudes mean."""
    notes = [_UNITS[name] for name in names if name in _UNITS]
    tilted = [name.partition(":")[0] for name in names if ":published=true" not in name.lower()]
    if found := [name for name in _WITH_TWO_NORMALISATIONS if name in tilted]:
        notes.append(
            f"The amplitude of {', '.join(found)} is that of F = 6 (P1 P2 P3)^⅔ S. Add :published=true to "
            "the name for that of CMB-BEST, which is about 1.2 times as large."
        )
    return notes
