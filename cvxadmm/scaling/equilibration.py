"""Equilibration, as a unit for each entry, each row and the objective.

The data is never rescaled. ADMM on the equilibrated problem with penalty ρ is ADMM on the user's
problem with the penalty ρ·worth/unit² on each row or entry, so the methods use those.
It is written on reductions, so that the same code serves blocks that never meet in one place.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxadmm.model import Model, Point
from cvxadmm.operators.loops import components
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import LOWER, UPPER, Piecewise
from cvxadmm.prox.smooth import Elementwise
from cvxadmm.scaling.reductions import IndependentParts, Reduction, run_alone
from cvxadmm.scaling.rough_units import NO_LIMIT, ROUNDED_ZERO, or_else, rough_units
from cvxadmm.scaling.slacks import Slacks
from cvxadmm.support.arrays import Array, Indices, largest, sums_by
from cvxadmm.support.sharing import shared, sparing

# A limit that does not push x from zero is no unit if it is this many times the least other one.
LOOSE = 1e6
# Each pass of balancing costs two products, so a large matrix gets fewer. Where a pattern cannot be
# balanced, more would only drive its units apart.
PASSES, FEWER_PASSES, LARGE_MATRIX = 4, 2, 50_000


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
    #: The quadratic's curvature in each entry, if known. Finding it takes a pass over the data.
    curvature: Array | None = None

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
        if not isinstance(term.function, Piecewise | Elementwise):
            labels = term.function.groups(term.index.size)
            member = np.empty(labels.max(initial=0) + 1, np.intp)
            member[labels] = term.index
            ties[term.entries] = member[labels]
    return ties


def part_labels(model: Model, ties: Indices) -> Indices:
    """A label for each entry, then each row of A and of C, shared by all that are linked."""
    n, m = model.size, model.b.size
    tied = np.flatnonzero(ties != np.arange(n))
    links = [(tied, ties[tied])]
    for matrix, offset in ((model.A, n), (model.C, n + m), (model.P, 0)):
        _, rows, columns = matrix.entries()
        links.append((rows + offset, columns))
        for piece in matrix.pieces:
            touched = np.concatenate([piece.rows + offset, piece.columns])
            links.append((touched, np.full(touched.size, piece.columns[0])))
    links = [link for link in links if link[0].size] or links[:1]
    first, second = links[0] if len(links) == 1 else map(np.concatenate, zip(*links, strict=True))
    return components(n + m + model.d.size, first, second)


class Costs(NamedTuple):
    """For each entry: its term's place and slope, and the quadratic's slope at 0 and curvature."""

    place: Array
    slope: Array
    pull: Array
    curvature: Array


def _costs(model: Model, curvature: Array | None = None) -> Costs:
    place, slope = np.zeros((2, model.size))
    for term in model.terms:
        place[term.entries], slope[term.entries] = term.function.magnitudes(term.index.size)
    if curvature is None:
        curvature = model.P.diagonal().clip(0.0) + model.C.squared_rmatvec(np.ones(model.d.size))
    return Costs(place, slope, np.abs(model.slope_at_zero), curvature)


def _balance(
    model: Model, slacks: Slacks, ties: Indices, parts: IndependentParts, costs: Costs
) -> Reduction[Array]:
    """Units in which the rows of A have norm 1, and its columns with the Hessian's equal norms.

    This is Sinkhorn and Knopp's iteration on the squared entries. Slacks take their row's unit,
    and tied entries share one. Returns the entries' units, then the rows'.
    """
    A, n, free, curvature = model.A, model.size, slacks.others(model.size), costs.curvature
    squares = np.ones(n)
    if not parts.on_shards:  # the fit of rough units would take a hundred more round trips
        slope = np.maximum(costs.pull, costs.slope)
        squares = rough_units(A, model.b, free, ties, costs.place, slope, curvature) ** 2
    stands_for_tie = ties == np.arange(n)
    count = int(np.count_nonzero(stands_for_tie))
    groups = (np.cumsum(stands_for_tie) - 1)[ties] if count < n else ties

    def evened(values: Array) -> Array:
        """The mean of each tie's positive values."""
        if count == n:
            return values
        return (sums_by(groups, values, count) / sums_by(groups, values > 0, count))[groups]

    def row_squares() -> Reduction[Array]:
        shared = squares * free if slacks.rows.size else squares
        sums = (yield A.squared_matvec(shared)).copy()
        if slacks.rows.size:
            shared[slacks.columns] = sums[slacks.rows] / slacks.coefficients**2
            squares[:] = or_else(evened(shared), squares)
        on_slacks = squares[slacks.columns] * slacks.coefficients**2
        yield from parts.overwrite(sums, slacks.rows, on_slacks)
        if sums.all():
            return sums
        return or_else(sums, np.exp(np.log(sums[sums > 0]).mean()) if (sums > 0).any() else 1.0)

    def relative(weights: Array) -> Reduction[Array]:
        typical = yield from parts.typical(weights * squares)
        return or_else(weights / (typical if typical.size == 1 else typical[parts.labels[:n]]), 0.0)

    cost, is_curved = yield A.cost, curvature.any()
    # With no rows, one pass evens out the curvatures for good.
    for _ in range(1 if not cost else PASSES if cost <= LARGE_MATRIX else FEWER_PASSES):
        rows = yield from row_squares()
        energy = yield from relative(A.squared_rmatvec(1 / rows) * free)
        if is_curved:
            energy += yield from relative(curvature * free)
        squares = or_else(1 / evened(energy), squares)
    rows = yield from row_squares()
    return np.sqrt(np.concatenate([squares, rows]))


