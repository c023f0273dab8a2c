"""Some entries of a two-sided product, such as the diagonal of V · X · Vᵀ."""

import numpy as np
import scipy.sparse as sp

from cvxadmm.operators.kinds import Operator
from cvxadmm.support.arrays import Array


class SampledProduct(Operator):
    """X ↦ (left[k] · X · right[k]) for each row k of the two factors, or the transpose of that.

    Row k of its matrix is right[k] ⊗ left[k], which is never formed.
    """

    def __init__(self, left: Array, right: Array, transposed: bool = False) -> None:
        self.left, self.right, self.transposed = left, right, transposed
        shape = len(left), left.shape[1] * right.shape[1]
        self.shape = (shape[1], shape[0]) if transposed else shape

    @staticmethod
    def _apply(left: Array, right: Array, x: Array, transposed: bool) -> Array:
        if transposed:
            return ((right.T * x) @ left).ravel()
        return np.einsum("ij,ij->i", right @ x.reshape(right.shape[1], -1), left)

    def matvec(self, x: Array) -> Array:
        return self._apply(self.left, self.right, x, self.transposed)

    def rmatvec(self, y: Array) -> Array:
        return self._apply(self.left, self.right, y, not self.transposed)

    def squared_matvec(self, x: Array) -> Array:
        return self._apply(self.left**2, self.right**2, x, self.transposed)

    @property
    def T(self) -> Operator:
        return SampledProduct(self.left, self.right, not self.transposed)

    @property
    def cost(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def contents(self) -> tuple[object, ...]:
        return self.left, self.right, self.transposed

    def toarray(self) -> Array:
        rows = (self.right[:, :, None] * self.left[:, None, :]).reshape(len(self.left), -1)
        return rows.T if self.transposed else rows

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.toarray())
