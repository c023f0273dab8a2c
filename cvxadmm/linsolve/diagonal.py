"""Systems that need no factorisation."""

from cvxadmm.linsolve.system import System
from cvxadmm.support.arrays import Array


class DiagonalSystem(System):
    """P is zero and each row of K has at most one entry, so the Hessian is diagonal."""

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds, self.inverse = ds, 1 / (dx + self.K.squared_rmatvec(ds))

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        if not t.size:
            return self.inverse * g, t, t
        x = self.inverse * (g + self.K.rmatvec(self.ds * t))
        return self.with_rows(x, t)


class DisjointRows(System):
    """P is zero and each column of K has at most one entry, so the Schur complement is diagonal."""

    def factor(self, dx: Array, ds: Array) -> None:
        self.ds, self.inverse = ds, 1 / dx
        self.schur = 1 / ds + self.K.squared_matvec(self.inverse)

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        multiplier = (self.K.matvec(self.inverse * g) - t) / self.schur
        return self.inverse * (g - self.K.rmatvec(multiplier)), multiplier, t + multiplier / self.ds