def forced_sizes(model: Model, slacks: Slacks) -> tuple[Array, Array]:
    """How far bounds and kinks push x, and the slacks' rows, from zero. A loose bound does not."""
    x = np.zeros(model.size)
    x[slacks.columns] = model.b[slacks.rows] / slacks.coefficients
    wanted = np.where(model.has_term, 0.0, x)
    for term in model.terms:
        if isinstance(term.function, Piecewise):
            wanted[term.entries] = term.function.prox(x[term.entries], 1e100)
    rows = np.abs((wanted - x)[slacks.columns] * slacks.coefficients)
    wanted[slacks.columns] = 0.0
    return np.abs(wanted), rows


def _with_worths(
    model: Model, units: Array, parts: IndependentParts, costs: Costs, x: Array | None = None
) -> Reduction[Scaling]:
    n, labels = model.size, parts.labels
    entry, row = units[:n], units[n:]
    slope = np.maximum(costs.pull, costs.curvature * entry)
    for term in model.terms:
        at = term.entries
        sizes = entry[at] if x is None else np.maximum(entry[at], term.function._clearance(x[at]))
        slope[at] = np.maximum(slope[at], term.function._slopes(sizes))
    worth = yield from parts.typical(slope * entry)
    # A part that tells nothing of its costs must not borrow a tolerance from a costlier one.
    worth = yield from parts.filled(worth, most=1.0)
    worths = shared(worth[labels[:n]]), shared(worth[labels[n : units.size]])
    return Scaling(entry, row, *worths, sparing(labels), sparing(costs.curvature))


def equilibration(
    model: Model, slacks: Slacks, ties: Indices, parts: IndependentParts
) -> Reduction[Scaling]:
    """Balance the matrices, then size each independent part by its own b, bounds and costs."""
    costs = _costs(model)
    units = yield from _balance(model, slacks, ties, parts, costs)
    labels, rows = parts.labels[: units.size], np.abs(model.b)
    sizes = np.concatenate([costs.place, rows])
    forced, forced_rows = forced_sizes(model, slacks)
    yield from parts.overwrite(rows, slacks.rows, forced_rows)
    # A quadratic pulls x to its minimiser, unless a bound stops it first.
    drawn = np.minimum(or_else(costs.pull / costs.curvature, 0.0), or_else(costs.place, np.inf))
    pushes = np.concatenate([np.maximum(forced, drawn), rows])
    if (yield ((pushes > 0) & (pushes < ROUNDED_ZERO)).any()):
        # A zero that was computed can come out as 1e-16. Only the other sizes can tell.
        others = yield from parts.typical(np.where(sizes < ROUNDED_ZERO, 0.0, sizes) / units)
        noise = ROUNDED_ZERO * np.minimum(1.0, others[labels] * units)
        pushes[pushes < noise], sizes[sizes < noise] = 0.0, 0.0
    reach = yield from parts.typical(pushes / units)
    if (yield np.isnan(reach[labels]).any()):
        # Nothing pushes some part from zero, so its limits give its size, bar the loose ones.
        limits = np.where(sizes < NO_LIMIT, sizes, 0.0) / units
        limits = np.where(limits < LOOSE * (yield from parts.least(limits))[labels], limits, 0.0)
        reach = yield from parts.filled(or_else(reach, (yield from parts.typical(limits))))
    return (yield from _with_worths(model, units * reach[labels], parts, costs))


def equilibrate(model: Model, slacks: Slacks) -> Scaling:
    """The units of a model that is all in one place."""
    ties = tied_entries(model)
    parts = IndependentParts(part_labels(model, ties))
    with np.errstate(all="ignore"):
        return run_alone(equilibration(model, slacks, ties, parts))


def resized(model: Model, scaling: Scaling, factors: Array, x: Array) -> Scaling:
    """The units times a factor for each independent part, with the objective's unit near x."""
    units, parts = np.concatenate([scaling.entry, scaling.row]), IndependentParts(scaling.part)
    with np.errstate(all="ignore"):
        units *= factors[scaling.part[: units.size]]
        return run_alone(_with_worths(model, units, parts, _costs(model, scaling.curvature), x))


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
