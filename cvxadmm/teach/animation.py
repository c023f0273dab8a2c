"""A run on a small problem, drawn one block update at a time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.driver import read_options
from cvxadmm.forms.partition import split_terms
from cvxadmm.methods.dual_ascent import DualAscent
from cvxadmm.model import Model, Part
from cvxadmm.plugin.solving import prepare
from cvxadmm.scaling.equilibration import tied_entries
from cvxadmm.support import canvas
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.canvas import literal
from cvxadmm.teach.moves import RecordedMove, Recording, record

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

#: Iterations shown unless `max_iter` says otherwise.
ITERATIONS = 10
#: Points along each side of the contours' grid: smooth curves against the time to evaluate terms.
GRID = 61
#: Contours lie at these shares of the way from the least value in view to the largest.
LEVELS = np.linspace(0.04, 0.9, 12) ** 2
#: The view is wider than the path by this share on each side.
MARGIN = 0.2
INK, PALE = "#333333", "#A9B7C6"


def _entry_names(*models: Model) -> list[str]:
    """Each entry's name, such as x[2], in the first of the models that has the entry."""
    names: dict[int, str] = {}
    for part in (part for model in models for part in model.parts):
        for k, entry in enumerate(part.index.tolist()):
            names.setdefault(entry, part.name if part.index.size == 1 else f"{part.name}[{k}]")
    return [names[entry] for entry in range(len(names))]


def _chosen(coordinates: Sequence[object] | None, names: list[str], model: Model) -> Indices:
    """The two entries to draw: by default the first of the first two blocks."""
    if len(names) < 2:
        raise ValueError("An animation needs two coordinates, but the problem has fewer.")
    if coordinates is None:
        firsts = [part.index[0] for part in model.parts if part.index.size]
        return np.array(firsts[:2] if len(firsts) > 1 else [0, 1])
    if not isinstance(coordinates, list | tuple) or len(coordinates) != 2:
        raise ValueError(f"coordinates must be a pair, such as {tuple(names[:2])}.")
    wanted = [c.name() if isinstance(c, cp.Expression) else c for c in coordinates]
    for name in wanted:
        if not isinstance(name, str) or names.count(name) != 1:
            known = ", ".join(names if len(names) <= 12 else [*names[:6], "…", *names[-6:]])
            raise ValueError(f"{name!r} does not name one coordinate. They are: {known}.")
    if wanted[0] == wanted[1]:
        raise ValueError(f"coordinates names {wanted[0]} twice.")
    return np.array([names.index(str(name)) for name in wanted])


class Plane:
    """L(x, y) on a grid over two entries of x, up to a constant, with all else held."""

    def __init__(self, model: Model, rho: float, pair: Indices, points: Array) -> None:
        self.model, self.rho, self.pair = model, rho, pair
        low, high = points.min(axis=0), points.max(axis=0)
        spans = np.where(high - low > 1e-9 * (1 + abs(high)), high - low, 1 + abs(high))
        self.limits = np.stack([low - MARGIN * spans, high + MARGIN * spans], axis=1)
        self.grid = np.stack(np.meshgrid(*(np.linspace(a, b, GRID) for a, b in self.limits)), -1)
        A, C = (matrix.take(None, pair).toarray() for matrix in (model.A, model.C))
        self.hessian = model.P.take(pair, pair).toarray() + C.T @ C + rho * A.T @ A
        # Only the entries that a term ties to the pair can change the shape of the terms.
        ties = tied_entries(model)
        self.tied = np.flatnonzero(np.isin(ties, ties[pair]))
        (self.terms,) = split_terms(model.terms, [Part("", self.tied)], model.size)
        self.known: dict[bytes, Array] = {}

    def _terms(self, x: Array) -> Array:
        point, at = x[self.tied], np.searchsorted(self.tied, self.pair)
        point[at] = 0.0
        if (key := point.tobytes()) not in self.known:
            values = self.known[key] = np.zeros((GRID, GRID))
            for cell in np.ndindex(GRID, GRID) if self.terms else ():
                point[at] = self.grid[cell]
                values[cell] = sum(term.function(point[term.index]) for term in self.terms)
        return self.known[key]

    def values(self, move: RecordedMove) -> Array:
        """It is not finite outside the terms' domains."""
        model, d = self.model, self.grid - move.x[self.pair]
        pull = move.y + self.rho * (model.A.matvec(move.x) - model.b)
        slope = (model.quadratic(move.x)[1] + model.A.rmatvec(pull))[self.pair]
        with np.errstate(all="ignore"):
            return d @ slope + 0.5 * (d @ self.hessian * d).sum(axis=-1) + self._terms(move.x)


