"""The data that a matplotlib figure shows, read back from its artists."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import Collection, LineCollection, PathCollection, QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from .store import Item, rounded

MAX_POINTS = 400
MAX_SIDE = 48

Drawn = tuple[str, Any, dict[str, Any]]
"""A kind, the artist, and its arrays by name."""


def plotted_data(figure: Figure) -> list[Item]:
    """One entry for each curve, set of points, band, image or set of contours.

    `log` names the arrays on a logarithmic scale. A long array is thinned, and its root
    mean square is kept beside it, so that the dropped points still count.
    """
    series = []
    panels = [ax for outer in figure.axes for ax in (outer, *outer.child_axes)]  # type: ignore[attr-defined]
    for panel, ax in enumerate(ax for ax in panels if not hasattr(ax, "_colorbar")):
        for kind, artist, arrays in _drawn(ax):
            label = str(artist.get_label() or "")
            logs = {
                "x": ax.get_xscale() != "linear",
                "y": ax.get_yscale() != "linear",
                "z": isinstance(getattr(artist, "norm", None), LogNorm),
            }
            data = {}
            for name, values in arrays.items():
                array: np.ma.MaskedArray = np.ma.masked_invalid(np.ma.asarray(values, dtype=float))
                thin = _thin(array)
                data[name] = rounded(thin)
                if thin.size < array.size and array.count():
                    data[f"{name}_rms"] = rounded(np.sqrt(np.mean(array.compressed() ** 2)))
            series.append(
                {
                    "panel": panel,
                    "kind": kind,
                    "label": "" if label.startswith("_") else label,
                    "log": [name for name in arrays if logs.get(name)],
                    "data": data,
                }
            )
    return series


def _thin(array: np.ndarray) -> np.ndarray:
    if array.ndim == 1 and array.size > MAX_POINTS:
        # A quarter of the points crowd towards the start, which a logarithmic axis spreads out.
        even = np.linspace(0, array.size - 1, 3 * MAX_POINTS // 4)
        early = np.geomspace(1, array.size - 1, MAX_POINTS // 4)
        return array[np.unique(np.concatenate([even, early]).round().astype(int))]
    if array.ndim > 1:
        rows, columns = (-(-side // MAX_SIDE) or 1 for side in array.shape[:2])
        return array[::rows, ::columns]
    return array


def _xy(*points: Any) -> dict[str, Any]:
    joined = np.ma.concatenate([np.empty((0, 2)), *(np.ma.asarray(p).reshape(-1, 2) for p in points)])
    return {"x": joined[:, 0], "y": joined[:, 1]}


def _drawn(ax: Any) -> Iterator[Drawn]:
    for line in ax.lines:
        yield "line", line, _xy(line.get_xydata())
    for image in ax.images:
        yield "image", image, {"extent": image.get_extent(), "z": image.get_array()}
    for collection in ax.collections:
        yield _collection(ax, collection)
    if ax.patches:
        corners = [patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches]
        yield "patches", ax.patches[0], _xy(*corners)


def _collection(ax: Any, artist: Collection) -> Drawn:
    if isinstance(artist, ContourSet):
        return "contours", artist, _contours(ax, artist)
    if isinstance(artist, QuadMesh):
        grid = np.asarray(artist.get_coordinates())
        return "mesh", artist, {"x": grid[0, :, 0], "y": grid[:, 0, 1], "z": artist.get_array()}
    colours = {} if artist.get_array() is None else {"z": artist.get_array()}
    if isinstance(artist, PathCollection):
        return "points", artist, {**_xy(artist.get_offsets()), "size": artist.get_sizes(), **colours}
    kind = "segments" if isinstance(artist, LineCollection) else "band"
    return kind, artist, {**_xy(*(path.vertices for path in artist.get_paths())), **colours}


def _contours(ax: Any, contours: ContourSet) -> dict[str, Any]:
    """Each contour's length and centre, on the axes' scales: its vertices come and go with rounding."""
    rows = []
    for path in contours.get_paths():
        starts = np.flatnonzero(np.asarray(path.codes) == path.MOVETO)[1:]
        moments = np.zeros(3)
        for piece in np.split(ax.transScale.transform(path.vertices), starts):
            steps = np.hypot(*np.diff(piece, axis=0).T)
            moments += [steps.sum(), *(steps @ (piece[1:] + piece[:-1]) / 2)]
        rows.append([moments[0], *(moments[1:] / (moments[0] or 1))])
    length, x, y = np.reshape(rows, (-1, 3)).T
    return {"z": contours.levels, "length": length, "centre_x": x, "centre_y": y}
