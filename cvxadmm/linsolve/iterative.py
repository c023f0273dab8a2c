"""Conjugate gradients, for maps known only by their products or too large to factorise."""

from collections.abc import Callable

import numpy as np

from cvxadmm.linsolve.system import System
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, dot
from cvxadmm.support.clock import Tick

Product = Callable[[Array], Array]

# With a unit diagonal, eigenvalues below this share of the largest count as zero.
RANK = 1e-13
# Each solve starts from the last and cuts its residual this much, so errors vanish as ADMM settles.
REDUCTION = 1e-3
# A solve that needs more steps is left for the next iteration to go on with.
MOST_STEPS = 500


def conjugate_gradients(
    product: Product,
    rhs: Array,
    precondition: Product,
    tick: Tick,
    *,
    steps: int | None = None,
    tolerance: float = 0.0,
    reduction: float = 0.0,
) -> Array:
    """Solve Mx = rhs from zero, until ‖residual‖ ≤ max(tolerance, reduction·‖rhs‖).

    The norm is the preconditioner's. A direction with no curvature gets one gradient step.
    """
    x, residual = np.zeros(rhs.size), rhs.copy()
    direction = precondition(residual)
    size = length = dot(residual, direction)  # the squared norms of residual and direction
    enough, steepest = max(tolerance**2, reduction**2 * size), 0.0
    for _ in range(steps or 10 * rhs.size + 50):
        if not size > 0:
            break
        image = product(direction)
        curvature = dot(direction, image)
        steepest = max(steepest, curvature / length)
        if not curvature > RANK * steepest * length:
            return x + direction * (size / length)
        x += size / curvature * direction
        residual -= size / curvature * image
        smoothed = precondition(residual)
        previous, size = size, dot(residual, smoothed)
        if size <= enough:
            break
        direction = smoothed + size / previous * direction
        length = size + (size / previous) ** 2 * length
        tick()
    return x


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
        x = self.x
        residual = g + self.K.rmatvec(self.ds * (t - self.K.matvec(x)))
        residual -= self.P.matvec(x) + self.dx * x
        self.x = x + conjugate_gradients(
            self._hessian_times,
            residual,
            self.precondition,
            self.tick,
            steps=MOST_STEPS,
            tolerance=1e-15 * dot(x, self.diagonal * x) ** 0.5,  # rounding
            reduction=REDUCTION,
        )
        return self.with_rows(self.x, t)
