"""Surveys whose noise is even over the sky, for forecasts (Table I and later experiments)."""

import os
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..core.alm import check_fields
from ..core.cache import PathLike
from ..core.errors import InputError
from ..files import NoiseTable, read_text
from .cosmology import Cosmology, check_lmax, parse_toml

ARCMIN = np.pi / 10800


def gaussian_beam(fwhm: float, lmax: int) -> np.ndarray:
    """The factor by which a Gaussian beam damps each multipole::

        b_l = exp[−l (l + 1) θ² / (16 ln 2)]

    Parameters
    ----------
    fwhm : float
        The beam's full width at half maximum θ, in arcmin.
    lmax : int

    Returns
    -------
    (lmax + 1,) array
    """
    if not 0 <= fwhm < np.inf:
        raise InputError(f"the beam's FWHM is {fwhm}: give 0 or more arcmin.")
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * (fwhm * ARCMIN) ** 2 / (16 * np.log(2)))


def check_fsky(fsky: float) -> float:
    """Return `fsky` if it is a fraction of the sky, and refuse it if not."""
    if isinstance(fsky, str | bool | list) or not 0 < fsky <= 1:
        raise InputError(f"fsky is {fsky!r}: give a number above 0 and at most 1.")
    return fsky


def check_delensing(share: float) -> float:
    """Return `share` if it is a share of the lensing potential's power, and refuse it if not."""
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise InputError(f"`delensing|--delensing` is {share!r}: give the share removed, from 0 to 1.")
    return share


@dataclass(frozen=True)
class Channel:
    """One frequency band of a survey: a Gaussian beam, and noise that is even over the sky.

    Attributes
    ----------
    fwhm : float
        The beam's full width at half maximum, in arcmin.
    noise, noise_e : float, optional
        White noise in µK·arcmin, for T and for E. Without `noise_e` the channel has no polarisation.
    ghz : float, optional
        The frequency, which is only a label.
    noise_cl : path or array, optional
        In place of white noise, N_l in µK² as it stands in the map, the beam not divided out. It is a file
        or a list of files for `files.NoiseTable`, or from l = 0 the row TT or the rows TT, EE and perhaps BB.
    noise_column, noise_unit : str, optional
        The `column` and the `unit` with which those files are read.
    """

    fwhm: float
    noise: float | None = None
    noise_e: float | None = None
    ghz: float | None = None
    noise_cl: Any = None
    noise_column: str | int | None = None
    noise_unit: str | None = None

    def __post_init__(self) -> None:
        for name in ("fwhm", "noise", "noise_e", "ghz"):
            value = getattr(self, name)
            if value is not None and (isinstance(value, str | bool | list) or not 0 <= value < np.inf):
                raise InputError(f"a channel's {name} is {value!r}: give a number, 0 or more.")
        if self.noise is None and self.noise_cl is None:
            raise InputError("the channel lacks the key 'noise': add it, or noise_cl.")
        if self.noise_cl is not None and (self.noise, self.noise_e) != (None, None):
            raise InputError("a channel has both noise_cl and white noise: put all its noise in noise_cl.")
        if not _files(self.noise_cl):
            if (self.noise_column, self.noise_unit) != (None, None):
                raise InputError("a channel's noise_column and noise_unit need a file as noise_cl: give one.")
            if self.noise_cl is not None:
                object.__setattr__(self, "noise_cl", _noise_rows(self.noise_cl))
        elif isinstance(self.noise_cl, list):
            object.__setattr__(self, "noise_cl", tuple(self.noise_cl))
        if not isinstance(self.noise_column, str | int | None) or not isinstance(self.noise_unit, str | None):
            raise InputError('give a channel\'s noise_column and noise_unit as texts, such as "TT=1,EE=3".')

    def weight(self, field: str, lmax: int, lmin: int = 2) -> np.ndarray | None:
        """The inverse variance b_l² / N_l with which this channel measures the sky.

        Parameters
        ----------
        field : str
            "T" or "E".
        lmax, lmin : int
            The last and the first multipole that a file of noise must hold.

        Returns
        -------
        (lmax + 1,) array or None
            In 1/µK². It is None if the channel does not measure `field`.
        """
        amplitude = self._noise_amplitude(field, lmax, lmin)
        if amplitude is None:
            return None
        if len(amplitude) <= lmax:
            raise InputError(f"a channel's noise_cl ends at l = {len(amplitude) - 1}: extend it to {lmax}.")
        beam = gaussian_beam(self.fwhm, lmax)
        return np.divide(beam, amplitude, out=np.full(lmax + 1, np.inf), where=amplitude > 0) ** 2

    def _noise_amplitude(self, field: str, lmax: int, lmin: int) -> np.ndarray | None:
        """√N_l in µK as it stands in the map, or None if the channel does not measure `field`."""
        row = "TE".index(field)
        if self.noise_cl is None:
            level = self.noise if field == "T" else self.noise_e
            return None if level is None else np.full(lmax + 1, level * ARCMIN)
        if not _files(self.noise_cl):
            return np.sqrt(self.noise_cl[row][: lmax + 1]) if row < len(self.noise_cl) else None
        table = NoiseTable(self.noise_cl, column=self.noise_column, unit=self.noise_unit)
        name = ("TT", "EE")[row]
        if not table.holds(name):
            return None
        return np.sqrt(table.spectrum(name, lmax, lmin=lmin, deconvolved=self.fwhm == 0))


