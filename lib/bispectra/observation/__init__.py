"""The model of a map (Section VII): its beam, mask and noise, and its unknown monopole and dipole."""

from .model import Observation, beam_window, sky_fields, stokes

__all__ = ["Observation", "beam_window", "sky_fields", "stokes"]
