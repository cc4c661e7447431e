"""Pictures of a map and of an analysis. They need matplotlib."""

import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ..core.cache import PathLike, atomic_path
from ..core.errors import InputError
from ..estimation.amplitudes import Estimate
from ..files import check_writable
from ..shapes.names import TEMPLATES
from ..shapes.paper import PRIMORDIAL
from .model_check import PowerCheck


def mollweide(
    ax: Any, values: np.ndarray, label: str, *, limit: float | None = None, width: int = 800
) -> None:
    """Draw a HEALPix RING map with a colour bar, longitude growing to the left. NaN is left grey."""
    import matplotlib

    x, y = np.meshgrid(np.linspace(-2, 2, width), np.linspace(-1, 1, width // 2))
    inside = x**2 / 4 + y**2 < 1
    angle = np.arcsin(y[inside])
    theta = np.arccos((2 * angle + np.sin(2 * angle)) / np.pi)
    phi = -np.pi * x[inside] / (2 * np.cos(angle)) % (2 * np.pi)
    pixels = ducc0.healpix.Healpix_Base(round((len(values) / 12) ** 0.5), "RING").ang2pix(
        np.stack([theta, phi], 1)
    )
    image = np.full(x.shape, np.nan)
    image[inside] = values[pixels]
    limit = limit or float(np.nanpercentile(np.abs(values), 99.5)) or 1.0
    ax.add_patch(matplotlib.patches.Ellipse((0, 0), 4, 2, facecolor="0.6", zorder=-1))
    shown = ax.imshow(image, origin="lower", extent=(-2, 2, -1, 1), cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_axis_off()
    ax.figure.colorbar(shown, ax=ax, location="bottom", shrink=0.6, aspect=30, pad=0.03, label=label)


def analysis_figure(
    masked: np.ndarray,
    stokes: str,
    check: PowerCheck,
    history: Sequence[Estimate],
    by_lmax: Mapping[int, Estimate] | None = None,
) -> Any:
    """The masked map, its power beside the model's, and how each amplitude and its σ converged.

    With `by_lmax`, each amplitude against lmax as well.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    names = history[-1].names if history else ()
    figure = Figure(figsize=(10, 3.6 + 2.6 * len(names)), layout="constrained")
    rows = figure.add_gridspec(1 + len(names), 6, height_ratios=[3.6] + [2.6] * len(names))
    sky, spectrum = figure.add_subplot(rows[0, :3]), figure.add_subplot(rows[0, 3:])
    mollweide(sky, masked, f"{stokes} [µK]")
    for i, field in enumerate(check.fields):
        low, high = (check.expected[i] * np.exp(sign * check.scatter[i]) for sign in (-1, 1))
        spectrum.fill_between(check.ell, low, high, color=f"C{i}", alpha=0.3, label=f"model ± 1σ, {field}")
        spectrum.loglog(check.ell, check.measured[i], "os"[i], color=f"C{i}", label=f"map, {field}")
    spectrum.set(xlabel="ℓ", ylabel="masked ℓ(ℓ+1)C$_ℓ$/2π [µK²]")
    spectrum.legend(ncols=len(check.fields))
    for axis in (spectrum.xaxis, spectrum.yaxis):
        low, high = axis.get_view_interval()
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 4, 6, 8)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    sims = [step.sims for step in history]
    width = 2 if by_lmax else 3
    for i, name in enumerate(names):
        left, right, *third = (figure.add_subplot(rows[1 + i, j : j + width]) for j in range(0, 6, width))
        value, error, sigma = (
            np.array([getattr(s.independent, key)[i] for s in history])
            for key in ("value", "mc_error", "sigma")
        )
        sigma_error = sigma * [step.sigma_error[i] for step in history]
        symbol = "f$_{NL}$" if name.partition(":")[0] in (*PRIMORDIAL, *TEMPLATES) else "amplitude"
        for ax, curve, band, label in ((left, value, error, symbol), (right, sigma, sigma_error, "σ")):
            ax.fill_between(sims, curve - band, curve + band, alpha=0.3)
            ax.plot(sims, curve, ".-")
            ax.errorbar(sims[-1], curve[-1], band[-1], color="C0", capsize=3)
            ax.set(xlabel="simulations", ylabel=label, xlim=(0, 1.05 * sims[-1]))
            ax.set_title(f"{name}: {label} ± its Monte Carlo error", fontsize="medium")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if by_lmax:
            against_lmax(third[0], by_lmax, i)
            third[0].set_ylabel(symbol)
    return figure


def against_lmax(ax: Any, by_lmax: Mapping[int, Estimate], shape: int = 0) -> None:
    """Draw one shape's amplitude against lmax, with the band in which chance keeps it about the last."""
    fits, lmaxes = [each.independent for each in by_lmax.values()], list(by_lmax)
    value, sigma = np.array([[fit.value[shape], fit.sigma[shape]] for fit in fits]).T
    drift = np.sqrt((sigma**2 - sigma[-1] ** 2).clip(0))
    ax.fill_between(lmaxes, value[-1] - drift, value[-1] + drift, color="0.85", label="expected drift, 1σ")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.errorbar(lmaxes, value, sigma, fmt="o", capsize=3, label="estimate ± σ")
    ax.set_title(by_lmax[lmaxes[-1]].names[shape], fontsize="medium")
    ax.set_xlabel("ℓ$_{max}$")
    ax.legend(fontsize="small")


def check_plot_path(path: PathLike) -> None:
    """Refuse now a figure that could not be written."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("`plot|--plot` needs matplotlib: install bispectra with its extra [plot].")
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"`plot|--plot` is {path}: end its name in .png, .pdf or .svg.")
    check_writable(path, overwrite=True)


def save_figure(figure: Any, path: PathLike) -> None:
    """Write `figure` in one atomic step."""
    try:
        with atomic_path(Path(path).expanduser()) as scratch:
            figure.savefig(scratch, dpi=130)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another path.") from None
