"""From a cosmology's parameters to CAMB's settings. Each parameter is either honoured or refused."""

import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.bispectrum import CAMB_ACCURACY
from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from .camb_ini import check_lines, read_lines, refuse_class_file

ACCURACY = tuple(sorted(CAMB_ACCURACY))
"""The arguments of CAMB's `set_for_lmax`."""

_NEEDED = {
    "H0": {"H0", "thetastar", "cosmomc_theta"},
    "ombh2": {"ombh2"},
    "omch2": {"omch2"},
    "tau": {"tau", "zrei", "Reion.redshift", "Reion.optical_depth"},
    "As": {"As", "InitPower.As"},
    "ns": {"ns", "InitPower.ns"},
}
"""The six parameters of ΛCDM, and the names that can give each."""

_SYNONYMS = {"optical_depth": "tau", "redshift": "tau", "zrei": "tau", "h": "H0"}
_OUTPUTS = ("WantCls", "WantScalars", "Want_CMB", "Want_CMB_lensing", "DoLensing")
_NONLINEAR_LENSING = ("NonLinear_lens", "NonLinear_both")
_TAKES_TEXT = r"ini|.*(_model|_version|_hierarchy|_predictor|parameterization|_condition|NonLinear|Method)"
_HMCODE_VERSIONS = {
    "HMCode_A_baryon": ("mead", "mead2015", "mead2016"),
    "HMCode_eta_baryon": ("mead", "mead2015", "mead2016"),
    "HMCode_logT_AGN": ("mead2020_feedback",),
}
"""The versions of halofit that read each parameter of baryonic feedback."""


@contextmanager
def using_camb() -> Iterator[Any]:
    """Import CAMB, which is slow, only when it is needed, translate its errors, and release its memory.

    Yields
    ------
    module
        `camb`. What it refuses inside the block is raised as an `InputError`.
    """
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
    """Turn the parameters of a cosmology into CAMB's settings.

    Parameters
    ----------
    parameters
        In the names of `camb.set_params`; or "ini", the text from `read_ini`, and any names of `ACCURACY`.
    lmax
        The last multipole at which the spectra must be accurate.

    Returns
    -------
    camb.CAMBparams
        New settings, which the caller may change.
    """
    parameters = _dotted(parameters)
    accuracy = {name: value for name, value in parameters.items() if name in ACCURACY}
    accuracy["lmax"] = int(max(lmax, parameters.get("lmax") or 0, parameters.get("max_l") or 0))
    if accuracy.get("nonlinear") is not None:
        accuracy["nonlinear"] = bool(accuracy["nonlinear"])  # CAMB would take 0 for True
    with using_camb() as camb:
        if "ini" in parameters:
            settings = _from_ini(camb, parameters["ini"], accuracy)
        else:
            settings = _from_names(camb, parameters, accuracy)
    if accuracy.get("max_eta_k") and "lens_potential_accuracy" not in accuracy:
        settings.max_eta_k = accuracy["max_eta_k"]  # which CAMB's default accuracy would overrule
    if settings.max_eta_k < 2 * lmax:
        raise InputError(
            f"max_eta_k is {settings.max_eta_k:g}, too low for spectra to l = {lmax}: "
            f"give {2 * lmax} or more, or leave it out."
        )
    return settings


