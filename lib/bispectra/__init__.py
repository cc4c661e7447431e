"""Factorizable CMB bispectra."""
