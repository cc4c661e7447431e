"""Printing a forecast, as readable tables or as one JSON object. `core.tables` lays both out."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._version import __version__
from ..core.tables import Columns, fit_tables, fits_record, text_report
from ..shapes.units import unit_notes


def report(
    names: Sequence[str],
    independent: Columns,
    joint: Columns | None,
    correlation: np.ndarray,
    settings: Mapping[str, Any],
    *,
    notes: Sequence[str],
    as_json: bool,
    degenerate: Sequence[Sequence[str]] = (),
) -> None:
    """Print the fits of some shapes.

    Parameters
    ----------
    names, independent, joint, correlation, degenerate
        As for `core.tables.fits_record`.
    settings : mapping
        What was asked for, which the JSON repeats.
    notes : sequence of str
        The sentences above the tables.
    as_json : bool
        Whether to print JSON in place of the text.
    """
    if as_json:
        record = fits_record(names, independent, joint, correlation, degenerate)
        print(json.dumps({**record, "settings": {**settings, "version": __version__}}))
    else:
        print(text_report([*notes, *unit_notes(names)], fit_tables(names, independent, joint, correlation)))
