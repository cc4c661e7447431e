"""The lines of CAMB's .ini files.

CAMB's own reader passes over a key that it does not know, and reads a number only as far as its first
comma or blank. Either would give another cosmology in silence. So the lines are read here first, and
compared with the settings that CAMB writes back.
"""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import InputError
from ..files import read_text

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?"
_LISTS = ("massive_neutrinos", "nu_mass_degeneracies", "nu_mass_fractions")

_CLASS_NAMES = {"omega_b": "ombh2", "omega_cdm": "omch2", "tau_reio": "tau", "A_s": "As", "n_s": "ns"}
"""CLASS's names, and those of a .toml file."""

_INI_NAMES = {
    "H0": "hubble", "tau": "re_optical_depth", "zrei": "re_redshift", "As": "scalar_amp(1)",
    "ns": "scalar_spectral_index(1)", "nrun": "scalar_nrun(1)", "r": "initial_ratio(1)", "mnu": "omnuh2",
    "nnu": "massless_neutrinos", "YHe": "helium_fraction", "TCMB": "temp_cmb", "nonlinear": "do_nonlinear",
}  # fmt: skip
"""The names of `camb.set_params`, and the keys that set the same thing in an .ini file."""

_READ_UNDER_ANOTHER_NAME = (
    r"thetastar|cosmomc_theta|RECFAST_fudge|do_late_rad_trunction|\w+Boost|neutrino_q_boost"
    r"|Accurate(Polarization|Reionization|BB)|use_tabulated_w"
)
_NOT_COSMOLOGY = (
    # Output, and CAMB's other products
    r"output_\w+|\w+_output_file|FITS_filename|CMB_outputscale|COBE_normalize|feedback_level|version_check"
    r"|print_\w+|Debug\w+|number_of_threads|transfer_\w+|accurate_massive_neutrino_transfers|do_parity_odd"
    r"|\w*bispectrum\w*|redshift\w*|vector_mode|initial_vector|cosmorec_\w+"
)
_NUMERICAL_CHOICES = (
    r"transfer_kmax|transfer_k_per_logint|lensing_method|do_tensor_neutrinos|high_accuracy_default|use_spline_template|AccuracyTarget"
    r"|highL_unlensed_cl_template|RECFAST_Heswitch|lens_output_margin|l_max_scalar|k_eta_max_scalar"
)
"""Keys that CAMB need not write back, or has since dropped. Their numbers must still be read in full."""
_ON, _OFF = r"\.?t.*|[1-9]", r"\.?f.*|0"
_SWITCHES = [
    (r"initial_ratio|tensor_\w+|\w+_max_tensor", "get_tensor_cls", _ON),
    (r"tensor_amp", "tensor_parameterization", "3"),
    (r"re_\w+|reion_\w+", "reionization", _ON),
    (r"re_optical_depth", "re_use_optical_depth", _ON),
    (r"re_redshift", "re_use_optical_depth", _OFF),
    (r"halofit_version|HMcode_\w+", "do_nonlinear", _ON),
    (r"nu_mass_\w+", "massive_neutrinos", r".*[1-9].*"),
    (r"nu_mass_degeneracies", "share_delta_neff", _OFF),
    (r"wafile", "use_tabulated_w", _ON),
]
"""Keys that CAMB reads only if another key, their switch, has a certain value."""


@dataclass(frozen=True)
class Line:
    """One line of an .ini file.

    Attributes
    ----------
    key, value
        The text on either side of the equals sign, without quotes or a comment.
    path, number
        The file, and the line's number in it, from 1.
    depth
        0 in the user's own file, 1 in a file that it includes, and so on.
    """

    key: str
    value: str
    path: Path
    number: int
    depth: int = 0

    def error(self, fault: str) -> InputError:
        """Return the refusal of this line, for a `fault` that ends in its remedy."""
        return InputError(f"line {self.number} of {self.path} {fault}.")


