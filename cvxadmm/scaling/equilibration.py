"""Equilibration, as a unit for each entry, each row and the objective.

The data is never rescaled. ADMM on the equilibrated problem with penalty ρ is ADMM on the user's
problem with the penalty ρ·worth/unit² on each row or entry, so the methods use those.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxadmm.model import Model, Point
from cvxadmm.operators.loops import components
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import LOWER, UPPER, Piecewise
from cvxadmm.scaling.rough_units import or_else, rough_units
from cvxadmm.scaling.slacks import Slacks
from cvxadmm.support.arrays import Array, Indices, largest

ROUNDED_ZERO = 1e-11
# A limit that does not push x from zero is no unit if it is this large, as 1e20 for "no limit" is,
NO_LIMIT = 1e15
# or if it is this many times the least of the others.
LOOSE = 1e6


@dataclass(frozen=True, eq=False)
class Scaling:
    """Typical sizes. Independent parts of a problem each get their own unit of the objective."""

    #: of each entry of x, equal within each group of a term
    entry: Array
    #: of each row of Ax
    row: Array
    #: of the objective's change over one unit of each entry, and of each row
    entry_worth: Array
    row_worth: Array
    #: The independent part of each entry, then of each row of A, then of each row of C.
    part: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @cached_property
    def entry_penalty(self) -> Array:
        return self.entry_worth / self.entry**2

    @cached_property
    def row_penalty(self) -> Array:
        return self.row_worth / self.row**2

    def size_of(self, point: Point) -> float:
        """The largest entry of x or y, in these units."""
        return max(largest(point.x / self.entry), largest(point.y * self.row / self.row_worth))


def tied_entries(model: Model) -> Indices:
    """For each entry, the one member that stands for its group of a term."""
    ties = np.arange(model.size)
    for term in model.terms:
        if not isinstance(term.function, Piecewise):
            labels = term.function.groups(term.index.size)
            member = np.empty(labels.max(initial=0) + 1, np.intp)
            member[labels] = term.index
            ties[term.entries] = member[labels]
    return ties


def _independent_parts(model: Model, ties: Indices) -> Indices:
    """A label for each entry, then each row of A and of C, shared by all that are linked."""
    n, m = model.size, model.b.size
    links = [(np.arange(n), ties)]
    for matrix, offset in ((model.A, n), (model.C, n + m), (model.P, 0)):
        links.append((matrix.entry_rows + offset, matrix.indices))
        for piece in matrix.pieces:
            touched = np.concatenate([piece.rows + offset, piece.columns])
            links.append((touched, np.full(touched.size, piece.columns[0])))
    first, second = (np.concatenate(ends) for ends in zip(*links, strict=True))
    return components(n + m + model.d.size, first, second)


def _typical(sizes: Array, labels: Indices, count: int) -> Array:
    """Each label's geometric mean of its positive sizes, or NaN if it has none.

    Sizes that are mere rounding beside the label's mean are left out.
    """
    given = sizes > 0
    sizes, labels = sizes[given], labels[given]
    mean = np.bincount(labels, sizes, count) / np.bincount(labels, minlength=count)
    real = sizes > 1e-14 * mean[labels]
    logs = np.bincount(labels, real * np.log(sizes), count)
    return np.exp(logs / np.bincount(labels, real, count))


def _overall(sizes: Array) -> float:
    known = sizes[sizes > 0]
    return float(np.exp(np.log(known).mean())) if known.size else 1.0


def _balance(
    model: Model, slacks: Slacks, sizes: tuple[Array, Array, Array], ties: Indices, part: Indices
) -> tuple[Array, Array]:
    """Units in which the rows of A have norm 1, and its columns with the Hessian's equal norms.

    This is Sinkhorn and Knopp's iteration on the squared entries. Slacks take their row's unit,
    and tied entries share one. `sizes` are each entry's place, slope and curvature.
    """
    A, n, parts, curvature = model.A, model.size, int(part.max(initial=0)) + 1, sizes[2]
    free = np.ones(n, bool)
    free[slacks.columns] = False
    squares = rough_units(A, model.b, free, ties, *sizes) ** 2
    tied = bool((ties != np.arange(n)).any())

    def evened(values: Array) -> Array:
        """The mean of each tie's positive values."""
        return (
            (np.bincount(ties, values, n) / np.bincount(ties, values > 0, n))[ties]
            if tied
            else values
        )

    def row_squares() -> Array:
        sums, shared = A.squared_matvec(squares * free), squares * free
        shared[slacks.columns] = sums[slacks.rows] / slacks.coefficients**2
        squares[:] = or_else(evened(shared), squares)
        sums[slacks.rows] = squares[slacks.columns] * slacks.coefficients**2
        return sums if sums.all() else or_else(sums, _overall(sums))

    def relative(weights: Array) -> Array:
        return or_else(weights / _typical(weights * squares, part, parts)[part], 0.0)

    for _ in range(2 if A.cost > 50_000 or A.is_zero else 4):
        energy = relative(A.squared_rmatvec(1 / row_squares()) * free)
        if curvature.any():
            energy += relative(curvature * free)
        squares = or_else(1 / evened(energy), squares)
    rows = row_squares()
    return np.sqrt(squares), np.sqrt(rows)


