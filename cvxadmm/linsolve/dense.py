"""Dense Cholesky on the side of the variables, for tall K or dense P."""

import numpy as np

from cvxadmm.linsolve.normal import Cholesky, Normal
from cvxadmm.linsolve.system import System
from cvxadmm.operators.gram import weighted_gram
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, Indices, as_slice
from cvxadmm.support.clock import Tick


def outer_columns(P: Stacked, K: Stacked) -> Indices:
    """Sparse columns that share no row and no cross term, such as a user's own slack variables.

    Sparse LDL would eliminate them as quickly, but in twice the memory.
    """
    free = (P.column_counts() == 0) & (K.column_counts() <= 4)
    for piece in K.pieces:
        free[piece.column_slice] = False
    offers = np.flatnonzero(free[K.indices])
    rows, columns = K.entry_rows[offers], K.indices[offers]
    last = np.full(K.shape[0], -1)
    np.maximum.at(last, rows, columns)
    free[columns[columns != last[rows]]] = False
    return np.flatnonzero(free) if 4 * free.sum() > free.size else np.zeros(0, np.intp)


class DenseSystem(System):
    """Factorise P + diag dx + Kᵀ diag ds K, after eliminating the diagonal outer columns."""

    def __init__(self, P: Stacked, K: Stacked, tick: Tick, outer: Indices) -> None:
        super().__init__(P, K, tick)
        core = np.setdiff1d(np.arange(K.shape[1]), outer, assume_unique=True)
        self.core, self.outer = as_slice(core), outer
        self.core_K = K.take(None, core) if outer.size else K
        self.normal = Normal(self.core_K, tick)
        self.core_P = None if P.is_zero else P.take(core, core).toarray()
        if outer.size:
            self.outer_K, self.core_array = K.take(None, outer), self.core_K.toarray()

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds = ds
        hessian = self.normal(ds)
        if self.core_P is not None:
            hessian += self.core_P
        hessian.flat[:: len(hessian) + 1] += dx[self.core]
        if self.outer.size:
            self.pivots = dx[self.outer] + self.outer_K.squared_rmatvec(ds)
            self.cross = self.outer_K.scaled(ds).tosparse().T @ self.core_array
            hessian -= weighted_gram(self.cross, 1 / self.pivots, self.tick)
        self.cholesky = Cholesky(hessian, self.tick)

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        x = g + self.K.rmatvec(self.ds * t)
        if self.outer.size:
            alone = x[self.outer] / self.pivots
            x[self.core] = self.cholesky.solve(x[self.core] - alone @ self.cross)
            x[self.outer] = alone - self.cross @ x[self.core] / self.pivots
        else:
            x = self.cholesky.solve(x)
        return self.with_rows(x, t)
