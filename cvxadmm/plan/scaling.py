"""Equilibration, as a unit for each entry, each row and the objective.

The data is never rescaled. ADMM on the equilibrated problem with penalty ρ is ADMM on the user's
problem with the penalty ρ·worth/unit² on each row or entry, so the methods use those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxadmm.arrays import Array, Indices, largest
from cvxadmm.model import Model, Point
from cvxadmm.operators.loops import components
from cvxadmm.plan.rough_units import or_else, rough_units
from cvxadmm.plan.slacks import Slacks
from cvxadmm.prox.piecewise import Piecewise

ROUNDED_ZERO = 1e-11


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
    """A label for each entry, then each row, shared by all that affect one another."""
    n, m = model.size, model.b.size
    links = [(np.arange(n), ties)]
    for matrix, offset in ((model.A, n), (model.C, n + m), (model.P, 0)):
        links.append((matrix.entry_rows + offset, matrix.indices))
        for piece in matrix.pieces:
            touched = np.concatenate([piece.rows + offset, piece.columns])
            links.append((touched, np.full(touched.size, piece.columns[0])))
    first, second = (np.concatenate(ends) for ends in zip(*links, strict=True))
    return components(n + m + model.d.size, first, second)[: n + m]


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


def equilibrate(model: Model, slacks: Slacks) -> Scaling:
    """Balance the matrices, then size each independent part by its own b, bounds and costs."""
    n = model.size
    place, slope = np.zeros(n), np.zeros(n)
    ties = tied_entries(model)
    for term in model.terms:
        size = term.index.size
        place[term.entries], slope[term.entries] = term.function.magnitudes(size)
    curvature, pull = np.maximum(model.P.diagonal(), 0.0), model.q
    if model.d.size:
        curvature += model.C.squared_rmatvec(np.ones(model.d.size))
        pull = pull - model.C.rmatvec(model.d)
    pull = np.abs(pull)
    labels = _independent_parts(model, ties)
    part, count = labels[:n], int(labels.max(initial=0)) + 1

    with np.errstate(all="ignore"):
        entry, row = _balance(
            model, slacks, (place, np.maximum(pull, slope), curvature), ties, part
        )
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
            reach = or_else(reach, _typical(sizes / units, labels, count))
            reach = or_else(reach, _overall(reach))
        entry, row = entry * reach[part], row * reach[labels[n:]]
        change = np.maximum(np.maximum(pull, slope), curvature * entry) * entry
        worth = _typical(change, part, count)
        worth = or_else(worth, _overall(worth))
    return Scaling(entry, row, worth[part], worth[labels[n:]])
