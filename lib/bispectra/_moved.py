"""The paths under which earlier releases kept each module, so that their programs and pickles still work."""

import sys
from importlib import import_module

MOVED = {
    # 30e87ab had no folders.
    "alm": "core.alm",
    "bispectrum": "core.bispectrum",
    "cache": "core.cache",
    "errors": "core.errors",
    "grids": "core.grids",
    "pixel_window": "core.pixel_window",
    "progress": "core.progress",
    "resources": "core.resources",
    "cubic_form": "kernels.cubic_form",
    "simd": "kernels.simd",
    "cosmology": "theory.cosmology",
    "radial": "theory.radial",
    "surveys": "theory.surveys",
    "triangles": "theory.triangles",
    "conjugate_gradient": "filters.conjugate_gradient",
    "sparse_inverse": "filters.sparse_inverse",
    "azimuthal": "filters.azimuthal",
    "fisher": "forecasting.fisher",
    "optimizer": "forecasting.optimizer",
    "forecasts": "forecasting.forecasts",
    "fisher_harmonic": "forecasting.harmonic",
    "fisher_position": "forecasting.position",
    "estimator": "estimation.estimator",
    "montecarlo": "estimation.montecarlo",
    "averages": "estimation.averages",
    "checkpoint": "estimation.checkpoint",
    "simulation": "estimation.simulation",
    "executors": "estimation.workers",
    "model_check": "analysis.model_check",
    "plots": "analysis.plots",
    # 4b01bc3 had fewer of them.
    "estimation.analysis": "analysis.analyze",
    "estimation.first_release": "estimation.earlier_formats",
    "estimation.cuts": "analysis.cuts",
    "estimation.model_check": "analysis.model_check",
    "estimation.variance_check": "analysis.variance_check",
    "estimation.noise_source": "analysis.noise_source",
    "estimation.shape_source": "analysis.shape_source",
    "estimation.run": "analysis.run",
    "estimation.results": "analysis.results",
    "estimation.plots": "analysis.plots",
    "filters.noise_fit": "analysis.noise_fit",
    "filters.observation": "observation.model",
    "filters.noise": "observation.noise",
    "filters.dipole": "observation.dipole",
    "forecasting.triangles": "theory.triangles",
    "forecasting.any_shape": "shapes.any_shape",
    "forecasting.specs": "shapes.names",
    "forecasting.units": "shapes.units",
    "theory.shapes": "shapes.paper",
    "theory.templates": "shapes.templates",
    "theory.separation": "shapes.separation",
}
"""The old path of a module, and its present one."""

for old, new in MOVED.items():
    module = import_module(f"{__package__}.{new}")
    parent, _, name = f"{__package__}.{old}".rpartition(".")
    sys.modules[f"{parent}.{name}"] = module
    setattr(import_module(parent), name, module)
