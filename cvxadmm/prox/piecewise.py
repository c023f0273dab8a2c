"""The elementwise piecewise linear-quadratic functions, as one family with one compiled prox."""

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.arrays import Array, Indices, compiled
from cvxadmm.prox.base import Function

# The columns of a table, which has one row for each entry.
LOWER, UPPER, LEFT, RIGHT, LEFT_SLOPE, RIGHT_SLOPE, LEFT_SOFTNESS, RIGHT_SOFTNESS = range(8)
FREE = (-np.inf, np.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@compiled
def scalar_prox(table: Array, j: int, v: float, step: float) -> float:
    """The prox of entry j: go down the ramp that v is on, then into the box."""
    left, right = table[j, LEFT], table[j, RIGHT]
    if v > right:
        softness = table[j, RIGHT_SOFTNESS]
        rest = (v - right) * softness / (softness + step) if softness else 0.0
        v = max(v - step * table[j, RIGHT_SLOPE], right + rest)
    elif v < left:
        softness = table[j, LEFT_SOFTNESS]
        rest = (left - v) * softness / (softness + step) if softness else 0.0
        v = min(v + step * table[j, LEFT_SLOPE], left - rest)
    return min(max(v, table[j, LOWER]), table[j, UPPER])


@compiled
def _prox(table: Array, v: Array, step: Array) -> Array:
    out = np.empty(v.size)
    shared, same_step = table.shape[0] == 1, step.size == 1
    for j in range(v.size):
        out[j] = scalar_prox(table, 0 if shared else j, v[j], step[0 if same_step else j])
    return out


@compiled
def _value(table: Array, x: Array) -> float:
    total = 0.0
    for j in range(x.size):
        row = 0 if table.shape[0] == 1 else j
        side = 1 if x[j] > table[row, RIGHT] else 0
        t = x[j] - table[row, RIGHT] if side else table[row, LEFT] - x[j]
        slope, softness = table[row, LEFT_SLOPE + side], table[row, LEFT_SOFTNESS + side]
        if t > 0.0 and slope > 0.0:
            if softness:
                slope = min(slope, t / softness)
            total += slope * (t - 0.5 * softness * slope)
    return total


class Piecewise(Function):
    """Σ φ(x − right; right_slope, right_softness) + φ(left − x; left_slope, left_softness),
    for lower ≤ x ≤ upper and left ≤ right.

    The ramp φ(t; s, c) = max {ut − cu²/2 : 0 ≤ u ≤ s} is zero for t ≤ 0, then t²/(2c), then linear
    with slope s. A slope may be infinite only where its softness is positive.
    """

    def __init__(
        self,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        left: ArrayLike = 0.0,
        right: ArrayLike = 0.0,
        left_slope: ArrayLike = 0.0,
        right_slope: ArrayLike = 0.0,
        left_softness: ArrayLike = 0.0,
        right_softness: ArrayLike = 0.0,
    ) -> None:
        given = (lower, upper, left, right, left_slope, right_slope, left_softness, right_softness)
        columns = [np.asarray(column, dtype=float).ravel(order="F") for column in given]
        self.table = np.empty((np.broadcast(*columns).size, 8))
        for k, column in enumerate(columns):
            self.table[:, k] = column

    @staticmethod
    def from_table(table: Array) -> "Piecewise":
        function = Piecewise.__new__(Piecewise)
        function.table = np.ascontiguousarray(table)
        return function

    def rows(self, size: int) -> Array:
        """The table with a row for each of `size` entries. The caller must not change it."""
        return self.table if len(self.table) == size else self.table.repeat(size, axis=0)

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return bool(np.isinf(self.table[:, :LEFT]).all())

    @property
    def is_set(self) -> bool:  # type: ignore[override]
        return not self.table[:, LEFT_SLOPE:LEFT_SOFTNESS].any()

    @property
    def polyhedral(self) -> bool:  # type: ignore[override]
        return not self.table[:, LEFT_SOFTNESS:].any()

    def prox(self, v: Array, step: Array | float) -> Array:
        steps = np.ascontiguousarray(step, dtype=float)
        return _prox(self.table, np.ascontiguousarray(v, dtype=float), steps)

    def value(self, x: Array) -> float:
        return _value(self.table, np.ascontiguousarray(x, dtype=float))

    def project(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.table[:, LOWER]), self.table[:, UPPER])

    def groups(self, size: int) -> Indices:
        return np.arange(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        return self if len(self.table) == 1 else Piecewise.from_table(self.table[entries])

    def support(self, u: Array) -> tuple[Array, float]:
        bound = np.where(u > 0, self.table[:, UPPER], self.table[:, LOWER])
        bounded = np.isfinite(bound)
        return u * bounded, float(u[bounded] @ bound[bounded])

    def recession(self, d: Array) -> tuple[Array, float]:
        bound = np.where(d > 0, self.table[:, UPPER], self.table[:, LOWER])
        slope = np.where(d > 0, self.table[:, RIGHT_SLOPE], self.table[:, LEFT_SLOPE])
        free = np.isinf(bound) & np.isfinite(slope)
        return d * free, float(np.abs(d[free]) @ slope[free])

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        sizes = np.abs(self.table[:, :LEFT_SOFTNESS])
        sizes[np.isinf(sizes)] = 0.0
        lower, upper, left, right, left_slope, right_slope = sizes.T
        bend = np.maximum(
            left_slope * self.table[:, LEFT_SOFTNESS], right_slope * self.table[:, -1]
        )
        place = np.maximum(np.maximum(lower, upper), np.maximum(np.maximum(left, right), bend))
        return place * np.ones(size), np.maximum(left_slope, right_slope) * np.ones(size)

    def cost(self, size: int) -> float:
        return 3.0 * size
