"""Transfer functions and spectra from CAMB."""

import json
import math
import tomllib
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..core.alm import check_fields
from ..core.cache import Arrays, PathLike, cached
from ..core.errors import InputError
from ..core.resources import MAX_LMAX
from ..files import read_text
from .camb_settings import camb_settings, check_parameters, read_ini, using_camb

PRESETS: dict[str, dict[str, Any]] = {
    # WMAP three-year ΛCDM (Spergel et al. 2007), with the linear lensing of its day
    "wmap3": dict(
        H0=73.2, ombh2=0.02229, omch2=0.1054, tau=0.089, ns=0.958, As=2.35e-9, pivot_scalar=0.002,
        mnu=0, num_massive_neutrinos=0, nnu=3.04, nonlinear=False,
    ),
    # Planck 2018 VI, TT,TE,EE+lowE+lensing
    "planck2018": dict(H0=67.36, ombh2=0.02237, omch2=0.12, tau=0.0544, ns=0.9649, As=2.1e-9, mnu=0.06),
}  # fmt: skip


@dataclass(frozen=True)
class Transfer:
    """The transfer functions Δ_l(k), which say how much a wave of the potential adds to each multipole.

    They are for Φ = (3/5) ζ, so that::

        C_l = (2/π) ∫ dk k² P_Φ(k) Δ_l(k)²

    Attributes
    ----------
    k : (k,) array
        In 1/Mpc.
    delta : (field, l, k) array
        In µK.
    """

    k: np.ndarray
    delta: np.ndarray


class Cosmology:
    """A flat cosmology with adiabatic perturbations, whose spectra and transfer functions come from CAMB.

    Parameters
    ----------
    **parameters
        In the names of `camb.set_params`, such as H0, ombh2, omch2, tau, As and ns. With `r`, the spectra
        hold the tensor modes, which are taken as Gaussian. The accuracy is CAMB's default, with non-linear
        lensing, unless `lens_potential_accuracy`, `max_eta_k` or `nonlinear` say otherwise.

    Notes
    -----
    CAMB runs only when a result is first needed, and what it gives is kept in the cache.
    """

    # With its default of 1, CAMB cuts Δ_l(k) at k ≫ l/τ0, which C_l hardly feels but α_l(r) does.
    _bessel_boost = 20

    def __init__(self, **parameters: Any) -> None:
        try:
            text = json.dumps(parameters, default=lambda x: x.tolist(), allow_nan=False)
        except (AttributeError, ValueError):
            raise InputError(
                "a cosmological parameter is not a finite number, text or list: pass one."
            ) from None
        self.parameters: dict[str, Any] = json.loads(text)
        if self.parameters not in PRESETS.values():
            check_parameters(self.parameters)

    @classmethod
    def load(cls, source: "PathLike | Cosmology") -> "Cosmology":
        """The cosmology in `source`: a preset's name, a .toml file of parameters, or CAMB's .ini file."""
        if isinstance(source, Cosmology):
            return source
        suffix = Path(source).suffix.lower()
        if suffix == ".ini":
            return cls(ini=read_ini(source))
        return cls(**parse_toml(read_text(source), source)) if suffix == ".toml" else cls.preset(str(source))

    @classmethod
    def preset(cls, name: str) -> "Cosmology":
        """The cosmology of this `name`: "wmap3", which is the paper's, or "planck2018"."""
        if name not in PRESETS:
            raise InputError(
                f"unknown cosmology {name!r}: choose from {', '.join(PRESETS)}, or a .toml or .ini file."
            )
        return cls(**PRESETS[name])

    def replace(self, **changes: Any) -> "Cosmology":
        """A copy of this cosmology with the parameters in `changes`, as in ``replace(ns=1)``."""
        return Cosmology(**{**self.parameters, **changes})

    def __repr__(self) -> str:
        return f"Cosmology({', '.join(f'{name}={value!r}' for name, value in self.parameters.items())})"

    @property
    def key(self) -> list[Any]:
        """What a cached product of this cosmology depends on."""
        return [self.parameters, version("camb")]

    def camb_parameters(self, lmax: int) -> Any:
        """The `camb.CAMBparams` for spectra to `lmax`."""
        return camb_settings(self.parameters, lmax)

    def potential_power(self, k: np.ndarray | float) -> np.ndarray:
        """The primordial power spectrum of the potential::

            P_Φ(k) = (3/5)² 2π² A_s (k / k_pivot)^(n_s − 1) / k³

        Parameters
        ----------
        k : float or array
            In 1/Mpc.

        Returns
        -------
        array
            In Mpc³, with the shape of `k`. It includes any running of n_s.
        """
        k = np.asarray(k, dtype=float)
        curvature = self.camb_parameters(100).scalar_power(k.ravel()).reshape(k.shape)
        return (3 / 5) ** 2 * 2 * np.pi**2 * curvature / k**3

    def distances(self) -> dict[str, float]:
        """Conformal distances in Mpc to the "horizon", "recombination" and "reionisation"."""

        def compute() -> Arrays:
            with using_camb() as camb:
                background = camb.get_background(self.camb_parameters(100))
                redshift = background.Params.get_zre() if background.Params.Reion.Reionization else 0
                return {
                    "horizon": np.array(background.tau0),
                    "recombination": np.array(background.tau0 - background.tau_maxvis),
                    "reionisation": np.array(background.comoving_radial_distance(redshift)),
                }

        return {name: float(value) for name, value in cached("distances", self.key, compute).items()}

    def spectra(self, lmax: int, *, lensed: bool = True) -> Arrays:
        """Every angular power spectrum of the signal.

        Parameters
        ----------
        lmax : int
        lensed : bool
            Whether the CMB's spectra include lensing.

        Returns
        -------
        dict of str to (lmax + 1,) array
            C_l from l = 0, with no factor of l(l + 1). "TT", "EE", "BB" and "TE" are in µK². "PP" is that of
            the lensing potential, and "TP" and "EP" are its cross-spectra in µK.
        """
        reach = max(2500, _round_up(lmax))

        def compute() -> Arrays:
            with using_camb() as camb:
                results = camb.get_results(self.camb_parameters(reach + 500))
            units = {"lmax": reach, "CMB_unit": "muK", "raw_cl": True}
            return {
                "lensed": results.get_total_cls(**units),
                "unlensed": results.get_unlensed_total_cls(**units),
                "potential": results.get_lens_potential_cls(**units),
            }

        tables = cached("spectra", [self.key, reach], compute)
        columns = np.hstack([tables["lensed" if lensed else "unlensed"], tables["potential"]])[: lmax + 1]
        return dict(zip(("TT", "EE", "BB", "TE", "PP", "TP", "EP"), columns.T.copy(), strict=True))

    def cl(self, lmax: int, *, fields: str = "T", lensed: bool = True) -> np.ndarray:
        """The covariance C_l of the signal in µK², from l = 0.

        Parameters
        ----------
        lmax : int
        fields : str
            "T", "E" or "TE".
        lensed : bool
            Whether it includes lensing.

        Returns
        -------
        (lmax + 1,) array, or (2, 2, lmax + 1) for "TE"
        """
        matrix = spectra_matrix(self.spectra(lmax, lensed=lensed), check_fields(fields))
        return matrix[0, 0] if len(fields) == 1 else matrix

    def transfer(self, lmax: int, *, fields: str = "T", k_sampling: float = 1) -> Transfer:
        """The transfer functions Δ_l(k) at every l, as a `Transfer`.

        Parameters
        ----------
        lmax : int
        fields : str
            "T", "E" or "TE".
        k_sampling : float
            Multiplies the density of the grid in k.
        """
        check_fields(fields)
        reach = _round_up(check_lmax(lmax))

        def compute() -> Arrays:
            settings = self.camb_parameters(100)
            settings.DoLensing = settings.WantTensors = settings.WantTransfer = False
            settings.NonLinear = "NonLinear_none"
            settings.max_l = reach + 50
            # CAMB samples k finely only up to this k·τ0; beyond it j_l(kr) would alias.
            settings.max_eta_k = max(3000, 2 * settings.max_l)
            settings.Accuracy.lSampleBoost = 50
            settings.Accuracy.IntkAccuracyBoost = 2 * k_sampling
            settings.Accuracy.BessIntBoost = self._bessel_boost
            with using_camb() as camb:
                data = camb.get_transfer_functions(settings).get_cmb_transfer_data()
            ell = np.array(data.L, dtype=float)
            delta = np.zeros((2, data.L[-1] + 1, len(data.q)))
            delta[:, data.L] = data.delta_p_l_k[:2] * (5 / 3) * settings.TCMB * 1e6
            delta[1, data.L] *= np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))[:, None]
            fine = np.flatnonzero(np.diff(data.q) < 1e-3)[-1] + 1
            return {"k": np.array(data.q[:fine]), "delta": delta[..., :fine]}

        arrays = cached("transfer", [self.key, reach, float(k_sampling)], compute)
        return Transfer(arrays["k"], arrays["delta"][["TE".index(f) for f in fields], : lmax + 1])