def _files(noise_cl: Any) -> list[PathLike]:
    """The files that a channel's `noise_cl` names; none if it holds numbers."""
    entries = list(noise_cl) if isinstance(noise_cl, list | tuple) else [noise_cl]
    return entries if all(isinstance(entry, str | os.PathLike) for entry in entries) else []


def _noise_rows(given: Any) -> tuple[tuple[float, ...], ...]:
    with suppress(TypeError, ValueError):
        rows = np.array(given, dtype=float, ndmin=2)
        if rows.ndim == 2 and len(rows) <= 3 < rows.shape[1] and ((rows >= 0) & (rows < np.inf)).all():
            return tuple(map(tuple, rows.tolist()))
    raise InputError("a channel's noise_cl is not a spectrum: give a file, or up to three rows of N_l ≥ 0.")


@dataclass(frozen=True)
class Survey:
    """An experiment as a forecast sees it: some channels, a share of the sky, and a range of multipoles.

    Attributes
    ----------
    channels : tuple of Channel
        They are combined by inverse variance.
    fsky : float
        The fraction of the sky that is observed. The Fisher matrix is proportional to it.
    lmin, lmax : int
        The first and last multipole that are measured in temperature.
    lmin_e, lmax_e : int, optional
        The same for E. They default to the temperature's.
    name, source, omits : str
        For reports: what it is called, where its numbers come from, and what they leave out.
    delensing : float
        The share of the lensing potential's power that is removed. It enters `sigma_lensed` alone.
    """

    channels: tuple[Channel, ...]
    fsky: float
    lmax: int
    lmin: int = 2
    lmax_e: int | None = None
    lmin_e: int | None = None
    name: str = ""
    source: str = ""
    omits: str = ""
    delensing: float = 0.0

    def __post_init__(self) -> None:
        check_fsky(self.fsky)
        check_delensing(self.delensing)
        if not self.channels:
            raise InputError("the survey has no channel: add one.")
        for field in "TE":
            lmin, lmax = self.multipoles(field)
            if not isinstance(lmin, int | np.integer) or not 2 <= lmin <= check_lmax(lmax):
                raise InputError(f"lmin for {field} is {lmin!r}: choose a whole number from 2 to {lmax}.")

    @classmethod
    def preset(cls, name: str) -> "Survey":
        """The survey of this `name`: "wmap3", "planck", "simons-observatory" or "cmb-s4"."""
        if name not in PRESETS:
            raise InputError(f"unknown survey {name!r}: choose from {', '.join(PRESETS)}, or a .toml file.")
        return PRESETS[name]

    @classmethod
    def load(cls, source: "PathLike | Survey") -> "Survey":
        """The survey in `source`, which is a preset's name or the path of a .toml file."""
        if isinstance(source, Survey):
            return source
        if Path(source).suffix.lower() == ".toml":
            return cls.from_toml(Path(source))
        return cls.preset(str(source))

    @classmethod
    def from_toml(cls, text: PathLike, folder: PathLike = ".") -> "Survey":
        """A survey from TOML whose keys are the attributes, with one ``[[channels]]`` table per channel.

        Parameters
        ----------
        text : str or Path
            The TOML itself, or the path of a file that holds it. A text is taken as a path if it is a single
            line that ends in ``.toml``, which no survey's TOML can be.
        folder : str or Path
            Where the path of a `noise_cl` starts from. For a file, it is always that file's folder.
        """
        if not isinstance(text, str) or ("\n" not in text and text.lower().endswith(".toml")):
            folder = Path(text).expanduser().parent
            text = read_text(text)
        table = parse_toml(text, "the survey")
        _check_keys(table, cls, ("channels", "fsky", "lmax"))
        if not isinstance(table["channels"], list) or not all(isinstance(c, dict) for c in table["channels"]):
            raise InputError("the survey's channels are not a list of tables: start each with [[channels]].")
        for channel in table["channels"]:
            paths = [
                Path(folder, os.path.expanduser(file)).absolute() for file in _files(channel.get("noise_cl"))
            ]
            if paths:
                channel["noise_cl"] = paths if len(paths) > 1 else paths[0]
        channels = tuple(Channel(**_check_keys(entry, Channel, ("fwhm",))) for entry in table["channels"])
        return cls(**{**table, "channels": channels})

    def multipoles(self, field: str) -> tuple[int, int]:
        """The first and last multipole that are measured in `field`, which is "T" or "E"."""
        if field == "T":
            return self.lmin, self.lmax
        lmin = self.lmin if self.lmin_e is None else self.lmin_e
        lmax = self.lmax if self.lmax_e is None else self.lmax_e
        return lmin, lmax

    def reach(self, fields: str = "T") -> int:
        """The largest multipole measured in any of `fields`."""
        return max(self.multipoles(field)[1] for field in check_fields(fields))

    def noise(self, lmax: int | None = None, *, field: str = "T") -> np.ndarray:
        """The noise of all channels together, with their beams divided out::

            1 / N_l = Σ_channel b_l² / N_l^channel

        Parameters
        ----------
        lmax : int, optional
            By default the last multipole that is measured in `field`. A `noise_cl` is read only that far.
        field : str
            "T" or "E".

        Returns
        -------
        (lmax + 1,) array
            In µK².
        """
        lmax = lmax or self.reach(field)
        last = min(lmax, self.multipoles(field)[1]) if any(c.noise_cl for c in self.channels) else lmax
        first = self.multipoles(field)[0]
        weights = [weight for c in self.channels if (weight := c.weight(field, last, first)) is not None]
        if not weights and field == "T":
            raise InputError("the survey has no temperature: use fields E, or give it N_l of TT.")
        if not weights:
            raise InputError("the survey has no polarisation: use fields T, or give it noise_e or N_l of EE.")
        return np.pad(1 / np.maximum(sum(weights), 1e-100), (0, lmax - last), "edge")

    def cl(self, cosmology: Cosmology, lmax: int | None = None, *, fields: str = "T") -> np.ndarray:
        """The lensed signal plus the noise, which is the C_l that a Fisher matrix needs.

        Parameters
        ----------
        cosmology : Cosmology
        lmax : int, optional
            By default the last multipole that is measured.
        fields : str
            "T", "E" or "TE".

        Returns
        -------
        (lmax + 1,) array, or (2, 2, lmax + 1) for "TE"
            In µK². If the survey leaves out some multipoles up to `lmax`, they are masked (numpy.ma).
        """
        lmax = self.reach(fields) if lmax is None else check_lmax(lmax)
        if lmax > self.reach(fields):
            raise InputError(f"lmax {lmax} is beyond the survey: choose at most {self.reach(fields)}.")
        total = cosmology.cl(lmax, fields=fields).reshape(len(fields), len(fields), -1)
        unmeasured = np.zeros(total.shape, bool)
        for i, field in enumerate(fields):
            total[i, i] += self.noise(lmax, field=field)
            first, last = self.multipoles(field)
            unmeasured[i, i, 2:first] = unmeasured[i, i, last + 1 :] = True
        if unmeasured.any():
            total = np.ma.masked_array(total, unmeasured)
        return total[0, 0] if len(fields) == 1 else total


