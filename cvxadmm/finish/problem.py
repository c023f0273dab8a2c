"""A piecewise linear-quadratic problem in graph form, in units where its data is near 1.

With v = (x, Kx):  minimise ½xᵀPx + Σ (½ curvature_j v_j² + linear_j v_j) + Σ ramps.
The rows' constants go into their ramps, so that a loose bound of 1e20 costs Kx no digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxadmm.finish.ramps import Ramps, elastic, prox_and_subgradient
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.operators import Stacked
from cvxadmm.prox.piecewise import LEFT_SLOPE, LEFT_SOFTNESS
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.support.arrays import Array, dot, largest


@dataclass(frozen=True, eq=False)
class RampProblem:
    P: Stacked
    K: Stacked
    curvature: Array
    linear: Array
    table: Array

    @cached_property
    def ramps(self) -> Ramps:
        return Ramps.of(self.table)

    @cached_property
    def n(self) -> int:
        return self.K.shape[1]

    @property
    def is_curved(self) -> bool:
        """Is there curvature for at least every other entry of x? If not, it is much like an LP."""
        entries = np.count_nonzero(self.curvature) + np.count_nonzero(self.ramps.softness)
        return bool(2 * (entries + sum(piece.rows.size for piece in self.P.pieces)) >= self.n)

    def lift(self, x: Array) -> Array:
        """v = (x, Kx)."""
        return np.concatenate([x, self.K.matvec(x)])

    def gradient(self, v: Array, u: Array) -> Array:
        """The Lagrangian's gradient in x, given the ramps' multipliers."""
        n = self.n
        slopes = self.curvature * v + self.linear + self.ramps.total(u)
        gradient = slopes[:n] + self.K.rmatvec(slopes[n:])
        return gradient if self.P.is_zero else gradient + self.P.matvec(v[:n])

    def smooth_value(self, v: Array) -> float:
        x = v[: self.n]
        coupled = 0.0 if self.P.is_zero else dot(x, self.P.matvec(x))
        return dot(v, 0.5 * self.curvature * v + self.linear) + 0.5 * coupled

    def least_violation(self) -> "RampProblem":
        """Minimise the rows' total violation. At a positive minimum, the multipliers prove it."""
        none = np.zeros(self.linear.size)
        table = elastic(self.table, self.n)
        return replace(self, P=Stacked(self.P.shape), curvature=none, linear=none, table=table)


def balance(v: Array, u: Array) -> float:
    """The penalty at which a prox disturbs a point and its multiplier alike, each for its size."""
    return max(1.0, largest(u)) / max(1.0, largest(v))


class GraphUnits:
    """Between a graph and its `RampProblem`, whose v is in `size`s and slopes in `slope`s."""

    def __init__(self, graph: Graph, scaling: Scaling) -> None:
        self.graph, n = graph, graph.n
        size, worth = graph.spread(scaling.entry), graph.spread(scaling.entry_worth)
        equal = graph.is_equality[n : n + graph.rows.size]
        size[graph.is_equality] = scaling.row[graph.rows[equal]]
        worth[graph.is_equality] = scaling.row_worth[graph.rows[equal]]
        if graph.m > graph.rows.size:
            # A residual has the objective unit of its columns, and curvature 1 in those units.
            first, squares = graph.rows.size, size[:n] ** 2
            total = graph.K.squared_matvec(squares)[first:]
            weighted = graph.K.squared_matvec(squares * worth[:n])[first:]
            worth[n + first :] = np.divide(weighted, total, np.ones(total.size), where=total > 0)
            size[n + first :] = np.sqrt(worth[n + first :])
        self.size, self.slope = size, worth / size
        self.penalty = self.slope / size

        table = graph.table.copy()
        self.shift = np.concatenate([np.zeros(n), graph.c])
        table[:, :LEFT_SLOPE] = (table[:, :LEFT_SLOPE] - self.shift[:, None]) / size[:, None]
        table[:, LEFT_SLOPE:LEFT_SOFTNESS] /= self.slope[:, None]
        table[:, LEFT_SOFTNESS:] *= self.penalty[:, None]
        self.problem = RampProblem(
            graph.P if graph.P.is_zero else graph.P.scaled(1 / self.slope[:n], size[:n]),
            graph.K.scaled(1 / size[n:], size[:n]),
            graph.curvature / self.penalty,
            (graph.linear + graph.curvature * self.shift) / self.slope,
            table,
        )

    def enter(self, point: Point) -> tuple[Array, Array]:
        """A model's point as x and the ramps' multipliers."""
        v, u = self.graph.enter(point)
        v, u = (v - self.shift) / self.size, u / self.slope
        return v[: self.graph.n], self.problem.ramps.share(v, u)

    def restore(self, v: Array, u: Array) -> Point:
        """The model's point after one prox, which lands on kinks and bounds exactly."""
        penalty = self.penalty * balance(v, u)
        v, u = v * self.size + self.shift, self.problem.ramps.total(u) * self.slope
        return self.graph.restore(*prox_and_subgradient(self.graph.table, v, u, penalty))

    def direction(self, dv: Array) -> Array:
        """A change of v as a change of the model's x."""
        graph = self.graph
        dx = (dv * self.size)[graph.position]
        if graph.copies.rows.size:
            graph.copies.fill(dx)
            dx -= graph.copies.offset
        return dx

    def multiplier(self, ramps: Ramps, u: Array) -> Array:
        """The model's y for the multipliers of a problem that has no objective."""
        graph = self.graph
        y, rows = np.zeros(graph.model.b.size), slice(graph.n, graph.n + graph.rows.size)
        y[graph.rows] = (ramps.total(u) * self.slope)[rows] / graph.divisor
        return y
