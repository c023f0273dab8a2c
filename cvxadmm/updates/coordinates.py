"""Compiled loops that minimise over one entry at a time, for `Piecewise` terms."""

from collections.abc import Sequence

import numpy as np

from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import (
    FREE,
    LEFT,
    LEFT_SLOPE,
    LEFT_SOFTNESS,
    LOWER,
    RIGHT,
    UPPER,
    Piecewise,
    scalar_prox,
)
from cvxadmm.support.arrays import Array, Indices, compiled

Compressed = tuple[Array, Indices, Indices]


def table_of(terms: Sequence[Term], size: int) -> Array:
    """One `Piecewise` table for all entries. Those under other terms are left free."""
    table = np.tile(FREE, (size, 1))
    for term in terms:
        if isinstance(term.function, Piecewise):
            table[term.entries] = term.function.table
    return table


@compiled
def sweep_entries(
    entries: Indices,
    columns: Compressed,
    form: Compressed,
    linear: Array,
    weight: Array,
    curvature: Array,
    table: Array,
    x: Array,
    pull: Array,
    u: Array,
) -> None:
    """Update the entries in turn, for the gradient linear + form·x + Kᵀpull.

    `columns` holds K by columns. Moving x by Δ moves `pull` by weight∘KΔ.
    """
    values, rows, starts = columns
    form_values, form_columns, form_starts = form
    for j in entries:
        slope = linear[j]
        for k in range(form_starts[j], form_starts[j + 1]):
            slope += form_values[k] * x[form_columns[k]]
        for k in range(starts[j], starts[j + 1]):
            slope += values[k] * pull[rows[k]]
        aim = x[j] - slope / curvature[j]
        new = scalar_prox(table, j, aim, 1 / curvature[j])
        change, x[j], u[j] = new - x[j], new, (aim - new) * curvature[j]
        if change:
            for k in range(starts[j], starts[j + 1]):
                pull[rows[k]] += weight[rows[k]] * values[k] * change


@compiled
def sweep_dense(
    matrix: Array, curvature: Array, table: Array, x: Array, gradient: Array, sweeps: int
) -> None:
    """The same over all entries, for a Hessian that is written out."""
    for _ in range(sweeps):
        for j in range(x.size):
            new = scalar_prox(table, j, x[j] - gradient[j] / curvature[j], 1 / curvature[j])
            change, x[j] = new - x[j], new
            if change:
                for i in range(x.size):
                    gradient[i] += matrix[j, i] * change


@compiled
def smooth_pieces(table: Array, x: Array) -> Array:
    """Four rows: the ends of the smooth piece around each x_j, and the term's slope and curvature.

    At a bound or a sharp kink both ends are x_j.
    """
    out = np.zeros((4, x.size))
    for j in range(x.size):
        low, high, stuck = -np.inf, np.inf, x[j] <= table[j, LOWER] or x[j] >= table[j, UPPER]
        for side in range(2):
            slope, softness = table[j, LEFT_SLOPE + side], table[j, LEFT_SOFTNESS + side]
            if not slope:
                continue
            sign, kink = (1.0, table[j, RIGHT]) if side else (-1.0, table[j, LEFT])
            past, bend = sign * (x[j] - kink), slope * softness
            if past <= 0:
                near, far = -np.inf, 0.0
                stuck = stuck or past == 0
            elif past < bend:
                near, far = 0.0, bend
                out[2, j], out[3, j] = sign * past / softness, 1 / softness
            else:
                near, far = bend, np.inf
                out[2, j] = sign * slope
            low = max(low, kink + near if side else kink - far)
            high = min(high, kink + far if side else kink - near)
        out[0, j] = x[j] if stuck else max(low, table[j, LOWER])
        out[1, j] = x[j] if stuck else min(high, table[j, UPPER])
    return out
