"""Solve (M diag(w) Mᵀ + diag e)d = g, for a wide M and weights that are mostly zero."""

from functools import cached_property, partial

import numpy as np

from cvxadmm.linsolve.costs import choose_system
from cvxadmm.linsolve.iterative import conjugate_gradients
from cvxadmm.linsolve.normal import Cholesky, Normal
from cvxadmm.linsolve.system import CALL, DENSE_VECTOR, Candidate, System
from cvxadmm.operators.loops import at
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, Indices, compiled
from cvxadmm.support.clock import Tick

# Conjugate gradients stop here if there is no room to factorise. Newton's method goes on.
MOST_STEPS = 300
# A column is left out if it adds less than this share of a mean column to each of its rows.
NEGLIGIBLE = 0.02
# Pricing a factorisation is worth about this many passes over the matrix.
PRICING = 200


@compiled
def _normal_product(
    data: Array, rows: Indices, starts: Indices, used: Indices, weights: Array, e: Array, v: Array
) -> Array:
    """(M diag(w) Mᵀ + diag e)v in one pass over the used columns."""
    out = e * v
    for j in used:
        first, end, total = at(starts[j]), at(starts[j + 1]), 0.0
        if end - first == 2:  # an arc of a network: too short for a loop to pay
            second = first + at(1)
            i, k = at(rows[first]), at(rows[second])
            total = weights[j] * (data[first] * v[i] + data[second] * v[k])
            out[i] += data[first] * total
            out[k] += data[second] * total
            continue
        for p in range(first, end):
            total += data[p] * v[at(rows[p])]
        for p in range(first, end):
            out[at(rows[p])] += data[p] * weights[j] * total
    return out


@compiled
def _diagonal_and_columns(
    data: Array, rows: Indices, starts: Indices, weights: Array, e: Array
) -> tuple[Array, Indices]:
    """The matrix's diagonal, and the columns that count in it."""
    diagonal, used, count = e.copy(), np.empty(weights.size, np.intp), 0
    for j in range(weights.size):
        if weights[j] > 0.0:
            for p in range(at(starts[j]), at(starts[j + 1])):
                diagonal[at(rows[p])] += data[p] * data[p] * weights[j]
    least = NEGLIGIBLE / weights.size * e.size * diagonal
    for j in range(weights.size):
        if weights[j] > 0.0:
            counts = False
            for p in range(at(starts[j]), at(starts[j + 1])):
                counts |= data[p] * data[p] * weights[j] > least[at(rows[p])]
            used[count] = j
            count += counts
    return diagonal, used[:count]


class ActiveColumns:
    """Dense columns are factorised. Sparse ones go by conjugate gradients while that is cheaper."""

    def __init__(self, M: Stacked, tick: Tick) -> None:
        self.M, self.tick, self.order = M, tick, M.shape[0]
        self.candidate: Candidate | None = None
        self.factors: System | None = None
        #: Operations that conjugate gradients have spent.
        self.spent = 0.0

    def solve(self, weights: Array, e: Array, g: Array, reduction: float) -> Array:
        """`reduction` is the share of the residual that may be left."""
        if self.M.pieces:
            used = np.flatnonzero(weights > 0)
            M = self.M if used.size == weights.size else self.M.take(None, used)
            normal = Normal(M.T, self.tick)(weights[used])
            normal.flat[:: self.order + 1] += e
            return Cholesky(normal, self.tick).solve(g)
        if self.factors is not None:
            self.factors.factor(1 / weights.clip(1e-100), 1 / e)
            return self.factors.solve(np.zeros(weights.size), -g)[1]
        before, d = self.spent, self._iterate(weights, e, g, reduction)
        if self.spent > PRICING * self.M.cost:
            self._factorise_within(self.spent - before)
        return d

    def factorise_if_cheap(self) -> None:
        """For weights that are known to spread widely, which slows conjugate gradients."""
        if not self.M.pieces:
            self._factorise_within(PRICING * self.M.cost)

    def _factorise_within(self, cost: float) -> None:
        """From now on use sparse or dense factors, if one solve by them costs no more."""
        if self.candidate is None:
            n = self.M.shape[1]
            self.candidate = choose_system(Stacked((n, n)), self.M, self.tick, exact=True)
        other = self.candidate
        if other.is_exact and other.factor_cost + other.solve_cost < cost:
            self.factors = other.build()

    @cached_property
    def _is_on_grids(self) -> bool:
        """Does each column lie in one grid's sums alone, or in none?"""
        M = self.M
        if not M.grids:
            return False
        uses = np.minimum(M.off_grids.column_counts(), 1)
        for grid in M.grids:
            grid.of(uses)[:] += 1
        return bool(uses.max() == 1)

    def _product_on_grids(self, weights: Array, e: Array, v: Array) -> Array:
        out, rest = e * v, self.M.off_grids
        if not rest.is_zero:
            out += rest.matvec(weights * rest.rmatvec(v))
        for grid in self.M.grids:
            grid.add_normal_product(weights, v, out)
        return out

    def _iterate(self, weights: Array, e: Array, g: Array, reduction: float) -> Array:
        if self._is_on_grids:  # their products are quicker than finding the columns that count
            diagonal, share = e + self.M.squared_matvec(weights), DENSE_VECTOR
            times = partial(self._product_on_grids, weights, e)
        else:
            columns = self.M.T.compressed
            diagonal, used = _diagonal_and_columns(*columns, weights, e)
            times = partial(_normal_product, *columns, used, weights, e)
            share = used.size / weights.size

        def product(v: Array) -> Array:
            self.spent += 2 * self.M.cost * share + 5 * self.order + 10 * CALL
            return times(v)

        return conjugate_gradients(
            product, g, lambda r: r / diagonal, self.tick, steps=MOST_STEPS, reduction=reduction
        )
