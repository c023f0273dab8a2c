"""Equilibration, as a unit for each entry, each row and the objective.

The data is never rescaled. ADMM on the equilibrated problem with penalty ρ is ADMM on the user's
problem with the penalty ρ·worth/unit² on each row or entry, so the methods use those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxadmm.arrays import Array, Indices, Mask
from cvxadmm.model import Model
from cvxadmm.operators import Dense, Piece, Stacked
from cvxadmm.operators.loops import components
from cvxadmm.plan.slacks import Slacks
from cvxadmm.prox.piecewise import Piecewise

# Entries that span more than this are first brought together by their geometric means, which one
# huge row or column cannot mislead.
WIDE_SPREAD = 1e4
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


def _independent_parts(model: Model, groups: list[tuple[Indices, Indices]]) -> Indices:
    """A label for each entry, then each row, shared by all that affect one another."""
    n, m = model.size, model.b.size
    links = []
    for matrix, offset in ((model.A, n), (model.C, n + m), (model.P, 0)):
        links.append((matrix.entry_rows + offset, matrix.indices))
        for piece in matrix.pieces:
            touched = np.concatenate([piece.rows + offset, piece.columns])
            links.append((touched, np.full(touched.size, piece.columns[0])))
    for index, labels in groups:
        member = np.empty(labels.max() + 1, np.intp)
        member[labels] = index
        links.append((index, member[labels]))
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


def _or_else(sizes: Array, fallback: Array | float) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, fallback)


def _overall(sizes: Array) -> float:
    known = sizes[sizes > 0]
    return float(np.exp(np.log(known).mean())) if known.size else 1.0


def _outline(piece: Piece) -> tuple[Array, Indices, Indices]:
    """Triplets of a few rows and columns of the rank-one matrix that is scaled like the piece.

    The entries themselves would mislead where most are negligible, as in a kernel matrix.
    """
    operator, (m, n) = piece.operator, piece.operator.shape
    across = np.ones(n)
    for _ in range(4):
        down = operator.squared_matvec(_or_else(1 / across, 0.0)) / n
        across = operator.T.squared_matvec(_or_else(1 / down, 0.0)) / m
    down, across = np.sqrt(down) * piece.left, np.sqrt(across) * piece.right
    some_rows, some_columns = (np.arange(0, size, -(-size // 16)) for size in (m, n))
    i = np.concatenate([some_rows.repeat(n), np.tile(np.arange(m), some_columns.size)])
    j = np.concatenate([np.tile(np.arange(n), some_rows.size), some_columns.repeat(m)])
    return down[i] * across[j], piece.rows[i], piece.columns[j]


def _extremes(piece: Piece) -> Array:
    """The largest entry of each row and column of a dense piece, judged by a few of the others."""
    assert isinstance(piece.operator, Dense)
    matrix, (m, n) = piece.operator.matrix, piece.operator.shape
    rows, columns = (slice(0, size, -(-size // 6)) for size in (m, n))
    left, right = np.broadcast_to(piece.left, m), np.broadcast_to(piece.right, n)
    across = np.abs(left[rows, None] * matrix[rows]).max(axis=0) * right
    down = np.abs(right[columns, None] * matrix[:, columns].T).max(axis=0) * left
    return np.abs(np.concatenate([across, down]))


def _geometric_start(A: Stacked, free: Mask) -> Array:
    """Entry units that bring the logarithms of A's entries near zero."""
    m, n = A.shape
    if not all(isinstance(piece.operator, Dense) for piece in A.pieces):
        return np.ones(n)
    sizes = np.concatenate([np.abs(A.data[free[A.indices]]), *map(_extremes, A.pieces)])
    sizes = sizes[sizes > 0]
    if not sizes.size or sizes.max() < WIDE_SPREAD * sizes.min():
        return np.ones(n)
    triplets = zip(A.triplets(), *map(_outline, A.pieces), strict=True)
    values, rows, columns = map(np.concatenate, triplets)
    used = free[columns] & (values != 0)
    rows, columns, logs = rows[used], columns[used], np.log(np.abs(values[used]))
    row_top, column_top = np.full(m, -np.inf), np.full(n, -np.inf)
    np.maximum.at(row_top, rows, logs)
    np.maximum.at(column_top, columns, logs)
    # An entry dwarfed in both its row and its column, like a kernel's tail, tells of no unit.
    used = logs > np.minimum(row_top[rows], column_top[columns]) - np.log(WIDE_SPREAD)
    rows, columns, logs = rows[used], columns[used], logs[used]
    in_row = np.maximum(np.bincount(rows, minlength=m), 1)
    in_column = np.maximum(np.bincount(columns, minlength=n), 1)
    entry = np.zeros(n)
    for _ in range(6):
        row = np.bincount(rows, logs + entry[columns], m) / in_row
        entry = np.bincount(columns, row[rows] - logs, n) / in_column
    return np.exp(entry)


