"""Move a solution until the concave arguments of atoms, such as 1 − x² in a root, are in domain.

A concave g lies below its tangents, so g(z) ≥ 0 needs g(x) + ∇g(x)·(z − x) ≥ 0. Those rows go to
the repair for affine arguments, round after round: Newton's method, with a growing overshoot. A
matrix that must be definite is the case g = λ_min, whose tangents are vᵀMv for its eigenvectors v.
"""

import math
from contextlib import suppress

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.decomposer.affine import maps
from cvxadmm.decomposer.affine.maps import AffineMap
from cvxadmm.decomposer.affine.variables import Layout
from cvxadmm.decomposer.recovery.repair import Repair
from cvxadmm.support.arrays import Array, Indices

#: Each round doubles the overshoot, so more would accept a point that has moved further.
ROUNDS = 12
#: The first round aims this far inside, as a share of how far a row was outside.
OVERSHOOT = 0.01
#: An eigenvalue below this share of the largest may have either sign when CVXPY computes it.
SINGULAR = 1e-14
#: A singular matrix moves this many units inside, where its inverse does not blow rounding up.
INSIDE = 1e-9


def enter_definite_cones(repair: Repair, x: Array, units: Array) -> Array:
    """The moved point, or x if none is found."""
    point = x
    for k in range(ROUNDS):
        rows = [_raised(repair, form, point, units, 2.0**k) for form in repair.definite]
        if not any(rows):
            return point
        point = repair(point, units, [(form, True) for form in rows if form])
    return x


def _raised(
    repair: Repair, form: AffineMap, x: Array, units: Array, overshoot: float
) -> AffineMap | None:
    """vᵀMv − a margin, for the eigenvectors v of M's smallest eigenvalues; None if M ≻ 0."""
    order = math.isqrt(form.size)
    matrix = repair.at(form, x).reshape(order, order)
    matrix = (matrix + matrix.T) / 2
    if not np.isfinite(matrix).all():
        return None
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix - SINGULAR * np.diag(np.diag(matrix)))
        if np.linalg.eigvalsh(matrix)[0] > 0:
            return None
    (values, vectors), linear = np.linalg.eigh(matrix), form.matrix(x.size)
    unit = math.sqrt(linear.squared_matvec(units**2)[:: order + 1].min())
    margin = overshoot * max(-values[0], SINGULAR * values[-1], INSIDE * unit)
    small = vectors[:, values < margin].T
    weights = (small[:, :, None] * small[:, None, :]).reshape(len(small), form.size)
    slopes = np.array([linear.rmatvec(row) for row in weights]).reshape(len(small), x.size)
    rows, columns = slopes.nonzero()
    return AffineMap(slopes[rows, columns], rows, columns, weights @ form.offset - margin)


def enter_curved_domains(repair: Repair, layouts: list[Layout], x: Array, units: Array) -> Array:
    """The moved point, or x if none is found. It writes to the variables, since CVXPY
    differentiates g at their values."""
    own = {layout.variable.id: layout for layout in layouts}
    arguments = [
        (g, level, strictly)
        for g, level, strictly in repair.curved
        if all(variable.id in own for variable in g.variables())
    ]
    point = x
    rows: list[tuple[AffineMap, bool]] = []
    for k in range(ROUNDS if arguments else 0):
        for layout in layouts:
            layout.variable.save_value(layout.value(point))
        count = len(rows)
        try:
            for g, level, strictly in arguments:
                values = np.ravel(g.value, order="F") - level
                # NaN waits for a later round, when the arguments inside g have been moved.
                outside = np.flatnonzero((values < 0) | (strictly & (values == 0)))
                if outside.size and np.isfinite(values[outside]).all():
                    aimed = values[outside] * (1 + OVERSHOOT * 2**k)
                    rows.append((_tangent(g, outside, aimed, own, point), strictly))
        except (ValueError, TypeError, AttributeError, NotImplementedError, cp.SolverError):
            return x  # CVXPY has no value or no gradient for some atoms
        if len(rows) == count:
            return point
        point = repair(point, units, rows)
    return x


def _tangent(
    g: cp.Expression, rows: Indices, values: Array, own: dict[int, Layout], x: Array
) -> AffineMap:
    """z ↦ values + ∇g(x)·(z − x), for some of g's entries."""
    parts = []
    for variable, gradient in g.grad.items():
        layout = own[variable.id]
        if gradient is None or layout.imaginary is not None:
            raise NotImplementedError
        slopes = sp.csc_array(gradient if sp.issparse(gradient) else np.atleast_2d(gradient))
        slopes = slopes.reshape((variable.size, g.size)).tocsc()[:, rows]
        slope = sp.coo_array(slopes.T @ layout.real.matrix(x.size).tosparse())
        entries = slope.row.astype(np.intp), slope.col.astype(np.intp)
        parts.append(AffineMap(slope.data, *entries, -(slope.tocsr() @ x)))
    return maps.add([*parts, AffineMap.constant(values)])