class Scene:
    """The two panels, and how to bring them to any move."""

    def __init__(
        self, ax: "Axes", recording: Recording, plane: Plane, solution: Array | None
    ) -> None:
        self.ax, self.recording, self.plane = ax, recording, plane
        self.path = np.array([move.x[plane.pair] for move in recording.moves])
        self.contours: list[Any] = []
        colour = canvas.METHOD_COLOURS.get(recording.plan.method, canvas.COLOURS[0])
        (self.trail,) = ax.plot([], [], "-", color=colour, linewidth=1.2, alpha=0.5)
        (self.latest,) = ax.plot([], [], "-o", color=colour, linewidth=3, markevery=[-1], zorder=4)
        if solution is not None:
            ax.plot(*solution, "*", color=INK, markersize=13, zorder=3)
            ax.annotate(
                "a solution", tuple(solution), (0, 9), textcoords="offset points", ha="center"
            )
        ax.set(xlim=plane.limits[0], ylim=plane.limits[1])
        ax.grid(False)

        grid = ax.figure.add_gridspec(1, 2)
        ax.set_subplotspec(grid[0])
        side, count = ax.figure.add_subplot(grid[1]), len(recording.iterates)
        residuals = np.array([(s.primal_residual, s.dual_residual) for s in recording.iterates])
        self.curves = []
        for values, style, name in zip(residuals.T, ("-o", "--s"), ("primal", "dual"), strict=True):
            # Rounding would stretch the axis over sixteen decades.
            is_zero = values <= 1e-13 * residuals.max()
            label = name + ", 0 where not drawn" * bool(is_zero.any())
            shown = np.arange(1, count + 1), np.where(is_zero, np.nan, values)
            (line,) = side.plot(
                *shown, style, color=colour, label=label, markersize=3, linewidth=1.5
            )
            self.curves.append((line, *shown))
        if residuals.any():
            side.set_yscale("log")
            low, high = np.log10(side.get_ylim())
            side.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
            side.minorticks_off()
        side.set(xlim=(0, count + 0.5), ylim=side.get_ylim(), xlabel="iteration")
        side.set_title("Residuals")
        side.locator_params(axis="x", integer=True)
        side.legend(loc="best")

    def draw(self, number: int) -> list[Any]:
        ax, move = self.ax, self.recording.moves[number]
        ax.set_title(f"Iteration {move.iteration}: {literal(move.action)}" if number else "Start")
        self.trail.set_data(*self.path[: number + 1].T)
        self.latest.set_data(*self.path[max(number - 1, 0) : number + 1].T)
        done = np.searchsorted(self.recording.ends, number, side="right")
        for line, iterations, values in self.curves:
            line.set_data(iterations[:done], values[:done])
        while self.contours:
            self.contours.pop().remove()
        values, grid = np.ma.masked_invalid(self.plane.values(move)), self.plane.grid
        across, up = grid[..., 0], grid[..., 1]
        if (outside := np.ma.getmaskarray(values)).any():
            self.contours.append(ax.contourf(across, up, outside, [0.5, 1.5], colors="#EEEEEE"))
        if values.count():
            rise = values - values.min()
            if rise.max() > 0:
                levels = LEVELS * rise.max()
                lines = ax.contour(across, up, rise, levels, colors=PALE, linewidths=0.9, zorder=1)
                self.contours.append(lines)
        return []


def _solution(problem: BlockProblem, pair: Indices) -> Array | None:
    """The pair at a solution, if both are the problem's own entries and there is one."""
    if pair.max() >= problem.model.size:
        return None
    result = problem.solve("sgs-admm", max_iter=5000)
    return result.point.x[pair] if result.status == "optimal" else None


def animate(
    problem: cp.Problem | BlockProblem,
    method: str = "sgs-admm",
    *,
    coordinates: Sequence[object] | None = None,
    **options: object,
) -> "FuncAnimation":
    """A textbook run of a small problem, one block update to a frame, beside its residuals.

    The contours are those of L(x, y) = Σ f_i(x_i) + ⟨y, r⟩ + (ρ/2)‖r‖² over two coordinates, with
    the rest of x and y as they are in that frame. `coordinates` names them, as `("x[0]", "z[3]")`
    or `(x[0], z[3])`; the default is the first entry of each of the first two blocks. The run
    starts from the variables' values, leaves them alone, and has `max_iter` iterations, or 10.

    The result plays with a slider in a notebook. `save("run.gif")` writes a GIF, and
    `save("run.html")` one page that needs no other file.
    """
    if not options.get("textbook", True):
        raise ValueError("An animation is that of the textbook run; leave textbook out.")
    options = {**options, "textbook": True, "max_iter": options.get("max_iter", ITERATIONS)}
    read_options(method, options)
    blocks, options, guess = prepare(problem, options)
    recording = record(blocks, method, read_options(method, options), guess)
    if not recording.iterates:
        raise ValueError(
            f"The first iteration of {method} overflowed, so there is nothing to draw."
        )
    model, plan = recording.model, recording.plan
    names = _entry_names(blocks.model, model)
    pair = _chosen(coordinates, names, model)
    solution = _solution(blocks, pair)
    points = [move.x[pair] for move in recording.moves] + ([] if solution is None else [solution])
    is_augmented = method != DualAscent.name
    plane = Plane(model, recording.rho * is_augmented, pair, np.array(points))

    ax = canvas.axes(None, (9.6, 4.6))
    from cvxadmm.teach.player import Player

    scene, figure = Scene(ax, recording, plane, solution), ax.figure
    ax.set(xlabel=literal(names[pair[0]]), ylabel=literal(names[pair[1]]))
    count = f"{plan.block_count} block" + "s" * (plan.block_count != 1)
    figure.suptitle(
        f"Textbook {literal(method)}, {count}, ρ = {recording.rho:g}, on the contours of the "
        + "augmented " * is_augmented
        + "Lagrangian",
        fontsize="medium",
    )
    return Player(figure, scene.draw, len(recording.moves))
