"""Gather what the rules asked for into the flat model."""

import numpy as np

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.builder import ModelBuilder
from cvxadmm.decomposer.affine.maps import NO_VALUES, AffineMap, spread
from cvxadmm.decomposer.assembly.placement import Placement, require_finite
from cvxadmm.model import Model, Part
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array
from cvxadmm.support.rounding import without_residue


def _weighted(pairs: list[tuple[AffineMap, maps.Weight]]) -> tuple[AffineMap, Array]:
    arguments = [form for form, _ in pairs]
    return maps.stack(arguments), spread([weight for _, weight in pairs], arguments)


def _least_squares(builder: ModelBuilder) -> AffineMap:
    """Move the squares of single entries to P, and give the others as a form Cx − d."""
    if not builder.squares:
        return AffineMap.constant(NO_VALUES)
    form, weights = _weighted(builder.squares)
    if (
        form.rows.size > 2 * form.size
        and weights.all()
        and np.bincount(form.rows, minlength=form.size).min() > 2
    ):
        builder.misfit_weights = 2 * weights
        return form.scaled(maps.plain(np.sqrt(2 * weights)))
    form, counts = form.compressed(builder.size)
    counts *= weights != 0
    general = counts > 1
    if not general.all():
        slots = slice(None) if (counts == 1).all() else np.flatnonzero(counts[form.rows] == 1)
        values, rows, columns = form.values[slots], form.rows[slots], form.columns[slots]
        builder.hessian[0].append((2 * weights[rows] * values**2, columns, columns))
        offset = np.where(general, 0.0, form.offset)
        if offset.any():
            entries = AffineMap(values, None, columns, np.zeros(values.size))
            builder.linear.append((entries, 2 * weights[rows] * offset[rows]))
            builder.constant += float(weights @ offset**2)
    if not general.any():
        return AffineMap.constant(NO_VALUES)
    builder.misfit_weights = 2 * weights[general]
    return builder.subset(form, general).scaled(maps.plain(np.sqrt(2 * weights[general])))


def _linear(builder: ModelBuilder) -> tuple[Array, float]:
    q = np.zeros(builder.size)
    if not builder.linear:
        return q, builder.constant
    form, weights = _weighted(builder.linear)
    costs = form.values * weights[form.rows]
    q += np.bincount(form.columns, costs, q.size)
    sizes = np.bincount(form.columns, np.abs(costs), q.size).astype(float)
    for piece in form.pieces:
        costs = piece.right * maps.pulled_back(piece, weights[piece.rows])
        q[piece.columns] += costs
        sizes[piece.columns] += np.abs(costs)
    q = without_residue(q, sizes, np.bincount(form.columns, minlength=q.size))
    return q, builder.constant + float(weights @ form.offset)


def assemble(builder: ModelBuilder) -> tuple[Model, Placement]:
    """The model, and where its functions were put. The builder is used up."""
    misfit = _least_squares(builder)
    placement = Placement(builder)
    # The equalities were added first, so their multipliers are the first of y.
    rows, n = builder.zero, builder.size
    for definition in builder.definitions:
        rows.add(definition, "an intermediate expression")
    form = maps.stack(rows.forms)
    A, b = form.matrix(n), 0.0 - form.offset
    if not np.isfinite(b).all():
        for name, start, stop in rows.names:
            require_finite(b[start:stop], name)
    weights = A.squared_matvec(np.ones(n)) if A.pieces else A.row_counts()
    if (bare := np.flatnonzero((weights == 0) & (b != 0))).size:
        b[bare] *= np.abs(b[bare]) > rows.allowed(bare)
    q, constant = _linear(builder)
    P, C = Stacked.assemble((n, n), *builder.hessian), misfit.matrix(n)
    require_finite(np.concatenate([q, misfit.offset, P.data, C.data, [constant]]), "the objective")
    parts = [Part(name, columns) for name, columns in builder.variables]
    parts += [Part(name, np.concatenate(runs), True) for name, runs in builder.auxiliary.items()]
    names = [name for name in rows.names if name[1] < name[2]]
    model = Model(A, b, P, C, 0.0 - misfit.offset, q, constant, placement.terms, parts, names)
    return model, placement
