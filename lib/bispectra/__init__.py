"""Forecast, optimise, estimate and simulate factorizable CMB bispectra.

The algorithms are those of Smith & Zaldarriaga, "Algorithms for bispectra" (astro-ph/0612571).
"""

from . import shapes
from ._version import __version__
from .bispectrum import Bispectrum
from .cosmology import Cosmology
from .cubic_form import cubic, cubic_gradient
from .errors import BispectraError, BispectraWarning, ConvergenceError, InputError, WorkerError
from .fisher import Fisher, absolute_correlation, fisher_by_lmax, fisher_density, fisher_matrix
from .forecasts import compressed_shape, forecast, optimized_shape
from .optimizer import Fit, compress, optimize
from .radial import Sampling
from .surveys import Channel, Survey, gaussian_beam