def _balance(
    model: Model,
    slacks: Slacks,
    curvature: Array,
    groups: list[tuple[Indices, Indices]],
    part: Indices,
) -> tuple[Array, Array]:
    """Units in which the rows of A have norm 1, and its columns with the Hessian's equal norms.

    This is Sinkhorn and Knopp's iteration on the squared entries. Slacks take their row's unit.
    """
    A, n, parts = model.A, model.size, int(part.max(initial=0)) + 1
    free = np.ones(n, bool)
    free[slacks.columns] = False
    squares = _geometric_start(A, free) ** 2

    def even_out(values: Array) -> None:
        for index, labels in groups:
            values[index] = (np.bincount(labels, values[index]) / np.bincount(labels))[labels]

    def row_squares() -> Array:
        sums = A.squared_matvec(squares * free)
        return _or_else(sums, _overall(sums)) if not sums.all() else sums

    def relative(weights: Array) -> Array:
        return _or_else(weights / _typical(weights * squares, part, parts)[part], 0.0)

    for _ in range(2 if A.cost > 50_000 or A.is_zero else 4):
        energy = relative(A.squared_rmatvec(1 / row_squares()) * free)
        if curvature.any():
            energy += relative(curvature * free)
        even_out(energy)
        squares = _or_else(1 / energy, squares)
    rows = row_squares()
    squares[slacks.columns] = rows[slacks.rows] / slacks.coefficients**2
    even_out(squares)
    rows[slacks.rows] = squares[slacks.columns] * slacks.coefficients**2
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
    place, slope, groups = np.zeros(n), np.zeros(n), []
    for term in model.terms:
        size = term.index.size
        place[term.entries], slope[term.entries] = term.function.magnitudes(size)
        if not isinstance(term.function, Piecewise):
            labels = term.function.groups(size)
            if labels.max(initial=-1) + 1 < size:
                groups.append((term.index, labels))
    curvature, pull = np.maximum(model.P.diagonal(), 0.0), model.q
    if model.d.size:
        curvature += model.C.squared_rmatvec(np.ones(model.d.size))
        pull = pull - model.C.rmatvec(model.d)
    pull = np.abs(pull)
    labels = _independent_parts(model, groups)
    part, count = labels[:n], int(labels.max(initial=0)) + 1

    with np.errstate(all="ignore"):
        entry, row = _balance(model, slacks, curvature, groups, part)
        units, sizes = np.concatenate([entry, row]), np.concatenate([place, np.abs(model.b)])
        forced, forced_rows = _forced_sizes(model, slacks)
        # A quadratic pulls x to its minimiser, unless a bound stops it first.
        drawn = np.minimum(_or_else(pull / curvature, 0.0), _or_else(place, np.inf))
        pushes = np.concatenate([np.maximum(forced, drawn), forced_rows])
        if ((pushes > 0) & (pushes < ROUNDED_ZERO)).any():
            # A zero that was computed can come out as 1e-16. Only the other sizes can tell.
            others = _typical(np.where(sizes < ROUNDED_ZERO, 0.0, sizes) / units, labels, count)
            noise = ROUNDED_ZERO * np.minimum(1.0, others[labels] * units)
            pushes[pushes < noise], sizes[sizes < noise] = 0.0, 0.0
        reach = _typical(pushes / units, labels, count)
        if np.isnan(reach).any():
            reach = _or_else(reach, _typical(sizes / units, labels, count))
            reach = _or_else(reach, _overall(reach))
        entry, row = entry * reach[part], row * reach[labels[n:]]
        change = np.maximum(np.maximum(pull, slope), curvature * entry) * entry
        worth = _typical(change, part, count)
        worth = _or_else(worth, _overall(worth))
    return Scaling(entry, row, worth[part], worth[labels[n:]])
