"""What a notebook calls to state its sizes and to publish its results. See docs/notebooks.md.

Importing this package selects the plot style. In JupyterLab the calls only display;
under run_all.py they also write into results/.
"""

import matplotlib.style

from .paper import printed
from .publish import compare, figure, record, say, table
from .session import STYLE, profile, size

__all__ = ["COLUMN", "PAGE", "compare", "figure", "printed", "profile", "record", "say", "size", "table"]

COLUMN, PAGE = 3.5, 7.2
"""Widths of a journal's column and page, in inches."""

matplotlib.style.use(STYLE)
