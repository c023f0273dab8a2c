"""A symmetric Gauss-Seidel sweep over the scalar blocks of a sparse graph form."""

from typing import Any

import numpy as np

from cvxadmm.operators import Stacked
from cvxadmm.operators.loops import at
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LOWER, UPPER, scalar_prox
from cvxadmm.support.arrays import Array, Indices, compiled


def compact(table: Array) -> Array:
    """A `Piecewise` table with one row if all are alike, and two columns if it is only a box."""
    if not table[:, LEFT_SLOPE:].any():
        table = table[:, :LEFT]
    return np.ascontiguousarray(table[:1] if (table == table[:1]).all() else table)


@compiled
def _sweep(
    order: Indices,
    table: Array,
    curvature: Array,
    linear: Array,
    steps: Array,
    columns: tuple[Array, Any, Indices],
    cross: tuple[Array, Indices, Indices],
    x: Array,
    pushed: Array,
    misfit: Array,
) -> None:
    """Minimise over each entry of `order`, forward and then back, keeping `misfit` = Kx − t.

    `pushed` is how far each entry's prox moved it: its step times a subgradient.
    """
    values, rows, starts = columns
    cross_values, partners, cross_starts = cross
    last, coupled, box = order.size - 1, cross_values.size > 0, table.shape[1] == LEFT
    spacing, one = at(table.shape[0] > 1), at(1)
    for turn in range(2 * last + 1):
        j = at(order[at(last - abs(last - turn))])
        first, end = at(starts[j]), at(starts[j + one])
        slope = curvature[j] * x[j] + linear[j]
        pair = end - first == 2  # an arc of a network: too short for a loop to pay
        if pair:
            slope += values[first] * misfit[rows[first]]
            slope += values[first + one] * misfit[rows[first + one]]
        else:
            for k in range(first, end):
                slope += values[k] * misfit[rows[k]]
        if coupled:
            for p in range(cross_starts[j], cross_starts[j + one]):
                slope += cross_values[p] * x[partners[p]]
        free, row = x[j] - steps[j] * slope, spacing * j
        if box:
            new = min(max(free, table[row, LOWER]), table[row, UPPER])
        else:
            new = scalar_prox(table, row, free, steps[j])  # type: ignore[arg-type]
        change, x[j], pushed[j] = new - x[j], new, free - new
        if pair:
            misfit[rows[first]] += change * values[first]
            misfit[rows[first + one]] += change * values[first + one]
        elif change != 0.0:
            for k in range(first, end):
                misfit[rows[k]] += change * values[k]


@compiled
def _triangle(
    vector: Array,
    side: int,
    columns: tuple[Array, Any, Indices],
    cross: tuple[Array, Indices, Indices],
    m: int,
) -> Array:
    """The strictly upper (side 1) or lower (side −1) triangle of the Hessian, times a vector."""
    values, rows, starts = columns
    cross_values, partners, cross_starts = cross
    out, image = np.empty(vector.size), np.zeros(m)
    for turn in range(vector.size):
        j = vector.size - 1 - turn if side > 0 else turn
        total = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += values[at(k)] * image[rows[at(k)]]
            image[rows[at(k)]] += values[at(k)] * vector[j]
        for k in range(cross_starts[j], cross_starts[j + 1]):
            if side * (partners[k] - j) > 0:
                total += cross_values[k] * vector[partners[k]]
        out[j] = total
    return out


class ScalarSweep:
    """Sweeps on ½xᵀ(P + diag dx)x + linearᵀx + ½‖Kx − t‖²_ds + a `Piecewise` table."""

    def __init__(self, P: Stacked, K: Stacked, least: Array) -> None:
        """`least` is a proximal weight for the entries that have no curvature at all."""
        P, self.transposed, self.least = P.flattened(), K.flattened().T, least
        on = P.entry_rows == P.indices
        self.own = P.diagonal()
        self.cross = (np.where(on, 0.0, P.data), P.indices, P.indptr)
        self.rows = self.transposed.indices.astype(np.uint32)
        self.everything = np.arange(K.shape[1])
        self.cost = 4.0 * (self.rows.size + P.data.size) + 10.0 * K.shape[1]

    def weigh(self, dx: Array, ds: Array) -> None:
        transposed = self.transposed
        self.root, self.curvature = np.sqrt(ds), dx + self.own
        self.columns = (
            transposed.data * self.root[transposed.indices],
            self.rows,
            transposed.indptr,
        )
        self.steps = 1 / np.maximum(self.curvature + transposed.squared_matvec(ds), self.least)

    def run(
        self,
        order: Indices,
        table: Array,
        linear: Array,
        t: Array,
        x: Array,
        pushed: Array,
        image: Array,
    ) -> Array:
        """Update x and `pushed` in place, given image = Kx. Return the new Kx."""
        misfit = self.root * (image - t)
        if order.size:
            data = self.curvature, linear, self.steps, self.columns, self.cross
            _sweep(order, table, *data, x, pushed, misfit)
        return t + misfit / self.root

    def proximal(self, change: Array) -> Array:
        """T·change, for the proximal term T that the sweep adds to an exact minimisation."""
        m = self.root.size
        half = _triangle(change, 1, self.columns, self.cross, m) * self.steps
        return _triangle(half, -1, self.columns, self.cross, m)
