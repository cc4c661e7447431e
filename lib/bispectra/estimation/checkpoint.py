"""The folder in which a Monte Carlo is kept, so that it can be resumed, extended, or used for another map.

It holds these files, and touches no others::

    state.npz                    the averages, with the settings that they depend on
    noise-fit.npz                the noise, if it was fitted
    state-files/SHAPE.npz        each built-in shape, in the terms that were chosen for it
    state-files/subset-N.npz     the averages of a run that went on with only some of the shapes
    state-files/filtered-N.npz   each filtered simulation, if the run is one of `measure_bispectrum`
"""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from ..core.bispectrum import Bispectrum
from ..core.cache import Arrays, PathLike, read_archive, write_archive
from ..core.errors import InputError
from ..theory.cosmology import Cosmology
from . import earlier_formats
from .averages import Averages
from .montecarlo import Sampler
from .shape_records import MissingShape, ShapeRecord, find_shapes

FORMAT_VERSION = 4
FILE_NAME = "state.npz"
NOISE_FIT_NAME = "noise-fit.npz"
NOISE_FIT_VERSION = 1
SUBFOLDER = "state-files"

_CUTS = "lmin", "lmin_e", "lmax_e"
"""Settings that only `analyze` records, from format 3 on. Where they are absent, the shapes show a change."""
_DIGESTS = "mask", "noise"
"""Settings whose stored values would mean nothing to a reader."""


@dataclass(frozen=True)
class _State:
    """What one state file holds."""

    path: Path
    first_format: int
    settings: dict[str, Any]
    shapes: list[ShapeRecord]
    averages: Averages


