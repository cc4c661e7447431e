"""Each way to weight a map by its inverse covariance, behind one protocol (Section VII, appendices)."""

from .linear import Filter, IsotropicFilter, LinearFilter, filtered_covariance

__all__ = ["Filter", "IsotropicFilter", "LinearFilter", "filtered_covariance"]
