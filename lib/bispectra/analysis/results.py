"""What `analyze` returns, as numbers, JSON, text, a notebook's tables and a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from .._version import __version__
from ..core.tables import Columns, Table, fit_records, fit_tables, rounded, text_table
from ..estimation.amplitudes import Estimate
from ..observation.model import Observation, stokes
from ..shapes.units import unit_notes
from .model_check import PowerCheck
from .plots import analysis_figure


@dataclass(frozen=True, repr=False)
class Analysis(Estimate):
    """The `Estimate` of the first map, with all that was found on the way. Its bias is ISW-lensing's."""

    maps: Mapping[str, Estimate]
    """That of each map, by its file, key or number."""
    by_lmax: Mapping[int, Estimate]
    """That of the first map, up to each lmax that was asked for."""
    observation: Observation
    """The model, with the noise as it was fitted, if it was."""
    power: PowerCheck
    settings: Mapping[str, Any]
    notes: Sequence[str]
    """Sentences that say what was analysed, and how."""
    history: Sequence[Estimate]
    """The estimate as the simulations of this call came in."""
    masked_map: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `bispectra estimate`."""

        def records(estimate: Estimate) -> dict[str, Any]:
            return fit_records(self.names, *_columns(estimate))

        found = {"shapes": list(self.names), **records(self), "correlation": self.correlation.tolist()}
        if len(self.maps) > 1:
            found["maps"] = [{"file": name, **records(each)} for name, each in self.maps.items()]
        if self.by_lmax:
            found["by_lmax"] = [{"lmax": lmax, **records(each)} for lmax, each in self.by_lmax.items()]
        return found | {"settings": {**self.settings, "version": __version__}}

    def plot(self) -> Any:
        """A matplotlib figure: the map, its power, the convergence and, if asked for, f_NL against lmax."""
        return analysis_figure(
            self.masked_map, stokes(self.power.fields)[0], self.power, self.history, self.by_lmax
        )

    def tables(self) -> list[Table]:
        tables = fit_tables(self.names, *_columns(self), self.correlation)
        if len(self.maps) > 1:
            tables.append(self._series("Each map", self.maps))
        if self.by_lmax:
            tables.append(self._series("Up to lmax", self.by_lmax))
        return tables

    def _series(self, title: str, estimates: Mapping[Any, Estimate]) -> Table:
        """Each shape alone, with its σ, for each of `estimates`."""
        rows = []
        for label, estimate in estimates.items():
            pairs = zip(estimate.independent.value, estimate.independent.sigma, strict=True)
            rows.append([str(label), *(f"{rounded(v, s)} ± {rounded(s, s)}" for v, s in pairs)])
        return [title, *self.names], rows

    def __repr__(self) -> str:
        text = "\n".join([*self.notes, *unit_notes(self.names)])
        return "\n\n".join([text, *(text_table(*table) for table in self.tables())])

    def _repr_html_(self) -> str:
        text = "<br>".join(map(escape, [*self.notes, *unit_notes(self.names)]))
        return f"{super()._repr_html_()}<p>{text}</p>"


def _columns(estimate: Estimate) -> tuple[Columns, Columns]:
    return estimate.independent.columns("lensing_bias"), estimate.joint.columns("lensing_bias")


def outcome(o: Observation, result: Estimate) -> dict[str, Any]:
    """The settings that are known only at the end."""
    fsky = dict(zip(("fsky", "fsky_pol"), o.fsky[: len(o.fields)].tolist(), strict=False))
    sigma_error = max(result.independent.sigma_error.max(), result.joint.sigma_error.max())
    return fsky | {
        "nside": o.grid.nside,
        "sky_lmax": o.sky_lmax,
        "sims": result.sims,
        "subtract_lensing": result.bias_subtracted,
        "sigma_error": float(sigma_error),
    }


def notes(o: Observation, used: np.ndarray, settings: dict[str, Any]) -> list[str]:
    """What was analysed, and how."""
    fsky = " and ".join(f"{settings[key]:.3f}" for key in ("fsky", "fsky_pol") if key in settings)
    ranges = [
        f"{f} from l = {ell[0]} to {ell[-1]}"
        for f, ell in zip(o.fields, map(np.flatnonzero, used), strict=True)
    ]
    if o.noise_model == "white":
        levels = [
            f"{np.median(w[w > 0]) ** -0.5:.3g} µK in {s}"
            for w, s in zip(o.weight, stokes(o.fields), strict=True)
        ]
        noise = f"White noise, in the median pixel {', '.join(levels)}."
    else:
        arcmin = np.sqrt(o.noise_cl(o.lmax)[:, -1]) * 10800 / np.pi
        levels = [f"{level:.3g} µK·arcmin in {f}" for level, f in zip(arcmin, o.sky_fields, strict=True)]
        origin = {"given": "as given", "fit": "fitted to the map", "noise map": "fitted to the noise map"}
        noise = f"Noise {origin.get(settings['noise'], 'from the simulations')}, at lmax {', '.join(levels)}."
    return [
        f"Bispectrum of {' and '.join(ranges)}, sky to l = {o.sky_lmax}, f_sky {fsky}, "
        f"{settings['filter']} filter.",
        noise,
        f"{settings['sims']} simulations from seed {settings['seed']}; "
        f"sigma is good to about {settings['sigma_error']:.1%}, and does not include the MC error.",
        f"The ISW-lensing bias is {'' if settings['subtract_lensing'] else 'NOT '}subtracted.",
    ]
