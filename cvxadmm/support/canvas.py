"""What the plots share. Matplotlib is imported only when one is drawn."""

import textwrap
from typing import TYPE_CHECKING

from cvxadmm.support.text import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
#: One colour for each method, in every figure. The first seven are those most often drawn together.
METHOD_COLOURS = {
    "sgs-admm": "#0072B2",
    "direct-admm": "#D55E00",
    "rp-admm": "#009E73",
    "gbs-admm": "#CC79A7",
    "admm": "#E69F00",
    "rac-admm": "#56B4E9",
    "alm": "#333333",
    "jacobi-admm": "#A50F15",
    "prox-jacobi-admm": "#332288",
    "corrected-jacobi-admm": "#44AA99",
    "split-admm": "#999933",
    "consensus-admm": "#AA4499",
    "dual-ascent": "#8C510A",
    "barrier-admm": "#117733",
}
# In a footnote.
LETTERS_AN_INCH = 16


def colour_of(method: str, otherwise: str = "#999999") -> str:
    return METHOD_COLOURS.get(method, otherwise)


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. In a clone of cvxadmm, run: pip install ".[plot]"'
        ) from error
    return plt.subplots(figsize=size, layout="constrained")[1]


def footnote(ax: "Axes", lines: list[str], width: int | None = None) -> None:
    """Add small print under the label of the x axis, by default about as wide as the axes."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = width or max(int(LETTERS_AN_INCH * inches), 40)
    wrapped = [textwrap.fill(line, width) for line in lines if line]
    for earlier in [text for text in ax.texts if text.get_gid() == "footnote"]:
        wrapped.insert(0, earlier.get_text())
        earlier.remove()
    if wrapped:
        label, below = ax.xaxis.label, "offset points"
        note = ax.annotate("\n".join(wrapped), (0.5, 0), (0, -5), xycoords=label, textcoords=below)
        note.set(ha="center", va="top", fontsize=8, color="#555555", gid="footnote")


def literal(name: object, width: int = 40) -> str:
    """A name on one short line, which Matplotlib will not read as mathematics."""
    return shortened(name, width).replace("$", r"\$")
