"""From a cosmology's parameters to CAMB's settings. Each parameter is either honoured or refused."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError

ACCURACY = (
    "lmax", "max_eta_k", "lens_potential_accuracy", "lens_output_margin", "k_eta_fac", "lens_k_eta_reference",
    "nonlinear",
)  # fmt: skip
"""The arguments of CAMB's `set_for_lmax`."""

_NEEDED = {
    "H0": {"H0", "thetastar", "cosmomc_theta"},
    "ombh2": {"ombh2"},
    "omch2": {"omch2"},
    "tau": {"tau", "zrei", "Reion.Reionization", "Reion.redshift", "Reion.optical_depth"},
    "As": {"As", "InitPower.As"},
    "ns": {"ns", "InitPower.ns"},
}
_OUTPUTS = ("WantCls", "WantScalars", "Want_CMB", "Want_CMB_lensing", "DoLensing")


@contextmanager
def using_camb() -> Iterator[Any]:
    """Import CAMB, which is slow, only when it is needed, translate its errors, and release its memory."""
    import camb

    try:
        yield camb
    except InputError:
        raise
    except (camb.CAMBError, camb.CAMBFortranError, ValueError, TypeError) as error:
        raise InputError(f"CAMB refuses the cosmology ({error}): see camb.set_params.") from None
    finally:
        camb.free_global_memory()  # its tables can exceed 1 GB


def camb_settings(parameters: Mapping[str, Any], lmax: int) -> Any:
    """The `camb.CAMBparams` for spectra to `lmax`."""
    accuracy = {name: value for name, value in parameters.items() if name in ACCURACY}
    accuracy["lmax"] = max(lmax, parameters.get("lmax", 0), parameters.get("max_l", 0))
    with using_camb() as camb:
        if "ini" in parameters:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "params.ini")).write_text(parameters["ini"])
                settings = camb.read_ini(str(path), no_validate=True)
            for name in _OUTPUTS:
                setattr(settings, name, True)
            reach, nonlinear = settings.max_eta_k, settings.NonLinear in ("NonLinear_lens", "NonLinear_both")
            settings.set_for_lmax(**{"nonlinear": nonlinear} | accuracy)
            settings.max_eta_k = max(settings.max_eta_k, reach)
        else:
            settings = camb.set_params(**{k: v for k, v in parameters.items() if k not in ACCURACY})
            settings.set_for_lmax(**accuracy)
            settings.NonLinear = parameters.get("NonLinear", settings.NonLinear)
    if accuracy.get("max_eta_k") and "lens_potential_accuracy" not in accuracy:
        settings.max_eta_k = accuracy["max_eta_k"]  # which CAMB's default accuracy would overrule
    if settings.max_eta_k < 2 * lmax:
        raise InputError(
            f"max_eta_k is {settings.max_eta_k:g}, too low for spectra to l = {lmax}: "
            f"give {2 * lmax} or more, or leave it out."
        )
    return settings


def check_parameters(parameters: Mapping[str, Any]) -> None:
    """Refuse what would be ignored or cannot be computed, and warn of what is left to CAMB's defaults."""
    given = {name for name, value in parameters.items() if value is not None}
    missing = [name for name, spellings in _NEEDED.items() if not given & {*spellings, "ini"}]
    if "ini" in given and (others := sorted(given - {"ini", *ACCURACY})):
        raise InputError(f"{others[0]} cannot change a cosmology from an .ini file: edit that file.")
    if "H0" in missing:
        raise InputError(f"the cosmology lacks {', '.join(missing)}: give each, in CAMB's names.")
    settings = camb_settings(parameters, 100)
    if settings.omk != 0:
        raise InputError("the radial integrals assume a flat universe: set omk=0.")
    if settings.scalar_initial_condition != "initial_adiabatic" or len(settings.InitialConditionVector):
        raise InputError("the shapes are those of adiabatic perturbations: leave out the isocurvature modes.")
    for name, needed in (dict.fromkeys(_OUTPUTS, True) | {"WantVectors": False, "Do21cm": False}).items():
        if getattr(settings, name) != needed:
            raise InputError(f"the library needs CAMB's {name} to be {needed}: leave it out.")
    halofit = sorted(name for name in given if name.startswith(("halofit", "HMCode", "NonLinearModel")))
    if halofit and settings.NonLinear not in ("NonLinear_lens", "NonLinear_both"):
        raise InputError(f"{halofit[0]} does nothing to linear lensing: add nonlinear=True, or leave it out.")
    if missing:
        assumed = {name: f"{name} = {getattr(settings, name):g}" for name in ("ombh2", "omch2")}
        assumed |= {name: f"{name} = {getattr(settings.InitPower, name):g}" for name in ("As", "ns")}
        assumed["tau"] = f"reionisation at z = {settings.Reion.redshift:g}"
        warnings.warn(
            f"the cosmology lacks {', '.join(missing)}, so CAMB assumes "
            f"{', '.join(assumed[name] for name in missing)}: give each, if that is not what you mean.",
            BispectraWarning,
            stacklevel=3,
        )


def read_ini(path: PathLike) -> str:
    """CAMB's reading of an .ini file and of those that it includes, written out as one."""
    path = Path(path).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"{path} does not exist: check the path.")
    with using_camb() as camb, tempfile.TemporaryDirectory() as folder:
        try:
            settings = camb.read_ini(str(path))
        except (camb.CAMBError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise InputError(
                f"CAMB cannot read {path} ({reason}): give a whole file, such as CAMB's own params.ini."
            ) from None
        settings.write_ini(str(whole := Path(folder, "params.ini")), validate=False)
        return whole.read_text()
