"""The histories of runs, side by side."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxadmm.context.options import is_number
from cvxadmm.driver import Result
from cvxadmm.reference import Comparison
from cvxadmm.reference.aids import unevenness, what_ran
from cvxadmm.support import canvas
from cvxadmm.support.arrays import Array
from cvxadmm.support.canvas import COLOURS, METHOD_COLOURS, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTITIES = ("residual", "primal_residual", "dual_residual", "objective", "rho", "suboptimality")
#: What `x` may be, and its column of the history.
ABSCISSAE = {"iterations": "iteration", "block_updates": "block_updates", "seconds": "seconds"}
#: Runs of one method share its colour, and differ in these.
DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))

#: A label, and its runs: one, or one for each seed.
Curve = tuple[str, list[Result]]


def _result(run: object) -> Result:
    if isinstance(run, cp.Problem):
        run = run.solver_stats and run.solver_stats.extra_stats
        if not isinstance(run, Result):
            raise ValueError("Solve the problem with one of cvxadmm's methods first.")
    if not isinstance(run, Result):
        raise TypeError(f"Expected a Result or a solved problem, but got {type(run).__name__}.")
    return run


def _runs(given: object) -> list[Result]:
    if isinstance(given, Comparison):
        return [row.result for row in given.rows if row.result is not None]
    return [_result(run) for run in (given if isinstance(given, Iterable) else [given])]


def _curves(given: object) -> list[Curve]:
    if isinstance(given, Comparison):
        return [(row.name, [row.result]) for row in given.rows if row.result is not None]
    if isinstance(given, Mapping):
        return [(str(label), _runs(runs)) for label, runs in given.items()]
    return [(result.plan.method, [result]) for result in _runs(given)]


def _optimum(given: object, optimum: float | None) -> float:
    """As minimised. A comparison's is its baseline's."""
    if optimum is not None:
        if not (is_number(optimum) and math.isfinite(optimum)):
            raise ValueError(f"optimum must be a finite number, not {optimum!r}.")
        return float(optimum)
    for found in given.values() if isinstance(given, Mapping) else [given]:
        if isinstance(found, Comparison) and found.baseline is not None:
            best = found[found.baseline].objective
            # A row has the objective as written, and its result the one that was minimised.
            signs = (row.objective * row.result.value for row in found.rows if row.result)
            if math.isfinite(best):
                return -best if any(sign < 0 for sign in signs) else best
    raise ValueError("suboptimality needs optimum=, or a Comparison in which a reference found it.")


def _series(result: Result, quantity: str, optimum: float) -> Array:
    history = result.history
    if quantity == "residual":
        return np.maximum(history["primal_residual"], history["dual_residual"])
    if quantity == "suboptimality":
        return np.abs(history["objective"] - optimum) / (abs(optimum) or 1.0)
    return history[quantity]


def _band(places: list[Array], values: list[Array]) -> tuple[Array, Array, Array, Array]:
    """Places, and the least, median and greatest value there. A run holds its latest value."""
    common = np.unique(np.concatenate(places))
    common = common[common >= max(at[0] for at in places)]
    held = [
        v[np.searchsorted(at, common, "right") - 1] for at, v in zip(places, values, strict=True)
    ]
    return common, np.min(held, axis=0), np.median(held, axis=0), np.max(held, axis=0)


def _draw(ax: "Axes", places: list[Array], values: list[Array], **style: Any) -> None:
    at, middle = places[0], values[0]
    if len(places) > 1 and all(each.size for each in places):
        at, low, middle, high = _band(places, values)
        ax.fill_between(at, low, high, color=style["color"], alpha=0.2, linewidth=0)
    ax.plot(at, middle, marker="o" if middle.size < 15 else None, markersize=4, **style)


def _styles(ax: "Axes", methods: list[str]) -> list[dict[str, Any]]:
    """Each method's colour, with other dashes if the axes have that colour already."""
    own = {METHOD_COLOURS.get(method) for method in methods}
    spare = cycle([colour for colour in COLOURS if colour not in own] or COLOURS)
    colours = {m: METHOD_COLOURS.get(m) or next(spare) for m in dict.fromkeys(methods)}
    used, styles = Counter(str(line.get_color()) for line in ax.lines), []
    for colour in map(colours.__getitem__, methods):
        styles.append({"color": colour, "linestyle": DASHES[used[colour] % len(DASHES)]})
        used[colour] += 1
    return styles