class Checkpoint:
    """The folder of a Monte Carlo. Each of its files is replaced in one atomic step.

    Parameters
    ----------
    folder : path
        It is made when something is first saved.
    settings : mapping, optional
        What the simulations depend on, by names that a user would know. Each is a JSON value or an array,
        but for "shapes", as in `Sampler.settings`. An `Estimator` adds those of its sampler.

    Attributes
    ----------
    sims : int
        How many simulations the folder held when it was opened.
    first_format : int
        The format in which its run began. An earlier one keeps some of its ways: see `earlier_formats`.
    """

    def __init__(self, folder: PathLike, settings: Mapping[str, Any] | None = None) -> None:
        self.folder = Path(folder).expanduser()
        self.path = self.folder / FILE_NAME
        self.settings = dict(settings or {})
        self.sims = 0
        self.first_format = FORMAT_VERSION
        self._next_save: float | None = None
        if os.path.exists(self.path):
            header, arrays = read_archive(self.path, "checkpoint", FORMAT_VERSION)
            self.sims = int(arrays.get("count", 1))  # `load` refuses a file that lacks the entry
            if self.sims > 0:
                self.first_format = earlier_formats.first_format(header)

    def cosmology(self, cosmology: Cosmology) -> Cosmology:
        """What `cosmology` meant when the run began. Its shapes must be made with this."""
        return earlier_formats.released_cosmology(cosmology) if self.first_format == 1 else cosmology

    def sampler(self, sampler: Sampler) -> Sampler:
        """`sampler` as it was when the run began. Format 1 had other random streams, and no shortcuts."""
        sampler = replace(sampler, plain_control=self.first_format < 4)
        return earlier_formats.released_sampler(sampler) if self.first_format == 1 else sampler

    def load(self) -> Averages | None:
        """The saved averages of this run's shapes, in this run's order, or None if there are none.

        Raises
        ------
        InputError
            If a setting has changed, or a shape is not among those that were saved.
        """
        if (
            saved_sims(self.folder) == 0
        ):  # and not `self.sims`: an earlier Estimator may have used this object
            return None
        state = _read_state(self.folder / FILE_NAME)
        columns = self._compare(state)
        for path in sorted(self.folder.glob(f"{SUBFOLDER}/subset-*.npz")):
            subset = _read_state(path)
            if subset.averages.count >= state.averages.count and subset.first_format == self.first_format:
                try:
                    columns = self._compare(subset)
                except InputError:  # it went on with other shapes
                    continue
                state = subset

        # To go on with fewer shapes must not lose the simulations of the others.
        fitted_now = sum(shape.fitted for shape in self.settings.get("shapes", []))
        fitted_then = sum(shape.fitted for shape in state.shapes)
        has_all = len(columns) == len(state.shapes) and fitted_now == fitted_then
        self.path = state.path if has_all else self._new_subset_path()
        if len(columns) == 0:
            return state.averages
        if self.first_format == 1:  # else the shapes could drift further with every save
            self.settings["shapes"] = [
                ShapeRecord(shape.name, shape.lmax, shape.fitted, state.shapes[column].values)
                for shape, column in zip(self.settings["shapes"], columns, strict=True)
            ]
        rows = columns[[shape.fitted for shape in self.settings["shapes"]]]
        return state.averages.select(rows, columns)

    def _new_subset_path(self) -> Path:
        paths = (self.folder / SUBFOLDER / f"subset-{number}.npz" for number in count(1))
        return next(path for path in paths if not path.exists())

    def _compare(self, state: _State) -> np.ndarray:
        """Refuse a `state` with other settings. Returns the column in it of each of this run's shapes."""
        for name, now in self.settings.items():
            if name == "shapes" or (name in _CUTS and name not in state.settings):
                continue
            then = state.settings.get(name)
            if name == "noise simulations" and then is not None:  # more may follow those that were used
                then = then[: state.averages.count]
                now = now[: state.averages.count]
            if isinstance(now, np.ndarray):
                if not close(then, now):
                    raise self._refusal(name)
            elif then != now:
                raise self._refusal(name if name in _DIGESTS else f"{name} ({then} then, {now} now)")
        same_values = _roughly_same_shape if self.first_format == 1 else close
        try:
            return find_shapes(self.settings.get("shapes", []), state.shapes, same_values)
        except MissingShape as missing:
            raise self._refusal(str(missing)) from None

    def _refusal(self, difference: str) -> InputError:
        if self.first_format == 1 and "spectra" in difference:
            difference += " (give the Observation its Cosmology, if they came from one)"
        return InputError(
            f"the checkpoint {self.folder} differs from this run in its {difference}: "
            "restore that setting, or choose another folder."
        )

    def save(self, averages: Averages) -> None:
        """Write `averages`, with the settings."""
        start = time.monotonic()
        settings = dict(self.settings)
        shapes = settings.pop("shapes", [])
        arrays = averages.to_arrays() | {"shapes": np.array([shape.values for shape in shapes])}
        header: dict[str, Any] = {
            "first_format": self.first_format,
            "shapes": [{"name": shape.name, "lmax": shape.lmax, "fitted": shape.fitted} for shape in shapes],
            "settings": {},
        }
        for name, value in settings.items():
            if isinstance(value, np.ndarray):
                arrays[f"setting {name}"] = value
            else:
                header["settings"][name] = plain(value)
        self._write(self.path, "checkpoint", FORMAT_VERSION, header, arrays)
        self._next_save = start + 30 * (time.monotonic() - start)

    def save_if_due(self, averages: Averages) -> None:
        """`save` the `averages`, but only so often that saving takes a thirtieth of the time."""
        if self._next_save is None or time.monotonic() >= self._next_save:
            self.save(averages)

    def read_shape(self, name: str, lmax: int, whole_lmax: int) -> Bispectrum | None:
        """The simulations' shape `name` up to `lmax`, if it is kept. The run's own lmax is `whole_lmax`."""
        path = self._shape_path(name, lmax, whole_lmax)
        return Bispectrum.load(path) if self.sims > 0 and path.is_file() else None

    def keep_shape(self, name: str, b: Bispectrum, whole_lmax: int) -> None:
        """Save `b`, unless the folder already had simulations, and so has its shapes.

        `read_shape` finds it again by its `name`, its own lmax and the run's `whole_lmax`.
        """
        if self.sims == 0:
            path = self._shape_path(name, b.lmax, whole_lmax)
            self._prepare(path)
            b.save(path)

    def _shape_path(self, name: str, lmax: int, whole_lmax: int) -> Path:
        folder = self.folder / SUBFOLDER if self.first_format >= 3 else self.folder
        cut = "" if lmax == whole_lmax else f"-to-{lmax}"
        return folder / f"{quote(name, safe='=')}{cut}.npz"

    def read_noise_fit(self) -> Arrays | None:
        """The arrays of the noise fit that the simulations were made with, if there is one."""
        path = self.folder / NOISE_FIT_NAME
        if not os.path.exists(path):
            return None
        arrays = read_archive(path, "noise fit", NOISE_FIT_VERSION)[1]  # refuses the user's file of this name
        return arrays if self.sims > 0 else None

    def keep_noise_fit(self, arrays: Arrays) -> None:
        """Save `arrays` for `read_noise_fit`, unless the folder already had simulations, and so has a fit."""
        if self.sims == 0:
            self._write(self.folder / NOISE_FIT_NAME, "noise fit", NOISE_FIT_VERSION, {}, arrays)

    def _write(self, path: Path, kind: str, version: int, header: dict[str, Any], arrays: Arrays) -> None:
        self._prepare(path)
        try:
            write_archive(path, kind, version, header, arrays)
        except OSError as error:
            raise _unwritable(path, error) from None

    def _prepare(self, path: Path) -> None:
        """Make the folder of `path`, and remove the scratch file of a run that was killed as it wrote."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            for scratch in path.parent.glob(f".{'[0-9a-f]' * 32}.{path.name}"):
                scratch.unlink(missing_ok=True)
        except OSError as error:
            raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write the checkpoint {path} ({error.strerror}): choose a writable folder.")


def _read_state(path: Path) -> _State:
    header, arrays = read_archive(path, "checkpoint", FORMAT_VERSION)
    try:
        header, arrays = earlier_formats.upgraded(header, arrays)
        described = zip(header["shapes"], arrays["shapes"], strict=True)
        shapes = [ShapeRecord(**about, values=values) for about, values in described]
        stored = {key.removeprefix("setting "): arrays[key] for key in arrays if key.startswith("setting ")}
        settings = header["settings"] | stored
        averages = Averages.from_arrays(arrays)
    except KeyError as error:
        raise InputError(f"{path} lacks the entry {error}: restore it or make it anew.") from None
    return _State(path, earlier_formats.first_format(header), settings, shapes, averages)


def saved_sims(folder: PathLike) -> int:
    """How many simulations the checkpoint in `folder` holds for all of its shapes."""
    return Checkpoint(folder).sims


def plain(value: Any) -> Any:
    """`value`, but a numpy scalar as Python's own kind of number, which JSON can hold."""
    return value.item() if isinstance(value, np.generic) else value


def close(saved: np.ndarray | None, now: np.ndarray) -> bool:
    """Whether the array `now` equals the `saved` one, but for the rounding of another machine."""
    return (
        saved is not None
        and saved.shape == now.shape
        and np.allclose(saved, now, 1e-4, 1e-7 * abs(now).max())
    )


def _roughly_same_shape(saved: np.ndarray, now: np.ndarray) -> bool:
    return bool(np.linalg.norm(saved - now) <= earlier_formats.SHAPE_TOLERANCE * np.linalg.norm(saved))
