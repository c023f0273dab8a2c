"""A cheap system plus a few coupling rows, by a Schur complement on the side of the rows."""

from collections.abc import Callable

import numpy as np

from cvxadmm.linsolve.diagonal import DiagonalSystem
from cvxadmm.linsolve.normal import Cholesky, Normal
from cvxadmm.linsolve.system import System
from cvxadmm.operators.interruptible import product
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, Mask, as_slice
from cvxadmm.support.clock import Tick


class LowRankSystem(System):
    """With H the inner Hessian and U the coupling rows, factorise 1/ds + U H⁻¹ Uᵀ (Woodbury)."""

    def __init__(
        self, P: Stacked, K: Stacked, tick: Tick, coupling: Mask, inner: Callable[[], System]
    ) -> None:
        super().__init__(P, K, tick)
        rows = np.flatnonzero(coupling)
        self.coupling, self.local = as_slice(rows), as_slice(np.flatnonzero(~coupling))
        self.inner, self.U = inner(), K.take(rows).joined()
        if isinstance(self.inner, DiagonalSystem):
            self.normal = Normal(self.U.T, tick)

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds = ds
        self.inner.factor(dx, ds[self.local])
        if isinstance(self.inner, DiagonalSystem):
            schur = self.normal(self.inner.inverse)
        else:
            array = self.U.toarray()
            solved = self.inner.inverse_times(array.T)
            schur = (
                product(array, solved, self.tick) if self.U.pieces else self.U.tosparse() @ solved
            )
        schur.flat[:: len(schur) + 1] += 1 / ds[self.coupling]
        self.cholesky = Cholesky(schur, self.tick)

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        local, multiplier = t[self.local], np.empty(t.size)
        uncoupled = self.inner.solve(g, local)[0]
        push = self.cholesky.solve(self.U.matvec(uncoupled) - t[self.coupling])
        x, multiplier[self.local], _ = self.inner.solve(g - self.U.rmatvec(push), local)
        multiplier[self.coupling] = push
        return x, multiplier, t + multiplier / self.ds
