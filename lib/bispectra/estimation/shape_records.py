"""How a checkpoint knows its shapes again, so that it can serve any subset or order of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.bispectrum import Bispectrum
from ..theory.triangles import Sample, whitening

_TRIANGLES = 200


@dataclass(frozen=True)
class ShapeRecord:
    """What is stored of one shape. There is a record for each column of the normalisation N."""

    name: str
    """The shape's own name, or "shape" if it has none."""
    lmax: int | None
    """Its `last_multipole`, which tells the cuts of one shape apart. Formats 1 and 2 did not store it."""
    fitted: bool
    """Whether it has a row of N too. The fitted shapes come first."""
    values: np.ndarray
    """The whitened bispectrum on a fixed set of triangles. It does not depend on how the terms are chosen."""


class MissingShape(LookupError):
    """No stored shape is the wanted one. The message completes "differs from this run in its"."""


def last_multipole(b: Bispectrum) -> int:
    """The last multipole at which any ℓ-filter of `b` is not zero."""
    return int(np.flatnonzero(b.filters.any(axis=(0, 1))).max(initial=2))


def shape_records(
    fitted: Sequence[Bispectrum], others: Sequence[Bispectrum], cl: np.ndarray
) -> list[ShapeRecord]:
    """The records of the `fitted` shapes and then the `others`, for a map with the spectrum `cl` in µK²."""
    shapes = [*fitted, *others]
    sample = Sample.draw(whitening(shapes, cl, 1), _TRIANGLES, seed=0)
    return [
        ShapeRecord(b.name or "shape", last_multipole(b), column < len(fitted), sample.values(b))
        for column, b in enumerate(shapes)
    ]


def find_shapes(
    wanted: Sequence[ShapeRecord],
    stored: Sequence[ShapeRecord],
    same_values: Callable[[np.ndarray, np.ndarray], bool],
) -> np.ndarray:
    """The position among the `stored` records of each of the `wanted` ones.

    Parameters
    ----------
    wanted, stored : sequence of ShapeRecord
        The shapes of this run, and those of the checkpoint.
    same_values : callable
        Whether the stored and the wanted `ShapeRecord.values` agree.

    Raises
    ------
    MissingShape
        If one is not there, or has changed.
    """
    fitted = [column for column, record in enumerate(stored) if record.fitted]
    others = [column for column, record in enumerate(stored) if not record.fitted]
    found: list[int] = []
    for shape in wanted:
        # A fitted shape needs a row of N. Any other needs only a column, which a fitted shape has too.
        candidates = fitted if shape.fitted else others + fitted
        named = [column for column in candidates if _is_named(stored[column], column, shape.name)]
        if not named:
            names = ", ".join(dict.fromkeys(stored[column].name for column in candidates))
            kind = "shapes" if shape.fitted else "contaminants"
            raise MissingShape(f"list of {kind} (it has {names}, but not {shape.name})")
        cut = [column for column in named if stored[column].lmax in (None, shape.lmax)]
        if not cut:
            cuts = ", ".join(dict.fromkeys(str(stored[column].lmax) for column in named))
            raise MissingShape(
                f"cuts, `by_lmax|--by-lmax` (it has {shape.name} up to l = {cuts}, but not {shape.lmax})"
            )
        unused = (column for column in cut if column not in found)
        column = next((each for each in unused if same_values(stored[each].values, shape.values)), None)
        if column is None:
            raise MissingShape(
                f"shape {shape.name} (in the shape itself, its cosmology, or the multipoles that it takes)"
            )
        found.append(column)
    return np.array(found)


def _is_named(record: ShapeRecord, column: int, name: str) -> bool:
    """Formats 1 and 2 told shapes of one name apart by adding the column, as in "local 2"."""
    return record.name == name or (record.lmax is None and record.name == f"{name} {column}")
