"""Move a solution until the concave arguments of atoms, such as 1 − x² in a root, are in domain.

A concave g lies below its tangents, so g(z) ≥ 0 needs g(x) + ∇g(x)·(z − x) ≥ 0. Those rows go to
the repair for affine arguments, round after round: Newton's method, with a growing overshoot.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxadmm.arrays import Array
from cvxadmm.decomposer import forms
from cvxadmm.decomposer.forms import Form
from cvxadmm.decomposer.repair import Repair
from cvxadmm.decomposer.variables import Layout

ROUNDS = 12
#: The first round aims this far inside, as a share of how far a row was outside.
OVERSHOOT = 0.01


def enter_curved_domains(
    repair: Repair, layouts: list[Layout], x: Array, units: Array | None
) -> Array:
    """The moved point, or x if none is found. CVXPY evaluates g, so the variables are written."""
    own = {layout.variable.id: layout for layout in layouts}
    arguments = [
        (g, level, strictly)
        for g, level, strictly in repair.curved
        if all(variable.id in own for variable in g.variables())
    ]
    point = x
    rows: list[tuple[Form, bool]] = []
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


def _tangent(g: Any, rows: Any, values: Array, own: dict[int, Layout], x: Array) -> Form:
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
        parts.append(Form(slope.data, *entries, -(slope.tocsr() @ x)))
    return forms.add([*parts, Form.constant(values)])
