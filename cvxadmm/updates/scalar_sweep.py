"""Gauss-Seidel sweeps over scalar blocks with `Piecewise` terms, in compiled loops."""

import numpy as np
from numpy.typing import NDArray

from cvxadmm.operators.loops import at
from cvxadmm.operators.stacked import ByColumns, Compressed, Stacked
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LOWER, UPPER, scalar_prox
from cvxadmm.support.arrays import Array, Indices, compiled
from cvxadmm.support.sharing import consecutive, sparing

#: K by columns: values, their rows, and where each column starts.
Columns = tuple[Array, NDArray[np.uint32], Indices]


def compact(table: Array) -> Array:
    """A `Piecewise` table with one row if all are alike, and two columns if it is only a box."""
    if not table[:, LEFT_SLOPE:].any():
        table = table[:, :LEFT]
    return np.ascontiguousarray(table[:1] if (table == table[:1]).all() else table)


@compiled
def _by_columns(data: Array, indices: Indices, indptr: Indices, n: int) -> Columns:
    starts = np.zeros(n + 2, np.intp)
    for k in range(indices.size):
        starts[at(indices[k] + 2)] += 1
    for j in range(n):
        starts[j + 2] += starts[j + 1]
    values, rows = np.empty(data.size), np.empty(data.size, np.uint32)
    for i in range(indptr.size - 1):
        for k in range(at(indptr[i]), at(indptr[i + 1])):
            after = at(indices[k] + 1)
            values[at(starts[after])], rows[at(starts[after])] = data[k], i
            starts[after] += 1
    return values, rows, starts[: n + 1]


@compiled
def _rescale(columns: Columns, factors: Array, overwrite: bool) -> Array:
    """The squared norms of the columns of diag(factors)·K, which may take the place of K."""
    values, rows, starts = columns
    squares = np.zeros(starts.size - 1)
    for j in range(squares.size):
        for k in range(at(starts[j]), at(starts[j + 1])):
            scaled = values[k] * factors[rows[k]]
            squares[j] += scaled * scaled
            if overwrite:
                values[k] = scaled
    return squares


@compiled
def _times(columns: Columns, x: Array, m: int) -> Array:
    values, rows, starts = columns
    image = np.zeros(m)
    for j in range(x.size):
        if x[j] != 0.0:
            for k in range(at(starts[j]), at(starts[j + 1])):
                image[rows[k]] += values[k] * x[j]
    return image


@compiled
def _sweep(
    order: Indices,
    table: Array,
    curvature: Array,
    linear: Array,
    steps: Array,
    columns: Columns,
    weighted: Array | None,
    cross: Compressed,
    x: Array,
    scaled_u: Array,
    misfit: Array,
) -> None:
    """Minimise over each entry of `order`, forward and then back, keeping `misfit` = Kx − t.

    Given the values of diag(ds)·K as `weighted`, it only goes forward, and keeps ds∘(Kx − t).
    """
    values, rows, starts = columns
    moves = values if weighted is None else weighted
    cross_values, partners, cross_starts = cross
    last, coupled, box = order.size - 1, cross_values.size > 0, table.shape[1] == LEFT
    spacing, one = at(table.shape[0] > 1), at(1)
    for turn in range(2 * last + 1 if weighted is None else order.size):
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
        change, x[j], scaled_u[j] = new - x[j], new, free - new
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

    Each updates x in place, and `scaled_u`, which is `steps` times the table's subgradient there.
    """

    def __init__(self, P: Stacked, K: Stacked, least: Array) -> None:
        """`least` is a proximal weight for the entries that have no curvature at all."""
        P, K, self.least = P.flattened(), K.flattened(), least
        self.own = sparing(P.diagonal())
        self.cross = (np.where(P.entry_rows == P.indices, 0.0, P.data), P.indices, P.indptr)
        if isinstance(K, ByColumns):
            self.columns = K.T.data.copy(), K.T.indices.astype(np.uint32), K.T.indptr
        else:
            self.columns = _by_columns(*K.compressed, K.shape[1])
        self.everything = consecutive(0, K.shape[1])
        self.cost = 4.0 * (K.stored + P.data.size) + 10.0 * K.shape[1]
        #: What the rows of K have been multiplied by in `columns`.
        self.root = np.ones(K.shape[0])

    def weigh(self, dx: Array, ds: Array, symmetric: bool = True) -> None:
        """Set ds > 0 for `run` and `proximal`, which fold √ds into K, or else for `forward`.

        One sweep is always weighed in the same one of these ways.
        """
        values, rows, _ = self.columns
        self.curvature, root = sparing(dx + self.own), np.sqrt(ds)
        #: The Hessian's diagonal.
        self.main = _rescale(self.columns, np.divide(root, self.root, out=self.root), symmetric)
        self.main += self.curvature
        self.root = root if symmetric else np.ones(ds.size)
        self.weighted = None if symmetric else values * ds[rows]
        self.steps = 1 / np.maximum(self.main, self.least)

    def image(self, x: Array) -> Array:
        """Kx."""
        return _times(self.columns, x, self.root.size) / self.root

    def forward(
        self, order: Indices, table: Array, linear: Array, x: Array, scaled_u: Array, pull: Array
    ) -> None:
        """Update the entries of `order` in turn, keeping `pull` = ds∘(Kx − t)."""
        data = self.curvature, linear, self.steps, self.columns, self.weighted, self.cross
        _sweep(order, table, *data, x, scaled_u, pull)

    def run(
        self,
        order: Indices,
        table: Array,
        linear: Array,
        t: Array,
        x: Array,
        scaled_u: Array,
        image: Array,
    ) -> Array:
        """Update them forward and then back, given image = Kx. Return the new Kx."""
        misfit = image - t
        misfit *= self.root
        data = self.curvature, linear, self.steps, self.columns, None, self.cross
        _sweep(order, table, *data, x, scaled_u, misfit)
        misfit /= self.root
        misfit += t
        return misfit

    def proximal(self, change: Array) -> Array:
        """T·change, for the proximal term T that `run` adds to an exact minimisation."""
        m = self.root.size
        half = _triangle(change, 1, self.columns, self.cross, m) * self.steps
        return _triangle(half, -1, self.columns, self.cross, m)
