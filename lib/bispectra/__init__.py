"""Forecast, optimise, estimate and simulate factorizable CMB bispectra.

The algorithms are those of Smith & Zaldarriaga, "Algorithms for bispectra" (astro-ph/0612571).
"""

from . import files, shapes
from ._version import __version__
from .azimuthal import AzimuthalFilter
from .bispectrum import Bispectrum
from .conjugate_gradient import ConjugateGradientFilter
from .cosmology import Cosmology
from .cubic_form import cubic, cubic_gradient
from .errors import BispectraError, BispectraWarning, ConvergenceError, InputError, WorkerError
from .estimator import Amplitudes, Estimate, Estimator
from .executors import Workers, dask_workers, local_workers, mpi_workers
from .filters import Filter, IsotropicFilter, LinearFilter
from .fisher import Fisher, absolute_correlation, fisher_by_lmax, fisher_density, fisher_matrix
from .forecasts import compressed_shape, forecast, optimized_shape
from .grids import Grid
from .model_check import check_power
from .montecarlo import direct_monte_carlo
from .observation import Observation
from .optimizer import Fit, compress, optimize
from .radial import Sampling
from .resources import use_threads
from .simulation import Simulation, non_gaussian_part, simulate, simulate_map
from .surveys import Channel, Survey, gaussian_beam

__all__ = [
    "Amplitudes", "AzimuthalFilter", "BispectraError", "BispectraWarning", "Bispectrum", "Channel",
    "ConjugateGradientFilter", "ConvergenceError", "Cosmology", "Estimate", "Estimator", "Filter", "Fisher",
    "Fit", "Grid", "InputError", "IsotropicFilter", "LinearFilter", "Observation", "Sampling", "Simulation",
    "Survey", "WorkerError", "Workers", "__version__", "absolute_correlation", "check_power", "compress",
    "compressed_shape", "cubic", "cubic_gradient", "dask_workers", "direct_monte_carlo", "files",
    "fisher_by_lmax", "fisher_density", "fisher_matrix", "forecast", "gaussian_beam", "local_workers",
    "mpi_workers", "non_gaussian_part", "optimize", "optimized_shape", "shapes", "simulate", "simulate_map",
    "use_threads",
]  # fmt: skip