def _dotted(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads ``Reion.redshift = 8`` as a table within a table, where CAMB wants one dotted name."""
    flat: dict[str, Any] = {}
    for name, value in parameters.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": each for inner, each in _dotted(value).items()}
        else:
            flat[name] = value
    return flat


def _from_ini(camb: Any, text: str, accuracy: dict[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "params.ini")
        path.write_text(text)
        settings = camb.read_ini(str(path), no_validate=True)
    for name in _OUTPUTS:
        setattr(settings, name, True)
    own_max_eta_k = settings.max_eta_k
    settings.set_for_lmax(**{"nonlinear": settings.NonLinear in _NONLINEAR_LENSING} | accuracy)
    settings.max_eta_k = max(settings.max_eta_k, own_max_eta_k)
    return settings


def _from_names(camb: Any, parameters: Mapping[str, Any], accuracy: dict[str, Any]) -> Any:
    try:
        settings = camb.set_params(**{k: v for k, v in parameters.items() if k not in ACCURACY})
    except (AttributeError, AssertionError) as error:  # such as omegam, which CAMB only derives
        raise ValueError(error) from None
    settings.set_for_lmax(**accuracy)
    settings.NonLinear = parameters.get("NonLinear", settings.NonLinear)
    # CAMB stores a dotted name last of all, and does not turn on the switch that makes it count.
    if "Reion.optical_depth" in parameters and "Reion.use_optical_depth" not in parameters:
        settings.Reion.use_optical_depth = True
    if parameters.get("InitPower.r") and "WantTensors" not in parameters:
        settings.WantTensors = True
    return settings


def check_parameters(parameters: Mapping[str, Any]) -> None:
    """Refuse what would be ignored or cannot be computed, and warn of what is left to CAMB's defaults.

    Parameters
    ----------
    parameters
        As for `camb_settings`. A value of None counts as not given.
    """
    given = {name: value for name, value in _dotted(parameters).items() if value is not None}
    missing = [name for name, spellings in _NEEDED.items() if not given.keys() & {*spellings, "ini"}]
    if "ini" in given and (others := sorted(given.keys() - {"ini", *ACCURACY})):
        raise InputError(f"{others[0]} cannot change a cosmology from an .ini file: edit that file.")
    if "H0" in missing:
        raise InputError(
            f"the cosmology lacks {', '.join(missing)}: give each, in CAMB's names and under no [heading]."
        )
    _check_types(given)
    _check_given_once(given)
    settings = camb_settings(parameters, 100)
    _check_supported(settings)
    if ignored := next(_without_effect(given, settings), None):
        name, reason = ignored
        raise InputError(f"{name} does nothing {reason}, or leave it out.")
    if "tau" in missing and not settings.Reion.Reionization:
        missing.remove("tau")
    if missing:
        _warn_of_defaults(missing, settings)


def _check_types(given: Mapping[str, Any]) -> None:
    """CAMB would take the text "false" for True, and True for the number 1."""
    numbers = {"mnu", "nnu", "r", *ACCURACY}.union(*_NEEDED.values()) - {"nonlinear"}
    for name, value in given.items():
        if isinstance(value, str) and not re.fullmatch(_TAKES_TEXT, name):
            raise InputError(
                f"{name} is the text {value!r}: give a number, or true or false, without quotes."
            )
        if name in numbers and isinstance(value, bool | list):
            raise InputError(f"{name} is {value!r}: give one number.")
    for name in ("lmax", "max_l"):
        if given.get(name, 0) % 1:
            raise InputError(f"{name} is {given[name]}: give a whole number, with no thousands separator.")


def _check_given_once(given: Mapping[str, Any]) -> None:
    """Of two names for one quantity, such as As and InitPower.As, CAMB would keep one."""
    first_names: dict[str, str] = {}
    for name, value in given.items():
        attribute = name.rpartition(".")[2]
        first = first_names.setdefault(_SYNONYMS.get(attribute, attribute), name)
        if given[first] != value:
            raise InputError(f"{first} and {name} set the same thing: keep one.")


def _check_supported(settings: Any) -> None:
    if settings.omk != 0:
        raise InputError("the radial integrals assume a flat universe: set omk=0.")
    if settings.scalar_initial_condition != "initial_adiabatic" or len(settings.InitialConditionVector):
        raise InputError("the shapes are those of adiabatic perturbations: leave out the isocurvature modes.")
    if not hasattr(settings.InitPower, "As"):
        raise InputError("a table of primordial power cannot be given: leave out initial_power_model.")
    for name, needed in (dict.fromkeys(_OUTPUTS, True) | {"WantVectors": False, "Do21cm": False}).items():
        if getattr(settings, name) != needed:
            raise InputError(f"the library needs CAMB's {name} to be {needed}: leave it out.")


def _without_effect(given: Mapping[str, Any], settings: Any) -> Iterator[tuple[str, str]]:
    """Each parameter that another setting cancels, with the reason and the remedy."""
    reionisation = settings.Reion
    halofit_version = getattr(settings.NonLinearModel, "halofit_version", None)
    for name, value in given.items():
        attribute = name.rpartition(".")[2]
        if name.startswith(("halofit", "HMCode", "NonLinearModel")):
            if settings.NonLinear not in _NONLINEAR_LENSING:
                yield name, "to linear lensing: add nonlinear=True"
            versions = _HMCODE_VERSIONS.get(attribute)
            if versions and halofit_version and halofit_version not in versions:
                yield name, f"in halofit's version {halofit_version}: add halofit_version={versions[-1]!r}"
        if attribute in ("r", "At") and value and not (settings.WantTensors and value > 0):
            yield name, "without tensor modes: give a value above 0 and WantTensors=True"
        if name in _NEEDED["tau"] and value:
            if not reionisation.Reionization:
                yield name, "without reionisation: drop Reion.Reionization"
            if reionisation.use_optical_depth != (attribute in ("tau", "optical_depth")):
                yield name, "beside this Reion.use_optical_depth: drop that"
        if name.startswith(("DarkEnergy.", "Recomb.")) and given.keys() & {"thetastar", "cosmomc_theta"}:
            yield name, f"to the H0 that CAMB finds from θ: give H0, write it as {attribute}"
        if name == "bbn_predictor" and "YHe" in given:
            yield name, "beside YHe: drop YHe"


def _warn_of_defaults(missing: list[str], settings: Any) -> None:
    assumed = {name: f"{name} = {getattr(settings, name):g}" for name in ("ombh2", "omch2")}
    assumed |= {name: f"{name} = {getattr(settings.InitPower, name):g}" for name in ("As", "ns")}
    assumed["tau"] = f"reionisation at z = {settings.Reion.redshift:g}"
    warnings.warn(
        f"the cosmology lacks {', '.join(missing)}, so CAMB assumes "
        f"{', '.join(assumed[name] for name in missing)}: give each, if that is not what you mean.",
        BispectraWarning,
        stacklevel=4,
    )


def read_ini(path: PathLike) -> str:
    """Read one of CAMB's .ini files, and refuse any line that would be ignored or misread.

    Parameters
    ----------
    path
        The file. Those that it names in DEFAULT(...) or INCLUDE(...) are looked for beside it.

    Returns
    -------
    str
        Every setting as CAMB has understood it, as the text of one .ini file that needs no other.
    """
    path = Path(path).expanduser()
    lines = read_lines(path)
    refuse_class_file(lines, path)
    lines.pop("lensing_method", None)  # CAMB would keep it for every other cosmology in this process
    with using_camb() as camb, tempfile.TemporaryDirectory() as folder:
        given, understood = Path(folder, "given.ini"), Path(folder, "understood.ini")
        given.write_text("".join(f"{line.key} = {line.value}\n" for line in lines.values()), "utf-8")
        try:
            settings = camb.read_ini(str(given))
        except (camb.CAMBError, ValueError) as error:
            # A failure inside Fortran ends in a list of addresses, and names the temporary file.
            reason = re.split(r"Error termination|Backtrace", str(error))[0].replace(f"({given})", "")
            raise InputError(
                f"CAMB cannot read {path} ({' '.join(reason.split())}): give a whole file, with the keys of "
                "CAMB's own params.ini, or a .toml file with names such as H0 and tau."
            ) from None
        settings.write_ini(str(understood), validate=False)
        check_lines(lines, read_lines(understood))
        return understood.read_text()
