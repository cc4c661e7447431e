"""How the folder 4b01bc3/ was written. This script is a record: it runs only with that release.

The folder holds the release's public interface, a few small files that it wrote, and the answers that it
gave from them.
"""

import contextlib
import io
import json
import os
import pkgutil
import shutil
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from interface import arguments, find, flags, instances, notebook_parameters, public_members

import bispectra as bs
import book
from bispectra.cli import main

FOLDER = Path(__file__).resolve().with_name("4b01bc3")
RELEASE = Path(bs.__file__).parents[2]

NAMED_IN_THE_MANUAL = {
    "bispectra.core.pixel_window": ["pixel_window"],
    "bispectra.forecasting.optimizer": ["greedy"],
    "bispectra.forecasting.position": ["TermFisher"],
    "bispectra.theory.radial": ["radial_intervals"],
}
IMPORTED_BY_NOTEBOOKS = {
    "bispectra.core.alm": ["power", "scale", "white"],
    "bispectra.estimation.averages": ["as_vectors"],
    "bispectra.estimation.estimator": ["Measurement"],
    "bispectra.estimation.montecarlo": ["FIRST_FISHER_SIMS"],
    "bispectra.estimation.plots": ["against_lmax", "mollweide"],
    "bispectra.estimation.simulation": ["LARGEST_ADDED_POWER"],
    "bispectra.theory.radial": ["radial_quadrature", "schwinger_quadrature"],
    "bispectra.theory.surveys": ["ARCMIN"],
}
RETURNED_BY_PUBLIC_FUNCTIONS = {
    "bispectra.estimation.model_check": ["PowerCheck"],
    "bispectra.filters.noise_fit": ["NoiseFit"],
}

COMMON = "map.fits --mask mask.fits --lmax 12 --beam-fwhm 900"
CHECKPOINTS = {
    "cuts": f"{COMMON} --shapes local,equilateral --noise-rms 20 --lmin 3 --by-lmax 8",
    "cuts_TE": f"{COMMON} --shapes local --noise-rms 20 --fields TE --noise-rms-pol 0.2 --lmax-e 9",
    "shortcuts": f"{COMMON} --shapes local --noise-rms 20 --shortcuts",
    "noise_fit": f"{COMMON} --shapes local --noise-fit",
    "refined_shape": f"{COMMON} --shapes refined.npz --noise-rms 20",
}


def describe():
    """The signature of each public name, the module paths, the flags and the notebooks' parameters."""
    exported = {module.__name__: module.__all__ for module in (bs, bs.shapes, bs.files, book)}
    described = {}
    for table in (exported, NAMED_IN_THE_MANUAL, IMPORTED_BY_NOTEBOOKS, RETURNED_BY_PUBLIC_FUNCTIONS):
        for module, names in table.items():
            for name in names:
                members = [f"{name}.{member}" for member in public_members(find(module, name))]
                for each in [name, *members]:
                    described[f"{module}:{each}"] = arguments(find(module, each))
    for instance in instances():
        names = [name for name in vars(instance) if not name.startswith("_")]
        described[f"attributes {type(instance).__name__}"] = names
    modules = [info.name for info in pkgutil.walk_packages(bs.__path__, "bispectra.")]
    described["modules"] = [name for name in modules if "._" not in name]
    for command in ("estimate", "forecast", "simulate"):
        described[f"flags {command}"] = flags(command)
    for path in sorted((RELEASE / "notebooks").glob("*.ipynb")):
        described[f"notebook {path.name}"] = notebook_parameters(path)
    return described


def write_inputs():
    """A map that is noisier in the north, a mask, and a refined shape. Returns values of the shape."""
    cosmology = bs.Cosmology.preset("planck2018")
    z = hp.pix2vec(16, np.arange(12 * 16**2))[2]
    variance = np.outer([20**2, 0.2**2, 0.2**2], 1 + 0.2 * z)
    maps = bs.simulate_map(
        16, cosmology, 12, {"local": 300}, seed=1, polarization=True, beam=900, noise_variance=variance
    )
    columns = ["I_STOKES", "Q_STOKES", "U_STOKES"]
    header = [("POLCCONV", "COSMO")]
    maps = maps.astype(np.float32)
    hp.write_map("map.fits", maps, column_names=columns, column_units="uK", extra_header=header)
    hp.write_map("mask.fits", np.abs(z) > 0.15, dtype=np.uint8)

    cl = bs.Observation(16, cosmology, 12, beam=900, noise_variance=20**2).cl()
    refined = bs.refine(bs.shapes.equilateral(cosmology, 12), cl).bispectrum
    refined.save("refined.npz")
    return {"filters": len(refined.filters), "b(4, 6, 8)": float(refined.reduced(4, 6, 8))}


def estimate(options, checkpoint, sims):
    """The JSON that ``bispectra estimate`` prints."""
    command = ["estimate", *options.split(), "--checkpoint", str(checkpoint), "--sims", str(sims), "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(command) == 0
    return json.loads(printed.getvalue())


def write_checkpoint(name, options):
    """Store 12 simulations. Returns the answers from those, and from a copy that went on to 20."""
    answers = {"options": options, "12": estimate(options, name, 12)}
    with tempfile.TemporaryDirectory() as scratch:
        answers["20"] = estimate(options, shutil.copytree(name, Path(scratch, name)), 20)
    answers["20"]["settings"]["checkpoint"] = name  # in place of the scratch folder's path
    return answers


def write_json(path, table):
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    Path(path).write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    FOLDER.mkdir()  # This fails if the folder exists, since it must never be written anew.
    os.chdir(FOLDER)
    write_json("interface.json", describe())
    answers = {"refined.npz": write_inputs()}
    for name, options in CHECKPOINTS.items():
        answers[name] = write_checkpoint(name, options)
    write_json("answers.json", answers)
