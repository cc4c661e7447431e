"""Readers for maps, masks, noise, beams and spectra as they really come, and a writer for maps.

Each returns µK and RING order, or raises `InputError` naming the cause and the option that settles it.
"""

from ._open import read_text
from .beams import read_beam
from .maps import SkyMap, check_writable, read_map, write_map
from .masks import read_mask
from .noise import read_hits, read_noise_variance, white_noise_variance
from .spectra import read_spectra

__all__ = [
    "SkyMap",
    "check_writable",
    "read_beam",
    "read_hits",
    "read_map",
    "read_mask",
    "read_noise_variance",
    "read_spectra",
    "read_text",
    "white_noise_variance",
    "write_map",
]
