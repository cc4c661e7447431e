"""Map filters: each way to weight a map by its inverse covariance (Section VII, appendices)."""

from .linear import (
    Filter,
    IsotropicFilter,
    LinearFilter,
    StandIns,
    filtered_covariance,
    stand_ins,
    with_observation,
)

__all__ = [
    "Filter",
    "IsotropicFilter",
    "LinearFilter",
    "StandIns",
    "filtered_covariance",
    "stand_ins",
    "with_observation",
]
