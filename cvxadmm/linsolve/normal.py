"""Dense normal matrices MᵀWM of a stacked M, and their Cholesky factors."""

import numpy as np
from scipy.linalg import blas, lapack

from cvxadmm.linsolve.system import DENSE_MATRIX
from cvxadmm.operators.gram import Gram
from cvxadmm.operators.stacked import Stacked
from cvxadmm.support.arrays import Array, Mask
from cvxadmm.support.clock import Tick

# Larger matrices are factorised a panel at a time, so that a limit or Ctrl-C is noticed.
PANEL = 3000
PANEL_WORK = 2e10
# From this share of nonzeros on, BLAS on all the entries beats a loop over the nonzeros.
DENSE_SHARE = 0.1


def dense_rows(matrix: Stacked) -> Mask:
    """The rows that are best treated as full."""
    full = matrix.row_counts() > max(DENSE_SHARE * matrix.shape[1], 30)
    for piece in matrix.pieces:
        full[piece.row_slice] = True
    return full


def normal_cost(rows: int, columns: int) -> float:
    """Of forming the normal matrix of so many full rows, and factorising it."""
    return DENSE_MATRIX * (rows * columns**2 / 2 + columns**3 / 3) + rows * columns + 2 * columns**2


class Normal:
    """w ↦ Mᵀ diag(w) M. A lone dense piece is used where it lies, without a copy."""

    def __init__(self, matrix: Stacked, tick: Tick) -> None:
        full = dense_rows(matrix)
        self.full, self.rest = np.flatnonzero(full), np.flatnonzero(~full)
        self.sparse = matrix.take(self.rest)
        dense = matrix.take(self.full)
        self.left: Array | float = 1.0
        self.right: Array | float = 1.0
        if (piece := dense.whole_piece()) is not None:
            array, self.left, self.right = piece.operator.toarray(), piece.left, piece.right
        else:
            array = dense.toarray()
        self.gram = Gram(array, tick)

    def __call__(self, weights: Array) -> Array:
        normal = self.gram(weights[self.full] * self.left**2)
        if np.any(self.right != 1.0):
            normal *= self.right
            normal *= np.reshape(self.right, (-1, 1))
        if not self.sparse.is_zero:
            root = self.sparse.scaled(np.sqrt(weights[self.rest])).tosparse()
            product = (root.T @ root).tocoo()
            normal[product.row, product.col] += product.data
        return normal


class Cholesky:
    """LLᵀ of a symmetric positive definite matrix, which is overwritten."""

    def __init__(self, matrix: Array, tick: Tick) -> None:
        factor = matrix if matrix.flags.f_contiguous else matrix.T
        size = len(factor)
        # Rounding can make a singular part slightly negative; this outweighs it.
        factor.flat[:: size + 1] *= 1 + 2e-15 * size**0.5
        if size <= PANEL:
            factor = self._whole(factor)
        else:
            for start in range(0, size, width := max(128, int(PANEL_WORK / size**2))):
                here, below = slice(start, start + width), slice(start + width, size)
                factor[start:, here] -= factor[start:, :start] @ factor[here, :start].T
                factor[here, here] = corner = self._whole(np.asfortranarray(factor[here, here]))
                if start + width < size:
                    panel = factor[below, here]
                    factor[below, here] = blas.dtrsm(1.0, corner, panel, side=1, lower=1, trans_a=1)
                tick()
        self.factor = factor

    @staticmethod
    def _whole(matrix: Array) -> Array:
        factor, failed = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return factor

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return rhs
        half = blas.dtrsv(self.factor, rhs, lower=1)
        return blas.dtrsv(self.factor, half, lower=1, trans=1, overwrite_x=1)
