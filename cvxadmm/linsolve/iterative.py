"""Conjugate gradients, for maps known only by their products or too large to factorise."""

import numpy as np

from cvxadmm.linsolve.system import System, Tick
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, dot

# Each solve starts from the last and cuts its residual this much, so errors vanish as ADMM settles.
REDUCTION = 1e-3
MOST_STEPS = 500


class ConjugateGradients(System):
    def __init__(self, P: Stacked, K: Stacked, tick: Tick) -> None:
        super().__init__(P, K, tick)
        self.x = np.zeros(K.shape[1])

    def factor(self, dx: Array, ds: Array) -> None:
        self.dx, self.ds = dx, ds
        self.diagonal = dx + self.P.diagonal() + self.K.squared_rmatvec(ds)

    def precondition(self, residual: Array) -> Array:
        return residual / self.diagonal

    def _hessian_times(self, x: Array) -> Array:
        return self.P.matvec(x) + self.dx * x + self.K.rmatvec(self.ds * self.K.matvec(x))

    def solve(self, g: Array, t: Array) -> tuple[Array, Array, Array]:
        x = self.x.copy()
        residual = g + self.K.rmatvec(self.ds * (t - self.K.matvec(x)))
        residual -= self.P.matvec(x) + self.dx * x
        direction = self.precondition(residual)
        size = dot(residual, direction)
        enough = max(REDUCTION**2 * size, 1e-30 * dot(x, self.diagonal * x))
        for _ in range(MOST_STEPS):
            if not size > enough:
                break
            curved = self._hessian_times(direction)
            length = size / max(dot(direction, curved), 1e-300)
            x += length * direction
            residual -= length * curved
            smoothed = self.precondition(residual)
            previous, size = size, dot(residual, smoothed)
            direction = smoothed + size / previous * direction
            self.tick()
        self.x, image = x, self.K.matvec(x)
        return x, self.ds * (image - t), image
