"""The files of a result: rounded numbers as JSON, and images sealed to the data they show."""

import hashlib
import io
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from PIL.Image import Image

Item = dict[str, Any]

VERSION = 2
"""Of a folder's layout. In version 1 a figure's entries hold data alone, with no labels or limits."""
DIGITS = 7
SEAL = "Plotted data"


def rounded(values: ArrayLike) -> Any:
    """Numbers or nested lists of them, to `DIGITS` digits. What is masked or not finite becomes None."""
    array: np.ma.MaskedArray = np.ma.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a result must be real numbers, not {array.dtype}.")
    if array.dtype.kind != "f":
        return array.tolist()
    flat = [float(f"{x:.{DIGITS}g}") + 0.0 if np.isfinite(x) else None for x in array.filled(np.nan).ravel()]
    return np.array(flat, dtype=object).reshape(array.shape).tolist()


def slug(name: str) -> str:
    """The stem of an item's files."""
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def _layout(value: Any, indent: str = "") -> str:
    """JSON with each row of numbers on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{_layout(key)}: {_layout(entry, inner)}" for key, entry in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _layout(entry, inner) for entry in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)


def write_json(path: Path, value: Any) -> None:
    path.write_text(_layout(value) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is missing or damaged: run its notebook again.") from error


def result_folders(folder: Path) -> list[Path]:
    """The folders of one profile, one for each notebook."""
    return sorted(path for path in folder.glob("[0-9][0-9]_*") if path.is_dir())


def _seal(image: "Image", series: list[Item]) -> str:
    return hashlib.sha256(json.dumps(series, sort_keys=True).encode() + image.tobytes()).hexdigest()


def write_image(path: Path, png: bytes, series: list[Item]) -> None:
    """Write a PNG whose only metadata is one digest of its pixels and its plotted data."""
    from PIL import Image, PngImagePlugin

    image = Image.open(io.BytesIO(png)).convert("RGB")
    info = PngImagePlugin.PngInfo()
    info.add_text(SEAL, _seal(image, series))
    image.save(path, pnginfo=info, optimize=True)


def image_fault(path: Path, series: list[Item]) -> str | None:
    """What is wrong with an image, if anything."""
    from PIL import Image

    if not path.is_file():
        return f"{path.name} is missing"
    try:
        with Image.open(path) as file:
            image = file.convert("RGB")
            seal = file.info.get(SEAL)
    except (OSError, SyntaxError):
        return f"{path.name} is not a readable image"
    if np.asarray(image.convert("L")).std() < 1:
        return f"{path.name} is blank"
    if seal != _seal(image, series):
        return f"{path.name} was not drawn from the stored plotted data"
    return None
