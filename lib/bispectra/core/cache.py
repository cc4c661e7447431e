"""Atomic files of arrays, and the on-disk cache of slow products that is built on them."""

import hashlib
import json
import os
import sys
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .code_digest import code_digest
from .errors import BispectraWarning, InputError

Arrays = dict[str, np.ndarray]
PathLike = str | os.PathLike[str]

CACHE_VERSION = 1
CACHE_GB = 5
"""The cache's size limit, unless BISPECTRA_CACHE_GB sets another."""


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` in one step if the block succeeds."""
    path = Path(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_archive(path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Write an .npz file in one step, without pickle.

    Parameters
    ----------
    path : str or Path
    kind : str
        The name of the format, such as "bispectrum".
    version : int
        The version of that format.
    header : mapping
        JSON values. They are stored with `kind` and `version` in the entry "header".
    arrays : dict of str to array
        The other entries.
    """
    entries: dict[str, Any] = {"header": json.dumps({"format": kind, "version": version, **header}), **arrays}
    if pickled := [name for name, array in arrays.items() if np.asarray(array).dtype == object]:
        raise InputError(f"the {kind}'s {pickled[0]} holds Python objects: give numbers or text.")
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **entries)


def read_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], Arrays]:
    """Read what `write_archive` wrote, and return its header and its arrays.

    The file at `path` is refused if it is not of the format `kind`, if it is newer than `version`, or if the
    zip checksums show damage.
    """
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        arrays.pop("allow_pickle", None)  # a stray entry of files that were written under numpy 2.0.0
        header = json.loads(str(arrays.pop("header")))
        found = header["format"]
        found_version = int(header["version"])
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check the path.") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged or is not a {kind} file: restore it or make it anew.") from None
    if found != kind:
        raise InputError(f"{path} is a {found} file, not a {kind} file: check the path.")
    if found_version > version:
        raise InputError(f"{path} has format version {found_version}, above {version}: upgrade bispectra.")
    return header, arrays


def fingerprint(*parts: Any) -> str:
    """A digest of the `parts`, which are arrays and JSON values."""

    def encode(value: Any) -> Any:
        array = np.ascontiguousarray(value)
        if array.dtype == object:
            raise TypeError(f"cannot fingerprint {value!r}")
        return [array.shape, array.dtype.str, hashlib.sha256(array.data).hexdigest()]

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=encode).encode()).hexdigest()[:24]


def cache_folder() -> Path:
    """BISPECTRA_CACHE, or else the user's cache folder."""
    if moved := os.environ.get("BISPECTRA_CACHE"):
        return Path(moved).expanduser()
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or default).expanduser() / "bispectra"


def cached(name: str, key: Any, compute: Callable[[], Arrays]) -> Arrays:
    """The result of a slow calculation, from the disk if it has been done before.

    Parameters
    ----------
    name : str
        The kind of result, with which its file's name begins.
    key : JSON values and arrays
        Every input of the calculation. A digest of the code behind `compute` is added to it.
    compute : callable
        Takes no arguments, and returns a dict of arrays.

    Notes
    -----
    A damaged entry is recomputed, and an unwritable cache only warns. Processes that share a cache may both
    compute an entry, but never see half of one.
    """
    limit = _size_limit()
    path = cache_folder() / f"{name}-{fingerprint(key, code_digest(compute), CACHE_VERSION)}.npz"
    with suppress(InputError):
        arrays = read_archive(path, "cache", CACHE_VERSION)[1]
        with suppress(OSError):
            os.utime(path)
        return arrays
    arrays = compute()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_archive(path, "cache", CACHE_VERSION, {}, arrays)
        _evict(path.parent, limit)
    except OSError as error:
        warnings.warn(
            f"cannot write to the cache {path.parent} ({error.strerror}), so slow steps will be repeated: "
            "set BISPECTRA_CACHE to a writable folder.",
            BispectraWarning,
            stacklevel=1,
        )
    return arrays


def _size_limit() -> float:
    text = os.environ.get("BISPECTRA_CACHE_GB") or str(CACHE_GB)
    with suppress(ValueError):
        if float(text) >= 0:
            return 1e9 * float(text)
    raise InputError(f"BISPECTRA_CACHE_GB is {text!r}: give a number of gigabytes, such as {CACHE_GB}.")


def _evict(folder: Path, limit: float) -> None:
    """Remove the entries that were used longest ago, down to `limit` bytes. Other files are left alone."""
    entries = []
    for path in folder.glob(f"[a-z]*-{'[0-9a-f]' * 24}.npz"):
        with suppress(FileNotFoundError):  # another process is evicting too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (limit := limit - status.st_size) < 0:
            path.unlink(missing_ok=True)