def _forced_sizes(model: Model, slacks: Slacks) -> tuple[Array, Array]:
    """How far the bounds, kinks and rows push x and Ax from zero. A loose bound pushes nothing."""
    x = np.zeros(model.size)
    x[slacks.columns] = model.b[slacks.rows] / slacks.coefficients
    wanted = np.zeros(model.size)
    wanted[slacks.columns] = np.where(model.has_term[slacks.columns], 0.0, x[slacks.columns])
    for term in model.terms:
        if isinstance(term.function, Piecewise):
            wanted[term.entries] = term.function.prox(x[term.entries], 1e100)
    rows = np.abs(model.b)
    rows[slacks.rows] = np.abs((wanted - x)[slacks.columns] * slacks.coefficients)
    wanted[slacks.columns] = 0.0
    return np.abs(wanted), rows


def _costs(model: Model) -> tuple[Array, Array, Array, Array]:
    """For each entry: its term's place and slope, and the quadratic's slope at 0 and curvature."""
    place, slope = np.zeros((2, model.size))
    for term in model.terms:
        place[term.entries], slope[term.entries] = term.function.magnitudes(term.index.size)
    curvature, pull = np.maximum(model.P.diagonal(), 0.0), model.q
    if model.d.size:
        curvature += model.C.squared_rmatvec(np.ones(model.d.size))
        pull = pull - model.C.rmatvec(model.d)
    return place, slope, np.abs(pull), curvature


def _with_worths(
    model: Model, units: Array, labels: Indices, pull: Array, curvature: Array, x: Array | None
) -> Scaling:
    entry, row = units[: model.size], units[model.size :]
    part, of_rows = labels[: entry.size], labels[entry.size : entry.size + row.size]
    slope = np.maximum(pull, curvature * entry)
    for term in model.terms:
        at = term.entries
        sizes = entry[at] if x is None else np.maximum(entry[at], term.function._clearance(x[at]))
        slope[at] = np.maximum(slope[at], term.function._slopes(sizes))
    worth = _typical(slope * entry, part, int(labels.max(initial=0)) + 1)
    # A part that tells nothing of its costs must not borrow a tolerance from a costlier one.
    worth = or_else(worth, min(_overall(worth), 1.0))
    return Scaling(entry, row, worth[part], worth[of_rows], labels)


def _without_loose(sizes: Array, units: Array, labels: Indices, count: int) -> Array:
    """The sizes in units, with zero for those that stand for no limit."""
    sizes = np.where(sizes < NO_LIMIT, sizes, 0.0) / units
    least = np.full(count, np.inf)
    np.minimum.at(least, labels, np.where(sizes > 0, sizes, np.inf))
    return np.where(sizes < LOOSE * least[labels], sizes, 0.0)


def equilibrate(model: Model, slacks: Slacks) -> Scaling:
    """Balance the matrices, then size each independent part by its own b, bounds and costs."""
    n, ties = model.size, tied_entries(model)
    place, slope, pull, curvature = _costs(model)
    slope, parts = np.maximum(pull, slope), _independent_parts(model, ties)
    labels, count = parts[: n + model.b.size], int(parts.max(initial=0)) + 1

    with np.errstate(all="ignore"):
        entry, row = _balance(model, slacks, (place, slope, curvature), ties, labels[:n])
        units, sizes = np.concatenate([entry, row]), np.concatenate([place, np.abs(model.b)])
        forced, forced_rows = _forced_sizes(model, slacks)
        # A quadratic pulls x to its minimiser, unless a bound stops it first.
        drawn = np.minimum(or_else(pull / curvature, 0.0), or_else(place, np.inf))
        pushes = np.concatenate([np.maximum(forced, drawn), forced_rows])
        if ((pushes > 0) & (pushes < ROUNDED_ZERO)).any():
            # A zero that was computed can come out as 1e-16. Only the other sizes can tell.
            others = _typical(np.where(sizes < ROUNDED_ZERO, 0.0, sizes) / units, labels, count)
            noise = ROUNDED_ZERO * np.minimum(1.0, others[labels] * units)
            pushes[pushes < noise], sizes[sizes < noise] = 0.0, 0.0
        reach = _typical(pushes / units, labels, count)
        if np.isnan(reach).any():
            limits = _without_loose(sizes, units, labels, count)
            reach = or_else(reach, _typical(limits, labels, count))
            reach = or_else(reach, _overall(reach))
        units *= reach[labels]
        return _with_worths(model, units, parts, pull, curvature, None)


def resized(model: Model, scaling: Scaling, factors: Array, x: Array) -> Scaling:
    """The units times a factor for each independent part, with the objective's unit near x."""
    units = np.concatenate([scaling.entry, scaling.row])
    with np.errstate(all="ignore"):
        units *= factors[scaling.part[: units.size]]
        return _with_worths(model, units, scaling.part, *_costs(model)[2:], x)


def without_loose_limits(model: Model, units: Array) -> Model:
    """The model less its bounds and sets that lie far beyond the units; itself if it has none."""
    terms = []
    for term in model.terms:
        function, size, far = term.function, term.index.size, LOOSE * units[term.entries]
        if isinstance(function, Piecewise):
            lower, upper = function.table[:, LOWER], function.table[:, UPPER]
            below, above = (lower < -far) & (lower > -np.inf), (upper > far) & (upper < np.inf)
            if below.any() or above.any():
                table = function.rows(size).copy()
                table[below, LOWER], table[above, UPPER] = -np.inf, np.inf
                term = Term(Piecewise.from_table(table), term.index)
        elif function.is_set and (loose := function.magnitudes(size)[0] > far).any():
            groups = function.groups(size)
            if not (kept := np.flatnonzero(np.bincount(groups, loose)[groups] == 0)).size:
                continue
            term = Term(function.restrict(kept, size), term.index[kept])
        terms.append(term)
    return model if terms == model.terms else replace(model, terms=terms)