def _column(x: str | None, against: str | None) -> str:
    if x is not None and against is not None:
        raise ValueError("Give either x or against, which is another name for it.")
    name = x or against or "iterations"
    if name not in (*ABSCISSAE, "iteration"):
        raise ValueError(f"x (or against) must be one of {', '.join(ABSCISSAE)}, not {name!r}.")
    return ABSCISSAE.get(name, name)


def plot_convergence(
    results: object,
    quantity: str | None = None,
    *,
    x: str | None = None,
    optimum: float | None = None,
    tolerance: float | None = None,
    against: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The history of one run, or of several side by side.

    `results` is a `Result` or a solved problem, a list of them, a dict of them by label, or a
    `Comparison`. A list or a `Comparison` within a dict, such as one run for each seed, is drawn
    as its median, in a band from its least to its greatest.

    `quantity` is "primal_residual", "dual_residual", "residual" (the larger of the two),
    "objective", "rho" or "suboptimality". By default one run shows both residuals, and several the
    larger. Suboptimality is |f − f*| / |f*|, or |f| if f* = 0. f* is `optimum`, negated by you for
    a Maximize, or else the value of a comparison's baseline.

    `x`, also named `against`, is "iterations", "block_updates" or "seconds". `tolerance` is drawn
    as a line; for a comparison's suboptimality it defaults to the comparison's own.
    """
    if quantity not in (None, *QUANTITIES):
        raise ValueError(f"quantity must be one of {', '.join(QUANTITIES)}, not {quantity!r}.")
    if tolerance is not None and not (is_number(tolerance) and 0 < tolerance < math.inf):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")
    column, curves, shown = _column(x, against), _curves(results), quantity or "residual"
    if not curves or not all(runs for _, runs in curves):
        raise ValueError("There is no result to plot.")
    everything = [run for _, runs in curves for run in runs]
    if not all(column in run.history for run in everything):
        raise ValueError(f"A result that was stored by an earlier release has no {column}.")
    best = _optimum(results, optimum) if shown == "suboptimality" else math.nan
    if tolerance is None and shown == "suboptimality" and isinstance(results, Comparison):
        tolerance = results.tolerance

    ax, first = canvas.axes(ax, (6.8, 4.8)), everything[0]
    drawn = [(label, runs, shown) for label, runs in curves]
    both = quantity is None and len(everything) == 1
    if both:
        drawn = [(name.replace("_", " "), [first], name) for name in QUANTITIES[1:3]]
        ending = f"{first.iterations:,} iterations" + " and a Newton finish" * first.plan.polished
        ax.set_title(f"{literal(curves[0][0])}: {first.status} after {ending}")
    styles, positive = _styles(ax, [runs[0].plan.method for _, runs, _ in drawn]), False
    for (label, runs, name), style in zip(drawn, styles, strict=True):
        values = [_series(run, name, best) for run in runs]
        positive |= any((each > 0).any() for each in values)
        places = [run.history[column] for run in runs]
        _draw(ax, places, values, label=literal(label).lstrip("_"), **style)
    if tolerance is not None:
        ax.axhline(tolerance, color="#777777", linewidth=1, label=f"tolerance {tolerance:g}")
    if shown != "objective" and positive:
        ax.set_yscale("log", nonpositive="mask")
    if column != "seconds" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    words = {
        "residual": "residual" if both else "larger residual",
        "suboptimality": "relative suboptimality",
    }
    ax.set(xlabel=column.replace("_", " "), ylabel=words.get(shown, shown.replace("_", " ")))
    ax.grid(True, alpha=0.25)
    ax.legend()
    canvas.footnote(ax, _what_ran(curves) + [unevenness([run.plan for run in everything])])
    return ax


def _what_ran(curves: list[Curve]) -> list[str]:
    """A line for each kind of run, after the labels that it holds for."""
    labels: dict[str, dict[str, None]] = {}
    for label, runs in curves:
        for run in runs:
            labels.setdefault(what_ran(run.plan), {})[label] = None
    return [f"{literal(', '.join(some))}: {literal(line, 90)}" for line, some in labels.items()]
