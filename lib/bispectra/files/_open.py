"""Opening a user's file, plain or gzipped, and decoding it if it is text."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from ..core.cache import PathLike
from ..core.errors import InputError

MAX_TEXT_BYTES = 50_000_000


@contextmanager
def opened(path: PathLike) -> Iterator[BufferedIOBase]:
    """The bytes of the file at `path`, unzipped, whatever its name. Failures to read become InputError."""
    file = Path(os.path.expanduser(path))
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder: give the path of a file in it.")
        if file.exists() and not file.is_file():
            raise InputError(f"{path} is a pipe or a device: save the data to a file and give its path.")
        with file.open("rb") as stream:
            start = stream.read(2)
            if not start:
                raise InputError(f"{path} is empty: download or write it again.")
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if start == b"\x1f\x8b" else stream
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check the path.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a truncated or damaged gzip file: download or write it again.") from None
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror or error}): check its rights.") from None


def read_text(path: PathLike) -> str:
    """Read a text file, in whichever encoding it was saved.

    UTF-8, UTF-16 and UTF-32 are recognised. Other bytes are read as Windows-1252, which leaves the
    numbers and ASCII names of every common code page as they are.

    Parameters
    ----------
    path
        A file of at most 50 MB, which may be gzipped.

    Returns
    -------
    str
        The text, with Unix line ends, no byte-order mark, and plain spaces for no-break ones.
    """
    with opened(path) as stream:
        data = stream.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES // 10**6} MB, too large for text: check the path.")
    text = _decoded(data)
    if "\0" in text:
        raise InputError(f"{path} is a binary or damaged file: save it as plain text.")
    text = re.sub(r"\r\n?", "\n", text)
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")  # DOS ends a file with 0x1A


def _decoded(data: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return data.decode(encoding, "replace")
    if data.count(0) > len(data) / 4:  # UTF-16 without a mark: every other byte of plain text is 0
        big_endian = data[::2].count(0) > data[1::2].count(0)
        return data.decode("utf-16-be" if big_endian else "utf-16-le", "replace")
    # Python keeps a byte that is not UTF-8 as the character 0xDC00 + byte.
    stray_bytes = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return data.decode("utf-8", "surrogateescape").translate(stray_bytes)
