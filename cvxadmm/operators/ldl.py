"""Sparse LDLᵀ of quasi-definite matrices whose diagonal alone changes between factorisations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxadmm.arrays import Array, Indices, compiled


@dataclass(frozen=True)
class Fill:
    """Entries of L below its diagonal, and a factorisation's cost in sparse multiply-adds."""

    entries: float
    operations: float


class Pattern:
    """The strictly upper entries of a symmetric matrix, as triplets without repeats."""

    def __init__(self, size: int, values: Array, rows: Indices, columns: Indices) -> None:
        self.size, self.values, self.rows, self.columns = size, values, rows, columns

    def bound(self) -> Fill:
        """A quick upper estimate of the fill."""
        return Fill(self.size * (self.size - 1) / 2, self.size**3 / 6)

    def fill(self) -> Fill:
        """The fill under the ordering that `LDL` uses."""
        return self._fill

    @cached_property
    def _fill(self) -> Fill:
        lower = qdldl.Solver(self.upper(np.full(self.size, 1e30)), upper=True).factors()[0]
        return Fill(float(lower.nnz), float((np.diff(lower.indptr) ** 2.0).sum() / 2))

    def upper(self, diagonal: Array) -> sp.csc_matrix:
        steps = np.arange(self.size)
        places = np.concatenate([self.rows, steps]), np.concatenate([self.columns, steps])
        values = np.concatenate([self.values, diagonal])
        return sp.csc_matrix((values, places), shape=(self.size, self.size))


class LDL:
    """M = LDLᵀ after a permutation, for M with the pattern's entries and any diagonal."""

    def __init__(self, pattern: Pattern, tick: Callable[[], None] = lambda: None) -> None:
        self._pattern = pattern
        self.entries, self.operations = int(pattern.fill().entries), pattern.fill().operations

    def factor(self, diagonal: Array) -> None:
        """Factorise with this diagonal, whose signs are those that the pivots must have."""
        try:
            self._solver = qdldl.Solver(self._pattern.upper(diagonal), upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, rhs: Array) -> Array:
        """M⁻¹ rhs."""
        return self._solver.solve(rhs)

    def solve_many(self, matrix: Array) -> Array:
        """M⁻¹ matrix."""
        return np.stack([self.solve(column.copy()) for column in matrix.T], axis=1)

    def arrays(self) -> tuple[Any, ...]:
        """The first five arguments of `solve_in_place`. They hold until the next `factor`."""
        lower, pivots, order = self._solver.factors()
        indices = (index.astype(np.uint32) for index in (order, lower.indptr, lower.indices))
        return (*indices, lower.data, 1 / pivots)


@compiled
def solve_in_place(
    order: Any, starts: Any, rows: Any, values: Array, inverse: Array, rhs: Array, work: Array
) -> None:
    """Overwrite rhs with M⁻¹ rhs. `work` has the same size."""
    n = order.size
    for j in range(n):
        work[j] = rhs[order[j]]
    for j in range(n):
        for k in range(starts[j], starts[j + 1]):
            work[rows[k]] -= values[k] * work[j]
    for j in range(n - 1, -1, -1):
        total = work[j] * inverse[j]
        for k in range(starts[j], starts[j + 1]):
            total -= values[k] * work[rows[k]]
        work[j] = total
        rhs[order[j]] = total
