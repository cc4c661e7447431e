"""Pictures of a map and of an analysis. They need matplotlib."""

import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cache import PathLike, atomic_path
from ..core.car import AXES, CarGrid
from ..core.errors import InputError
from ..core.grids import Grid
from ..estimation.amplitudes import Estimate
from ..files import check_writable
from ..shapes.names import TEMPLATES
from ..shapes.paper import PRIMORDIAL
from .model_check import PowerCheck


def mollweide(
    ax: Any,
    values: np.ndarray,
    label: str,
    *,
    limit: float | None = None,
    width: int = 800,
    grid: Grid | None = None,
) -> None:
    """Draw a map with a colour bar, with longitude growing to the left.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    values : (pixel,) array
        The map. NaN is left grey.
    label : str
        Of the colour bar.
    limit : float, optional
        The colours run from −limit to +limit. By default they cover 99.5% of the pixels.
    width : int
        Of the image, in dots.
    grid : Grid, optional
        The map's pixels, if they are not HEALPix in RING order.
    """
    import matplotlib

    x, y = np.meshgrid(np.linspace(-2, 2, width), np.linspace(-1, 1, width // 2))
    inside = x**2 / 4 + y**2 < 1
    angle = np.arcsin(y[inside])
    theta = np.arccos((2 * angle + np.sin(2 * angle)) / np.pi)
    phi = -np.pi * x[inside] / (2 * np.cos(angle)) % (2 * np.pi)
    grid = grid or Grid.healpix(round((len(values) / 12) ** 0.5))
    pixels = grid.pixel_at(theta, phi)
    image = np.full(x.shape, np.nan)
    image[inside] = np.where(pixels >= 0, values[pixels], np.nan)
    ax.add_patch(matplotlib.patches.Ellipse((0, 0), 4, 2, facecolor="0.6", zorder=-1))
    shown = ax.imshow(image, origin="lower", extent=(-2, 2, -1, 1), **_colours(values, limit))
    ax.set_axis_off()
    ax.figure.colorbar(shown, ax=ax, location="bottom", shrink=0.6, aspect=30, pad=0.03, label=label)


def draw_map(ax: Any, values: np.ndarray, label: str, grid: Grid | None = None) -> None:
    """Draw a CAR patch as an image with its coordinates, and any other map in Mollweide's projection.

    `ax`, `values`, `label` and `grid` are as for `mollweide`. Longitude grows to the left in both.
    """
    if not isinstance(grid, CarGrid) or grid.whole:
        mollweide(ax, values, label, grid=grid)
        return
    half_width, half_height = np.degrees([grid.ra_step, grid.dec_step]) / 2
    ra_edges = grid.ra[0] - half_width, grid.ra[-1] + half_width
    dec_edges = grid.dec[0] - half_height, grid.dec[-1] + half_height
    # Shapes are true in the middle of the patch.
    aspect = 1 / max(np.cos(np.radians(grid.dec.mean())), 0.2)
    layout = {"origin": "lower", "extent": (*ra_edges, *dec_edges), "aspect": aspect}
    shown = ax.imshow(values.reshape(grid.shape), **layout, **_colours(values, None))
    longitude, latitude = AXES[grid.frame]
    ax.set(xlabel=f"{longitude} [°]", xlim=sorted(ra_edges, reverse=True), facecolor="0.6")
    ax.set(ylabel=f"{latitude} [°]", ylim=sorted(dec_edges))
    ax.xaxis.set_major_formatter(lambda ra, _: f"{ra % 360:g}")
    ax.figure.colorbar(shown, ax=ax, location="bottom", shrink=0.6, aspect=30, pad=0.03, label=label)


def _colours(values: np.ndarray, limit: float | None) -> dict[str, Any]:
    limit = limit or float(np.nanpercentile(np.abs(values), 99.5)) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def analysis_figure(
    masked: np.ndarray,
    stokes: str,
    check: PowerCheck,
    history: Sequence[Estimate],
    by_lmax: Mapping[int, Estimate] | None = None,
    *,
    grid: Grid | None = None,
) -> Any:
    """A matplotlib figure of an analysis: the map and its power, and then a row for each shape.

    A panel that would hold a single point is left out, and so is a row that has no panel.

    Parameters
    ----------
    masked : (pixel,) array
        The map in µK, with NaN in the mask.
    stokes : str
        Its Stokes parameter, such as "I".
    check : PowerCheck
        Its power beside the model's.
    history : sequence of Estimate
        The estimates as the simulations came in.
    by_lmax : mapping of int to Estimate, optional
        The estimates up to each lmax, which add a third panel to each shape's row.
    grid : Grid, optional
        The map's pixels, if they are not HEALPix.
    """
    from matplotlib.figure import Figure

    sims = [step.sims for step in history]
    shows_convergence = len(set(sims)) > 1
    cuts = by_lmax if by_lmax and len(by_lmax) > 1 else None
    columns = (2 if shows_convergence else 0) + (1 if cuts else 0)
    names = history[-1].names if history and columns else ()
    figure = Figure(figsize=(10, 3.6 + 2.6 * len(names)), layout="constrained")
    rows = figure.add_gridspec(1 + len(names), 6, height_ratios=[3.6] + [2.6] * len(names))
    sky = figure.add_subplot(rows[0, :3])
    spectrum = figure.add_subplot(rows[0, 3:])
    draw_map(sky, masked, f"{stokes} [µK]", grid)
    _draw_power(spectrum, check)

    for shape, name in enumerate(names):
        width = 6 // columns
        panels = [figure.add_subplot(rows[1 + shape, j : j + width]) for j in range(0, 6, width)]
        value = np.array([step.independent.value[shape] for step in history])
        mc_error = np.array([step.independent.mc_error[shape] for step in history])
        sigma = np.array([step.independent.sigma[shape] for step in history])
        sigma_error = sigma * [step.sigma_error[shape] for step in history]
        symbol = "f$_{NL}$" if name.partition(":")[0] in (*PRIMORDIAL, *TEMPLATES) else "amplitude"
        if shows_convergence:
            _draw_convergence(panels[0], sims, value, mc_error, name, symbol)
            _draw_convergence(panels[1], sims, sigma, sigma_error, name, "σ")
        if cuts:
            against_lmax(panels[-1], cuts, shape)
            panels[-1].set_ylabel(symbol)
    return figure


def _draw_power(ax: Any, check: PowerCheck) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    for i, field in enumerate(check.fields):
        low, high = (check.expected[i] * np.exp(sign * check.scatter[i]) for sign in (-1, 1))
        ax.fill_between(check.ell, low, high, color=f"C{i}", alpha=0.3, label=f"model ± 1σ, {field}")
        ax.loglog(check.ell, check.measured[i], "os"[i], color=f"C{i}", label=f"map, {field}")
    ax.set(xlabel="ℓ", ylabel="masked ℓ(ℓ+1)C$_ℓ$/2π [µK²]")
    ax.legend(ncols=len(check.fields))
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=_ticks_in_a_decade(high / low)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _ticks_in_a_decade(span: float) -> tuple[float, ...]:
    if span > 300:
        return (1,)
    return (1, 2, 5) if span > 6 else (1, 1.5, 2, 3, 4, 6, 8)


def _draw_convergence(
    ax: Any, sims: list[int], curve: np.ndarray, error: np.ndarray, name: str, symbol: str
) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.fill_between(sims, curve - error, curve + error, alpha=0.3)
    ax.plot(sims, curve, ".-")
    ax.errorbar(sims[-1], curve[-1], error[-1], color="C0", capsize=3)
    ax.set(xlabel="simulations", ylabel=symbol, xlim=(0, 1.05 * sims[-1]))
    ax.set_title(f"{_as_text(name)}: {symbol} ± its Monte Carlo error", fontsize="medium")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _as_text(name: str) -> str:
    """`name`, such that matplotlib takes no part of it for mathematics."""
    return name.replace("$", r"\$")


def against_lmax(ax: Any, by_lmax: Mapping[int, Estimate], shape: int = 0) -> None:
    """Draw one shape's amplitude against lmax, with the band in which chance keeps it about the last.

    An estimate up to a lower lmax differs from the last one by √(σ² − σ_last²), since it uses a part of the
    same data.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    by_lmax : mapping of int to Estimate
        As in `Analysis.by_lmax`, with lmax rising.
    shape : int
        The shape's place among the names.
    """
    lmaxes = list(by_lmax)
    value = np.array([each.independent.value[shape] for each in by_lmax.values()])
    sigma = np.array([each.independent.sigma[shape] for each in by_lmax.values()])
    drift = np.sqrt((sigma**2 - sigma[-1] ** 2).clip(0))
    ax.fill_between(lmaxes, value[-1] - drift, value[-1] + drift, color="0.85", label="expected drift, 1σ")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.errorbar(lmaxes, value, sigma, fmt="o", capsize=3, label="estimate ± σ")
    ax.set_title(_as_text(by_lmax[lmaxes[-1]].names[shape]), fontsize="medium")
    ax.set_xlabel(r"$\ell_{\max}$")
    ax.legend(fontsize="small")


def check_plot_path(path: PathLike) -> None:
    """Refuse now a figure that could not be written to `path`."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("`plot|--plot` needs matplotlib: install bispectra with its extra [plot].")
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"`plot|--plot` is {path}: end its name in .png, .pdf or .svg.")
    check_writable(path, overwrite=True)


def save_figure(figure: Any, path: PathLike) -> None:
    """Write the matplotlib `figure` to `path`, in one atomic step."""
    try:
        with atomic_path(Path(path).expanduser()) as scratch:
            figure.savefig(scratch, dpi=130)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another path.") from None
