"""What the plots share. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING

from cvxadmm.support.text import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")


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


def literal(name: object, width: int = 40) -> str:
    """A name on one short line, which Matplotlib will not read as mathematics."""
    return shortened(name, width).replace("$", r"\$")
