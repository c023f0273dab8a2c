"""Gather what the rules asked for into the flat model."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.journal import Journal, listed
from cvxadmm.decomposer.affine.maps import NO_VALUES, AffineMap, spread
from cvxadmm.decomposer.assembly.boxes import RowBox
from cvxadmm.decomposer.assembly.intervals import BoundDuals, Intervals
from cvxadmm.decomposer.assembly.placement import Placement, require_finite
from cvxadmm.model import Model
from cvxadmm.operators import Stacked
from cvxadmm.prox import Term
from cvxadmm.support.arrays import Array
from cvxadmm.support.rounding import without_residue
from cvxadmm.support.sharing import blank, sparing

T = TypeVar("T")
Squares = list[tuple[AffineMap, maps.Weight]]


def _weighted(pairs: list[tuple[AffineMap, maps.Weight]]) -> tuple[AffineMap, Array]:
    if len(pairs) == 1:
        form, weight = pairs[0]
        return form, weight if isinstance(weight, np.ndarray) else np.full(form.size, float(weight))
    arguments = [form for form, _ in pairs]
    return maps.stack(arguments), spread([weight for _, weight in pairs], arguments)


def _add_diagonal(builder: ModelBuilder, form: AffineMap, weights: Array) -> None:
    """Add ⟨weights, form²⟩ for a selection, whose entries may repeat, to P and q."""
    doubled = 2 * weights * form.values
    builder.hessian[0].append((doubled * form.values, form.columns, form.columns))
    if form.offset.any():
        builder.linear.append((AffineMap.of(form.columns), doubled * form.offset))
        builder.constant += float(weights @ form.offset**2)


def _least_squares(builder: ModelBuilder, squares: Squares) -> AffineMap:
    """Move the squares of single entries to P, and give the others as a form Cx − d."""
    if not squares:
        return AffineMap.constant(NO_VALUES)
    form, weights = _weighted(squares)
    if (
        form.rows.size > 2 * form.size
        and weights.all()
        and np.bincount(form.rows, minlength=form.size).min() > 2
    ):
        builder.misfit_weights.append(2 * weights)
        return form.scaled(maps.plain(np.sqrt(2 * weights)))
    form, counts = form.compressed(builder.size)
    counts *= weights != 0
    general = counts > 1
    if not general.all():
        slots = slice(None) if (counts == 1).all() else np.flatnonzero(counts[form.rows] == 1)
        rows = form.rows[slots]
        single = AffineMap(form.values[slots], None, form.columns[slots], form.offset[rows])
        _add_diagonal(builder, single, weights[rows])
        builder.constant += float(weights[counts == 0] @ form.offset[counts == 0] ** 2)
    if not general.any():
        return AffineMap.constant(NO_VALUES)
    builder.misfit_weights.append(2 * weights[general])
    return builder.subset(form, general).scaled(maps.plain(np.sqrt(2 * weights[general])))


def _linear(builder: ModelBuilder) -> Array:
    """q. The constant that comes with it goes to the builder."""
    if not builder.linear:
        return blank(builder.size)
    form, weights = _weighted(builder.linear)
    builder.constant += float(weights @ form.offset)
    if form.selection and maps.distinct(form.columns):  # nothing is summed, so nothing cancels
        q = np.zeros(builder.size)
        q[form.entries] = form.values * weights + 0.0
    else:
        q = _summed_costs(form, weights, builder.size)
    require_finite(q, "the objective")
    return q


def _summed_costs(form: AffineMap, weights: Array, size: int) -> Array:
    costs = form.values * weights[form.rows]
    q = np.bincount(form.columns, costs, size).astype(float, copy=False)
    sizes = np.bincount(form.columns, np.abs(costs), size).astype(float, copy=False)
    for piece in form.pieces:
        costs = piece.right * maps.pulled_back(piece, weights[piece.rows])
        q[piece.columns] += costs
        sizes[piece.columns] += np.abs(costs)
    return without_residue(q, sizes, np.bincount(form.columns, minlength=size))


def _placed(
    builder: ModelBuilder, journal: Journal
) -> tuple[list[Term], BoundDuals | RowBox, Intervals | None]:
    placement = Placement(builder, journal)
    return placement.terms, placement.bound_duals, placement.intervals


def _equalities(builder: ModelBuilder) -> tuple[Stacked, Array, list[tuple[str, int, int]]]:
    """A, b and the rows' names. The user's equalities came first, so their multipliers lead y."""
    rows, n = builder.zero, builder.size
    for definition in builder.definitions:
        rows.add(definition, "an intermediate expression")
    form = maps.stack(rows.forms)
    A, b = form.matrix(n), 0.0 - form.offset
    if not np.isfinite(b).all():
        for name, start, stop in rows.names:
            require_finite(b[start:stop], name)
    counts = A.sparse_row_counts()
    weights = A.squared_matvec(np.ones(n)) if A.pieces and not counts.all() else counts
    if not weights.all() and (bare := np.flatnonzero((weights == 0) & (b != 0))).size:
        b[bare] *= np.abs(b[bare]) > rows.allowed(bare)
    return A, sparing(b), [name for name in rows.names if name[1] < name[2]]


def _hessian(builder: ModelBuilder) -> Stacked:
    P = Stacked.assemble((builder.size, builder.size), *builder.hessian)
    require_finite(P.data, "the objective")
    return P


def _residuals(misfit: AffineMap, size: int) -> tuple[Stacked, Array]:
    C = misfit.matrix(size)
    require_finite(C.entries()[0], "the objective")
    require_finite(misfit.offset, "the objective")
    return C, 0.0 - misfit.offset


def assemble(
    builder: ModelBuilder, journal: Journal
) -> tuple[Model, BoundDuals | RowBox, Intervals | None]:
    """The model, the way to its inequalities' multipliers, and the bounds that they set."""

    def stage(work: Callable[[ModelBuilder], T], *read: list[Any]) -> T:
        return journal.run(work, builder, listed(*read), partial(work, builder))

    singles = [pair for pair in builder.squares if pair[0].selection]
    others = [pair for pair in builder.squares if not pair[0].selection]
    if singles:
        journal.run(
            _add_diagonal, builder, singles, lambda: _add_diagonal(builder, *_weighted(singles))
        )
    read = listed(others, builder.allocations[-1:])
    misfit = journal.run(_least_squares, builder, read, partial(_least_squares, builder, others))
    read = listed(
        *(builder.requests, builder.semidefinite, builder.ramps, builder.absolutes),
        *(builder.nonpositive.forms, builder.nonpositive.names, builder.bounds, builder.mirrors),
        builder.allocations[-1:],
    )
    terms, bound_duals, intervals = journal.run(
        _placed, builder, read, partial(_placed, builder, journal)
    )
    A, b, names = stage(_equalities, builder.zero.forms, builder.zero.names, builder.definitions)
    q, P = stage(_linear, builder.linear), stage(_hessian, *builder.hessian)
    C, d = journal.run(_residuals, builder, [misfit], partial(_residuals, misfit, builder.size))
    require_finite(np.array(builder.constant), "the objective")
    model = Model(A, b, P, C, d, q, builder.constant, terms, builder.parts(), names)
    return model, bound_duals, intervals
