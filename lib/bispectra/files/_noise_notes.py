"""What the words around a table of noise say of it, and what its numbers give away."""

import re

import numpy as np

from ._table import temperature_scale

SPECTRA = ("TT", "EE", "BB")

LOWEST_POWER = 1e-10
"""In µK², or 0.03 µK·arcmin: below any experiment's noise, and above its value in K²."""

SQUARED_UNIT = re.compile(
    r"(?<![a-z])(\d[\d.]*(e|\^)[-+]?\d+\W*)?"  # a factor in front makes it a unit that is not known
    r"(\(\s*)?(\\?mu[ $]*|micro[ -]?|milli[ -]?|[umμ] ?)?k(elvin)?([ _]?\{?cmb\}?)?"
    r"([ .*-]*(arcmin|deg))?[$)]*((\s*(\^|\*\*)\s*)?\{?2(?!\.?\d)\}?|\s*squared)(_?cmb)?"
    r"([ .*-]*(arcmin|deg)\S*)?",
    re.I,
)
"""A unit of power as people type it: uK^2, mK2, K_CMB**2, $\\mu$K$^2$, (uK arcmin)^2."""

_NAMES_NO_SPECTRUM = r"thermodynamic temperature|temperature units?|polari[sz]ation.sensitive\b"
_DL = re.compile(
    r"\bD_?\{?\\?(l|ell|L)\b|(\\?(l|ell|L) ?\*? ?)?\(\\?(l|ell|L) ?\+ ?1\).{0,12}/ ?\(?2 ?\*? ?\\?(pi|π)"
)


def _lines(notes: str) -> list[str]:
    """Without the separators and quotes that a spreadsheet adds."""
    return [" ".join(re.sub(r'[,;|"]', " ", line).split()) for line in notes.split("\n")]


def units_in(notes: str) -> tuple[list[str], list[str]]:
    """Find the units of power in the text `notes`.

    Returns
    -------
    declared
        Those given as the table's own, as in "units = mK^2", "N_l in K^2" or "[uK^2]", or alone on a line.
    mentioned
        The others. Beside a declared unit, a former one, as in "converted from K^2", is left out.
    """
    declared, mentioned, former = [], [], []
    for line in _lines(notes):
        found = list(SQUARED_UNIT.finditer(line))
        is_alone = not re.search(r"[^\W_]{2}", SQUARED_UNIT.sub("", line))
        for match in found:
            before = line[: match.start()]
            if (
                is_alone
                or match[0][0] == "("
                or re.search(r"(\b(units?|in|of|are)|[\[_:=])\W*$", before, re.I)
            ):
                declared.append(match[0])
            elif re.search(r"\bfrom\W*$", before, re.I):
                former.append(match[0])
            else:
                mentioned.append(match[0])
        if not found and (other := re.fullmatch(r"\W*units?\s*[=:]\s*(\S.*)", line, re.I)):
            declared.append(other[1])
    return _distinct(declared), _distinct(mentioned if declared else mentioned + former)


def _distinct(units: list[str]) -> list[str]:
    return list({temperature_scale(unit, power=2): unit for unit in units}.values())


def symbols_in(notes: str) -> list[str]:
    """Return those of the symbols TT, EE and BB that stand in the text `notes`, in their order there."""
    return list(dict.fromkeys(re.findall(r"(?<![A-Za-z])(TT|EE|BB)(?![A-Za-z])", notes)))


def spectra_in(notes: str) -> list[str]:
    """Return the `symbols_in` the text `notes` or, failing those, the spectra that its words suggest."""
    prose = re.sub(_NAMES_NO_SPECTRUM, "", notes.lower())
    words = re.findall(r"\b(temperature|polari[sz]ation)\b", prose)
    return symbols_in(notes) or list(dict.fromkeys("TT" if word == "temperature" else "EE" for word in words))


def is_titled_dl(notes: str) -> bool:
    """Whether a line of the text `notes` begins with D_ℓ or with ℓ(ℓ+1)N_ℓ/2π, and so labels the table."""
    starts = (_DL.match(line) for line in _lines(notes))
    return any(start and re.search("[DNC]", start[0]) for start in starts)


def speaks_of_dl(notes: str) -> bool:
    """Whether the text `notes` names D_ℓ or ℓ(ℓ+1)/2π, other than just after a denial, as in "not D_l"."""
    denial = r"\b(not?|without)(\W*|( \w+){1,3} )$"
    mentions = (_DL.search(line) for line in notes.split("\n"))
    return any(each and not re.search(denial, each.string[: each.start()], re.I) for each in mentions)


def climbs(power: np.ndarray) -> bool:
    """Whether `power`, from ℓ = 0, is clearly higher in its upper half, as a D_ℓ usually is."""
    lower, upper = np.array_split(power, 2)
    return bool(np.median(upper) > 1.2 * np.median(lower))


def rises_as_dl_from_the_start(power: np.ndarray) -> bool:
    """Whether `power`, from ℓ = 0, grows as ℓ(ℓ+1) up to ℓ = 20, as the D_ℓ of white noise does."""
    l = np.arange(2, min(len(power), 21))
    if len(l) < 4 or not power[l].all():
        return False
    return bool(0.7 < np.polyfit(np.log(l * (l + 1)), np.log(power[l]), 1)[0] < 1.3)


def octaves_of_dl_rise(power: np.ndarray) -> float:
    """Return the longest stretch, in octaves of ℓ, over which `power`, in µK² from ℓ = 0, looks like D_ℓ.

    D_ℓ grows roughly as ℓ² wherever the noise is nearly white, as it is above a knee. N_ℓ also rises if a
    beam has been divided out, but then as exp(ℓ²σ²), whose logarithmic slope doubles in every half octave.
    The slopes that count here span less than a factor of 2, so a Gaussian beam cannot give two in a row.
    Nor does a stretch count where, read as D_ℓ, it would mean less noise than any experiment has.
    """
    edges = len(power) / np.sqrt(2) ** np.arange(40)[::-1]
    edges = edges[edges >= 10].round().astype(int)  # lower bands of a measured spectrum scatter too much
    if len(edges) < 3:
        return 0
    bands = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
    slopes = np.diff(np.log(bands.clip(1e-300))) / np.log(np.sqrt(2))
    is_credible = 2 * np.pi * bands[1:] / edges[1:-1] ** 2 > LOWEST_POWER
    longest = run = 0
    for looks_like_dl in (slopes > 1.2) & (slopes < 2.3) & is_credible:
        run = run + 1 if looks_like_dl else 0
        longest = max(longest, run)
    return longest / 2
