"""What a notebook calls to take its parameters and to publish its results. See docs/notebooks.md.

The calls always display, and also write files if the notebook has an `output` folder or runs under
run_all.py. Importing this package changes nothing, and needs neither matplotlib nor Jupyter.
"""

from .fits import paper_fit
from .live import sliders
from .markdown import roughly, title
from .paper import printed
from .parameters import begin, start
from .publish import choice, claim, compare, conclude, figure, record, require, say, table
from .session import machine, profile, size
from .style import COLUMN, PAGE, STYLE, shape_style, use_style

__all__ = [
    "COLUMN", "PAGE", "STYLE", "begin", "choice", "claim", "compare", "conclude", "figure", "machine",
    "paper_fit", "printed", "profile", "record", "require", "roughly", "say", "shape_style", "size",
    "sliders", "start", "table", "title", "use_style",
]  # fmt: skip
