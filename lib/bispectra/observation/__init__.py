"""The model of a map (Section VII): its beam, mask and noise, and its unknown monopole and dipole."""

from .beam import beam_window
from .layout import sky_fields, stokes
from .model import Observation

__all__ = ["Observation", "beam_window", "sky_fields", "stokes"]
