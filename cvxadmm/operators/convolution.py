"""Convolution with a long kernel, by the fast Fourier transform."""

import math

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from cvxadmm.operators.kinds import MatrixFree, Operator
from cvxadmm.support.arrays import Array


class _Transform(LinearOperator):
    """x ↦ kernel ∗ x in full, or the transpose of that."""

    def __init__(self, kernel: Array, size: int, transposed: bool) -> None:
        shape = (kernel.size + size - 1, size)
        super().__init__(float, shape[::-1] if transposed else shape)
        self.kernel, self.size, self.transposed = kernel, size, transposed
        self.length = fft.next_fast_len(shape[0], real=True)
        spectrum = fft.rfft(kernel, self.length)
        self.spectrum = spectrum.conj() if transposed else spectrum

    def _circular(self, spectrum: Array, v: Array, size: int) -> Array:
        return fft.irfft(spectrum * fft.rfft(np.ravel(v), self.length), self.length)[:size]

    def _matvec(self, x: Array) -> Array:
        return self._circular(self.spectrum, x, self.shape[0])

    def _rmatvec(self, y: Array) -> Array:
        return self._circular(self.spectrum.conj(), y, self.shape[1])


class Convolution(MatrixFree):
    """x ↦ kernel ∗ x, for an x of `size` entries. The Toeplitz matrix is never formed."""

    def __init__(self, kernel: Array, size: int, transposed: bool = False) -> None:
        super().__init__(_Transform(kernel, size, transposed))
        self._squared = _Transform(kernel**2, size, transposed)

    def squared_matvec(self, x: Array) -> Array:
        return np.maximum(self._squared.matvec(x), 0.0)

    def squared_rmatvec(self, y: Array) -> Array:
        return np.maximum(self._squared.rmatvec(y), 0.0)

    @property
    def T(self) -> Operator:
        own = self.operator
        return Convolution(own.kernel, own.size, not own.transposed)

    @property
    def cost(self) -> int:
        return int(3 * self.operator.length * math.log2(self.operator.length))
