"""Results as a readable table, or as one JSON object."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._version import __version__
from ..core.tables import Columns, fit_records, fit_tables, text_table
from ..shapes.units import unit_notes


def report(
    names: Sequence[str],
    independent: Columns,
    joint: Columns,
    correlation: np.ndarray,
    settings: Mapping[str, Any],
    *,
    notes: Sequence[str],
    as_json: bool,
) -> None:
    """Print the two fits, which map a quantity's name to its value for each shape."""
    if as_json:
        fits, settings = fit_records(names, independent, joint), {**settings, "version": __version__}
        print(
            json.dumps({"shapes": names, **fits, "correlation": correlation.tolist(), "settings": settings})
        )
    else:
        print(*notes, *unit_notes(names), sep="\n")
        for table in fit_tables(names, independent, joint, correlation):
            print(f"\n{text_table(*table)}")
