"""The user's maps of the sky or of noise, as arrays or as files that are read one at a time."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cache import PathLike
from ..core.errors import BispectraWarning, InputError
from ..core.progress import progress
from ..files import SkyMap, check_map, common_frame, read_map
from ..observation.model import Observation

_LARGEST_RMS_RATIO = 3
"""Between one simulation of the noise and the typical one."""


class MapFiles:
    """FITS files that share the options `reading` of `files.read_map`, such as `unit`."""

    def __init__(self, paths: Sequence[PathLike], **reading: Any) -> None:
        self.paths, self.reading = [os.fspath(path) for path in paths], reading


class Maps(Sequence[np.ndarray]):
    """Maps in the layout of an observation. A file is read anew whenever its map is asked for.

    `source` is one map, or a sequence or a dictionary of them. A map is an array, a `SkyMap` or a path.
    """

    def __init__(self, source: Any, o: Observation, *, noise: bool = False) -> None:
        self._used, self._fields, self._lmax, self._noise = o.weight > 0, o.fields, o.lmax, noise
        self._reading: dict[str, Any] = {"fields": o.fields, "nside": o.grid.nside, "signal": not noise}
        if isinstance(source, MapFiles):
            source, self._reading = source.paths, source.reading | self._reading
        keys = list(map(str, source)) if isinstance(source, Mapping) else []
        self._items = list(source.values()) if isinstance(source, Mapping) else self._listed(source)
        if len(self._items) == 0:
            raise InputError(f"no {'noise ' * noise}map was given: give at least one.")
        self.names = keys or [f"{'noise ' * noise}map {i}" for i in range(len(self))]
        self.paths: list[str] = []
        if isinstance(self._items, list):
            self._find_files(rename=not keys)

    def _listed(self, source: Any) -> Any:
        if isinstance(source, str | os.PathLike | SkyMap):
            return [source]
        if not hasattr(source, "__getitem__") or not hasattr(source, "__len__"):
            raise InputError(f"the maps are a {type(source).__name__}: give a list of arrays or of files.")
        if not isinstance(source, np.ndarray | list | tuple):
            return source
        rank = (
            np.ndim(source[0]) if len(source) and not isinstance(source[0], str | os.PathLike | SkyMap) else 2
        )
        if rank == 0 or (rank == 1 and self._fields != "T"):
            return [source]
        if rank == 1 and len(source) == 3 and isinstance(source, np.ndarray):
            raise InputError(
                "three rows could be I, Q and U, or three maps of I: give maps[0], or else list(maps)."
            )
        return source if isinstance(source, np.ndarray) else list(source)

    def _find_files(self, rename: bool) -> None:
        """Check each file's header, and spell out its path for workers in other folders."""
        paths = {i: os.fspath(p) for i, p in enumerate(self._items) if isinstance(p, str | os.PathLike)}
        for i, path in paths.items():
            check_map(path, **self._reading)
            self._items[i] = str(Path(path).expanduser().absolute())
            self.names[i] = path if rename else self.names[i]
        self.paths = list(paths.values())
        common_frame(self.paths)
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"{twice[0]} is given twice: give each map once.")

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        item, name = self._items[index], self.names[index] if len(self) > 1 or self._noise else "the map"
        if isinstance(item, str | os.PathLike):
            item, name = read_map(item, **self._reading), self.names[index]
        if isinstance(item, SkyMap):
            if (item.alm_lmax or self._lmax) < self._lmax:
                raise InputError(
                    f"the a_lm of {name} end at l = {item.alm_lmax}: lower `lmax|--lmax` to that."
                )
            if item.masks and not self._noise and self._used.all():
                message = (
                    f"{name} holds the masks {', '.join(item.masks)}, but none is used: give `mask|--mask`."
                )
                warnings.warn(message, BispectraWarning, stacklevel=1)
            rows = {"T": slice(1), "E": slice(1, None), "TE": slice(None)}[self._fields]
            item = np.where(item.valid, item.values, np.nan)[rows]
        if np.iscomplexobj(item):
            raise InputError(f"{name} is complex: give pixels, such as Observation.grid.synthesis of a_lm.")
        values: np.ndarray = np.atleast_2d(np.ma.filled(np.ma.asarray(item, dtype=float), np.nan))
        if values.shape != self._used.shape:
            raise InputError(
                f"{name} has shape {values.shape}: for fields {self._fields} give {self._used.shape}."
            )
        values = np.where(self._used, values, 0)
        if bad := sum(np.count_nonzero(~(np.abs(row) < 1e20)) for row in values):
            raise InputError(
                f"{name} has {bad} NaN, UNSEEN or masked pixels outside the mask: add them to the mask."
            )
        return values

    @cached_property
    def signatures(self) -> np.ndarray:
        """A few numbers that tell each map from any other: (map, Stokes, rms and three pixels).

        Taking them reads every map, and refuses one that repeats another or is in another unit.
        """
        found = []
        for values in progress(self, "reading maps"):
            rows = [row[used] for row, used in zip(values, self._used, strict=True)]
            found.append([[row.std(), *row[np.arange(1, 4) * len(row) // 4]] for row in rows])
        signatures, seen = np.array(found), dict[bytes, str]()
        typical = np.median(signatures[..., 0], axis=0)
        for name, signature in zip(self.names, signatures, strict=True):
            rms = signature[:, 0]
            if not rms.all():
                raise InputError(f"{name} is flat outside the mask: check that it is the right map.")
            if np.abs(np.log(rms / typical)).max() > np.log(_LARGEST_RMS_RATIO):
                raise InputError(
                    f"{name} has an rms of {rms[0]:.3g} µK, the others {typical[0]:.3g} µK: check its unit."
                )
            if signature.tobytes() in seen:
                raise InputError(f"{name} repeats {seen[signature.tobytes()]}: give each map once.")
            seen[signature.tobytes()] = name
        return signatures
