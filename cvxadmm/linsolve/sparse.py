"""Sparse LDLᵀ of the KKT matrix [[P + diag dx, Kᵀ], [K, −1/ds]]."""

import numpy as np

from cvxadmm.linsolve.ldl.factorisation import LDL, SMALL, Pattern
from cvxadmm.linsolve.system import System
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick


def kkt_pattern(P: Stacked, K: Stacked) -> Pattern:
    P, K = P.flattened(), K.flattened()
    m, n = K.shape
    upper, (values, rows, columns) = P.entry_rows < P.indices, K.entries()
    if P.is_zero:
        return Pattern(n + m, values, columns, n + rows)
    return Pattern(
        n + m,
        np.concatenate([P.data[upper], values]),
        np.concatenate([P.entry_rows[upper], columns]),
        np.concatenate([P.indices[upper], n + rows]),
    )


class SparseSystem(System):
    def __init__(self, P: Stacked, K: Stacked, tick: Tick, pattern: Pattern) -> None:
        super().__init__(P, K, tick)
        self.ldl, self.own_diagonal = LDL(pattern, tick), P.diagonal()

    def revalue(self, P: Stacked, K: Stacked) -> bool:
        if (
            sum(K.shape) > SMALL
            or K.shape != self.K.shape
            or K.nonzeros + P.nonzeros != self.K.nonzeros + self.P.nonzeros
        ):
            return False
        if done := self.ldl.revalue(kkt_pattern(P, K)):
            self.P, self.K, self.own_diagonal = P, K, P.diagonal()
        return done

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds = ds
        self.ldl.factor(np.concatenate([dx + self.own_diagonal, -1 / ds]))

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        both = self.ldl.solve(np.concatenate([g, t]))
        return both[: g.size], both[g.size :], t + both[g.size :] / self.ds

    def inverse_times(self, matrix: Array) -> Array:
        padded = np.vstack([matrix, np.zeros((self.ds.size, matrix.shape[1]))])
        return self.ldl.solve_many(padded)[: len(matrix)]