def _check_keys(table: dict[str, Any], kind: type, required: tuple[str, ...]) -> dict[str, Any]:
    """Return `table` if it has the `required` keys, and only attributes of the dataclass `kind`."""
    known = [field.name for field in fields(kind)]
    what = kind.__name__.lower()
    if unknown := [key for key in table if key not in known]:
        raise InputError(f"unknown {what} key {unknown[0]!r}: choose from {', '.join(known)}.")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"the {what} lacks the key {missing[0]!r}: add it.")
    return table


_ROOT2 = 2**0.5
_WMAP3 = [(28, 460, 41), (20, 560, 61), (12, 680, 94)]

PRESETS = {
    survey.name: survey
    for survey in (
        Survey(
            tuple(Channel(fwhm, noise, noise * _ROOT2, ghz) for fwhm, noise, ghz in _WMAP3),
            fsky=0.77,
            lmax=1000,
            name="wmap3",
            source="Table I of Smith & Zaldarriaga; the noise in E is taken as √2 times that in T",
            omits="foregrounds, uneven and correlated noise",
        ),
        Survey(
            (Channel(9.2, 51, 118, 100), Channel(7.1, 43, 70, 143), Channel(5.0, 65, 105, 217)),
            fsky=0.8,
            lmax=2000,
            name="planck",
            source="Table I of Smith & Zaldarriaga (before launch); noise in E from Planck 2018 I, Table 4",
            omits="foregrounds, uneven noise, and the systematics of polarisation at low l",
        ),
        Survey(
            (Channel(2.2, 8, 8 * _ROOT2, 93), Channel(1.4, 10, 10 * _ROOT2, 145)),
            fsky=0.4,
            lmin=30,
            lmax=3000,
            lmax_e=4000,
            name="simons-observatory",
            source="Simons Observatory Collaboration 2019, baseline large-aperture telescope: 6 µK·arcmin",
            omits="the atmosphere, foregrounds, the other four bands, and Planck's multipoles below 30",
        ),
        Survey(
            (Channel(1, 1, _ROOT2),),
            fsky=0.4,
            lmin=30,
            lmax=4000,
            name="cmb-s4",
            source="CMB-S4 Science Book (2016)",
            omits="the atmosphere, foregrounds, and Planck's multipoles below 30",
        ),
    )
}
