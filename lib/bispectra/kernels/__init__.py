"""T and ∇T (Section VIII).

`plain` states them in a few lines of numpy. `cubic_form` is the fast version that the library uses, `steps`
holds its compiled loops, and `simd` the vector registers that those are written in.
"""

from .steps import PADDING, RINGS, aligned, from_phases, legendre, multiply, starting_values, to_phases

__all__ = [
    "PADDING",
    "RINGS",
    "aligned",
    "from_phases",
    "legendre",
    "multiply",
    "starting_values",
    "to_phases",
]
