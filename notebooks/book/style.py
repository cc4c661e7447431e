"""How the figures look: the journal's style, and one colour for each shape."""

from pathlib import Path
from typing import Any

STYLE = Path(__file__).with_name("journal.mplstyle")

COLUMN = 3.5
"""The width of a journal's column, in inches."""
PAGE = 7.2
"""The width of its page."""

_SHAPES: dict[str, tuple[str, Any]] = {
    "local": ("#0072B2", "--"),
    "equilateral": ("#D55E00", "-."),
    "gravitational": ("#009E73", ":"),
    "orthogonal": ("#CC79A7", (0, (7, 1.5, 1, 1.5, 1, 1.5))),
    "isw-lensing": ("#E69F00", "-"),
    "higher-derivative": ("#56B4E9", (0, (9, 2.5))),
    "point-source": ("#777777", (0, (2, 1))),
}


def use_style() -> None:
    """Draw all later figures in the journal's style. `begin` calls this."""
    import matplotlib.style

    matplotlib.style.use(STYLE)


def shape_style(name: str, **changes: Any) -> dict[str, Any]:
    """The colour, dashes and label of the shape `name`, as keywords for matplotlib's `plot`.

    A shape of your own is drawn in solid black. `changes` replace any of the keywords, or add others.
    """
    colour, dashes = _SHAPES.get(name.lower(), ("#000000", "-"))
    return {"color": colour, "linestyle": dashes, "label": name.replace("isw", "ISW"), **changes}