def read_lines(path: Path, including: tuple[Path, ...] = ()) -> dict[str, Line]:
    """Read an .ini file, and the files that it names in DEFAULT(...) and INCLUDE(...).

    Parameters
    ----------
    path
        The file, in any encoding that `files.read_text` knows.
    including
        The files that have led to this one, to notice a circle.

    Returns
    -------
    dict
        The line that holds for each key. A file's own lines hold against those of the files that it names.
    """
    if path.resolve() in including:
        raise InputError(f"{path} includes itself: remove one of the DEFAULT or INCLUDE lines.")
    own: list[Line] = []
    linked: dict[str, list[Path]] = {"INCLUDE": [], "DEFAULT": []}
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        text = re.sub(r"(^|\s)(#|!|;|%\s|//).*", "", raw.strip(' \t"')).rstrip(' \t",;')
        if text == "END":
            break
        if link := re.fullmatch(r"(INCLUDE|DEFAULT)\s*\((.*)\)", text, re.I):
            name = link[2].strip(" '\"")
            beside = path.parent / name  # like CAMB, look there first, and then in the working folder
            elsewhere = not beside.exists() and Path(name).exists()
            linked[link[1].upper()].append(Path(name) if elsewhere else beside)
        elif "=" in text and not text.startswith("COMMENT"):
            key, _, value = text.replace("\u2212", "-").partition("=")
            own.append(Line(key.strip(), value.strip(" \t'\""), path, number, len(including)))
        elif re.fullmatch(r"[\w()]+(\s*[:,;]\s*|\s+)([-+.\d]\S*|[TF])|(?i:default|include)\b.*\.ini.*", text):
            raise Line(text, "", path, number).error(
                f"is {text!r}, which CAMB would pass over: write KEY = VALUE, or begin it with #"
            )

    lines: dict[str, Line] = {}
    for line in own:
        first = lines.setdefault(_bare(line.key), line)
        if first.value != line.value:
            raise line.error(f"sets {line.key} again, after line {first.number}: keep one")
    for other in linked["INCLUDE"] + linked["DEFAULT"]:
        lines = read_lines(other, (*including, path.resolve())) | lines
    return lines


def _bare(key: str) -> str:
    """CAMB takes scalar_amp and scalar_amp(1) for the same key."""
    return key.removesuffix("(1)")


def refuse_class_file(lines: Mapping[str, Line], path: Path) -> None:
    """Refuse the `lines` of the file `path` if they are meant for CLASS, whose files are called .ini too."""
    if "hubble" not in lines and "ombh2" not in lines and lines.keys() & _CLASS_NAMES.keys():
        renamed = ", ".join(f"{ours} for {theirs}" for theirs, ours in _CLASS_NAMES.items())
        raise InputError(
            f"{path} is a file for CLASS, not for CAMB: write its values in a .toml file, in CAMB's names "
            f"(H0, and {renamed})."
        )


def check_lines(lines: Mapping[str, Line], understood: Mapping[str, Line]) -> None:
    """Refuse the first line that CAMB has passed over or cut short.

    Parameters
    ----------
    lines
        The user's lines, from `read_lines`.
    understood
        The lines that CAMB wrote back after it had read them.
    """
    for key, line in lines.items():
        if re.fullmatch(_NUMERICAL_CHOICES, key):
            if re.match(_NUMBER, line.value):
                _check_number(line)
            continue
        if not line.value or re.fullmatch(_NOT_COSMOLOGY, key.partition("(")[0]):
            continue
        if _is_switched_off(line, lines):
            continue
        if key not in understood and not re.fullmatch(_READ_UNDER_ANOTHER_NAME, key):
            raise line.error(f"sets {line.key}, which CAMB would ignore: {_remedy(key, understood)}")
        if key not in understood or re.match(_NUMBER, understood[key].value):
            _check_number(line)
        if key in _LISTS and key in understood and _count(line.value) > _count(understood[key].value):
            raise line.error(f"gives {key} more values than CAMB would read: raise nu_mass_eigenstates")


def _is_switched_off(line: Line, lines: Mapping[str, Line]) -> bool:
    """Whether the line's own file switches it off, as CAMB's params.ini does with its tensor modes.

    If the switch is in a file of defaults below it, the line was written to take effect, and is refused.
    """
    for keys, switch_key, needed in _SWITCHES:
        switch = lines.get(switch_key)
        if switch and re.fullmatch(keys, _bare(line.key)) and not re.fullmatch(needed, switch.value, re.I):
            if line.depth < switch.depth:
                raise line.error(
                    f"sets {line.key}, which does nothing while {switch.path} has {switch.key} = "
                    f"{switch.value}: set {switch.key} too, or leave the line out"
                )
            return True
    return False


def _check_number(line: Line) -> None:
    """A number may be followed by its unit, but by nothing that CAMB would have to read."""
    numbers = rf"{_NUMBER}(,?\s+{_NUMBER})*" if line.key in _LISTS else _NUMBER
    is_placeholder = "$(" in line.value  # CAMB fills it from the environment
    if not is_placeholder and not re.fullmatch(rf"{numbers}(\s+[A-Za-z\[(]\D*|\s*[#!].*)?", line.value):
        raise line.error(
            f"has {line.key} = {line.value}, which CAMB would cut short: write a plain number, with a "
            "decimal point and no thousands separator, and put blanks between the numbers of a list"
        )


def _count(numbers: str) -> int:
    """How many values of a list are not 0."""
    return sum(float(match[1]) != 0 for match in re.finditer(_NUMBER, numbers))


def _remedy(key: str, known: Collection[str]) -> str:
    spellings = {name.lower(): name for name in known}
    spellings |= {name.lower(): ini_name for name, ini_name in _INI_NAMES.items()}
    if near := difflib.get_close_matches(key.lower(), spellings, 1, cutoff=0.8):
        return f"set {spellings[near[0]]} in its place, or use a .toml file for the names of camb.set_params"
    return "correct the key, or begin the line with #"