def spectra_matrix(spectra: Arrays, fields: str) -> np.ndarray:
    """Arrange named spectra as a covariance.

    Parameters
    ----------
    spectra : dict of str to (l,) array
        As from `Cosmology.spectra`. TB and EB are taken as zero.
    fields : str
        Any of the letters T, E and B.

    Returns
    -------
    (field, field, l) array
        It is as long as the shortest of the spectra that it needs.
    """
    named = {**spectra, **({"ET": spectra["TE"]} if "TE" in spectra else {})}
    pairs = [a + b for a in fields for b in fields]
    if missing := [pair for pair in pairs if pair in ("TT", "EE", "BB", "TE") and pair not in named]:
        raise InputError(f"the spectra lack {', '.join(missing)}: add them, or use fewer fields.")
    length = min(len(named[pair]) for pair in pairs if pair in named)
    rows = [named[pair][:length] if pair in named else np.zeros(length) for pair in pairs]
    return np.reshape(rows, (len(fields), len(fields), length))


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """The table in the TOML `text`. An error names `source` as where it came from."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source} is not valid TOML ({error}): correct that line.") from None


def check_lmax(lmax: int) -> int:
    """Return `lmax` if a bispectrum can have it, and refuse it if not."""
    if isinstance(lmax, str):
        raise InputError(f"lmax is the text {lmax!r}: give a whole number, without quotation marks.")
    if not isinstance(lmax, int | np.integer) or not 2 <= lmax <= MAX_LMAX:
        raise InputError(f"lmax is {lmax}: choose a whole number from 2 to {MAX_LMAX}.")
    return int(lmax)


def _round_up(lmax: int) -> int:
    """One of a few sizes, so that nearby values of lmax share a cache entry."""
    return 300 if lmax <= 300 else 500 * math.ceil(lmax / 500)
