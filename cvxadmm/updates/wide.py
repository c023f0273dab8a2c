"""A Hessian of low rank plus a diagonal, whose faces an active-set method solves by the hundred."""

import numpy as np

from cvxadmm.linsolve.hessians import DENSE_SHIFT, REFINEMENTS, SMALL, DenseHessian, Hessian
from cvxadmm.linsolve.iterative import Product
from cvxadmm.linsolve.normal import DENSE_SHARE, Cholesky
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.clock import Tick

# With more numbers than this in K, pricing a `System` for each face costs little beside using it.
LARGEST_COPIED = 300_000


def is_wide(hessian: Hessian) -> bool:
    """Is it a diagonal plus KᵀK, for a small dense K with few rows?"""
    k, n = hessian.K.shape
    dense = DENSE_SHARE * k * n < hessian.entries
    plain = hessian.P.is_zero and hessian.diagonal.min() >= 0
    return bool(plain and dense and 2 * k < n and k * n <= LARGEST_COPIED)


class WideHessian(Hessian):
    """M = diag(diagonal) + KᵀK, with the columns of K written out."""

    def __init__(self, hessian: Hessian) -> None:
        super().__init__(hessian.diagonal, hessian.P, hessian.K)
        self.columns = np.ascontiguousarray(self.K.toarray().T)

    def matvec(self, x: Array) -> Array:
        return self.diagonal * x + self.columns @ (x @ self.columns)

    def face_solver(self, free: Indices, extra: Array, tick: Tick) -> Product:
        """g ↦ (M[free, free] + diag extra)⁻¹g. On a large face, by Woodbury's identity:

        (D + UUᵀ)⁻¹ = D⁻¹ − D⁻¹U(I + UᵀD⁻¹U)⁻¹UᵀD⁻¹.
        """
        U, D = self.columns[free], self.diagonal[free] + extra
        if free.size <= max(SMALL, U.shape[1]):
            return DenseHessian(U @ U.T).plus(D).solver(tick).solve
        softness = 1 / np.maximum(D, DENSE_SHIFT * (self.main[free] + extra))
        soft = U * softness[:, None]
        short_side = Cholesky(U.T @ soft + np.eye(U.shape[1]), tick)

        def solve(g: Array) -> Array:
            x, residual = np.zeros(g.size), g
            for _ in range(1 + REFINEMENTS):
                x += softness * residual - soft @ short_side.solve(residual @ soft)
                residual = g - D * x - U @ (x @ U)
            return x

        return solve
