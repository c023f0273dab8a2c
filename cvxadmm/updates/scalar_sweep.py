"""Gauss-Seidel sweeps over scalar blocks with `Piecewise` terms, in compiled loops."""

import numpy as np
from numpy.typing import NDArray

from cvxadmm.operators.loops import at
from cvxadmm.operators.stacked import Compressed, Stacked
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LOWER, UPPER, scalar_prox
from cvxadmm.support.arrays import Array, Indices, compiled

#: K by columns: its values to read the rows' vector with and to move it with, rows, and starts.
Columns = tuple[Array, Array, NDArray[np.uint32], Indices]


def compact(table: Array) -> Array:
    """A `Piecewise` table with one row if all are alike, and two columns if it is only a box."""
    if not table[:, LEFT_SLOPE:].any():
        table = table[:, :LEFT]
    return np.ascontiguousarray(table[:1] if (table == table[:1]).all() else table)


@compiled
def _sweep(
    order: Indices,
    turns: int,
    table: Array,
    curvature: Array,
    linear: Array,
    steps: Array,
    columns: Columns,
    cross: Compressed,
    x: Array,
    u: Array,
    misfit: Array,
) -> None:
    """Minimise over each entry of `order`, forward and then back, for so many `turns`."""
    values, moves, rows, starts = columns
    cross_values, partners, cross_starts = cross
    last, coupled, box = order.size - 1, cross_values.size > 0, table.shape[1] == LEFT
    spacing, one = at(table.shape[0] > 1), at(1)
    for turn in range(turns):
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
        change, x[j], u[j] = new - x[j], new, (free - new) / steps[j]
        if pair:
            misfit[rows[first]] += change * moves[first]
            misfit[rows[first + one]] += change * moves[first + one]
        elif change != 0.0:
            for k in range(first, end):
                misfit[rows[k]] += change * moves[k]


@compiled
def _triangle(
    vector: Array,
    side: int,
    columns: Columns,
    cross: Compressed,
    m: int,
) -> Array:
    """The strictly upper (side 1) or lower (side −1) triangle of the Hessian, times a vector."""
    values, moves, rows, starts = columns
    cross_values, partners, cross_starts = cross
    out, image = np.empty(vector.size), np.zeros(m)
    for turn in range(vector.size):
        j = vector.size - 1 - turn if side > 0 else turn
        total = 0.0
        for k in range(starts[j], starts[j + 1]):
            total += values[at(k)] * image[rows[at(k)]]
            image[rows[at(k)]] += moves[at(k)] * vector[j]
        for k in range(cross_starts[j], cross_starts[j + 1]):
            if side * (partners[k] - j) > 0:
                total += cross_values[k] * vector[partners[k]]
        out[j] = total
    return out


@compiled
def sweep_dense(
    matrix: Array, curvature: Array, table: Array, x: Array, gradient: Array, sweeps: int
) -> None:
    """Forward sweeps over all entries, for a Hessian that is written out."""
    for _ in range(sweeps):
        for j in range(x.size):
            new = scalar_prox(table, j, x[j] - gradient[j] / curvature[j], 1 / curvature[j])
            change, x[j] = new - x[j], new
            if change:
                for i in range(x.size):
                    gradient[i] += matrix[j, i] * change


class ScalarSweep:
    """Sweeps on ½xᵀ(P + diag dx)x + linearᵀx + ½‖Kx − t‖²_ds + a `Piecewise` table.

    Each updates x in place, and u, the table's subgradient there.
    """

    def __init__(self, P: Stacked, K: Stacked, least: Array) -> None:
        """`least` is a proximal weight for the entries that have no curvature at all."""
        P, self.transposed, self.least = P.flattened(), K.flattened().T, least
        self.own = P.diagonal()
        self.cross = (np.where(P.entry_rows == P.indices, 0.0, P.data), P.indices, P.indptr)
        self.rows = self.transposed.indices.astype(np.uint32)
        self.everything = np.arange(K.shape[1])
        self.cost = 4.0 * (self.rows.size + P.data.size) + 10.0 * K.shape[1]

    def weigh(self, dx: Array, ds: Array, by_roots: bool = True) -> None:
        """Set the weights. `by_roots` suits `run`, and lets a sweep read one copy of K, not two."""
        K = self.transposed
        self.root, self.curvature = np.sqrt(ds), dx + self.own
        moves = K.data * (self.root if by_roots else ds)[K.indices]
        self.columns = (moves if by_roots else K.data, moves, self.rows, K.indptr)
        #: The Hessian's diagonal.
        self.main = self.curvature + K.squared_matvec(ds)
        self.steps = 1 / np.maximum(self.main, self.least)

    def visit(
        self,
        order: Indices,
        table: Array,
        linear: Array,
        x: Array,
        u: Array,
        misfit: Array,
        back: bool = False,
    ) -> None:
        """Sweep forward, and perhaps back. `misfit` stays ds∘(Kx − t), or by roots √ds∘(Kx − t)."""
        turns = 2 * order.size - 1 if back else order.size
        data = self.curvature, linear, self.steps, self.columns, self.cross
        _sweep(order, turns, table, *data, x, u, misfit)

    def run(
        self, order: Indices, table: Array, linear: Array, t: Array, x: Array, u: Array, Kx: Array
    ) -> Array:
        """A symmetric sweep. Return the new Kx."""
        misfit = self.root * (Kx - t)
        self.visit(order, table, linear, x, u, misfit, back=True)
        return t + misfit / self.root

    def proximal(self, change: Array) -> Array:
        """T·change, for the proximal term T that `run` adds to an exact minimisation."""
        m = self.root.size
        half = _triangle(change, 1, self.columns, self.cross, m) * self.steps
        return _triangle(half, -1, self.columns, self.cross, m)
