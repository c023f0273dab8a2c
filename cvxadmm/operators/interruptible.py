"""Dense linear algebra that the time limit and Ctrl-C need not wait for."""

import ctypes
from functools import partial

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import LONG_WORK, Tick, interruptibly


def product(left: Array, right: Array, tick: Tick) -> Array:
    """left · right, for two matrices."""
    return interruptibly(lambda: left @ right, tick, left.size * right.shape[1])


def eigh(matrix: Array, tick: Tick) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, in rising order, and its eigenvectors."""
    return interruptibly(lambda: np.linalg.eigh(matrix), tick, 5 * len(matrix) ** 3)


def svd(matrix: Array, tick: Tick) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition."""
    work = partial(np.linalg.svd, matrix, full_matrices=False)
    return interruptibly(work, tick, 10 * matrix.size * min(matrix.shape))


def _on_upper_triangle(routine: str, matrix: Array) -> int:
    """Run a LAPACK routine in place. SciPy's wrapper would hold the interpreter's lock."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", routine)
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)
    size, failed = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    call(b"U", size, matrix.ctypes.data, size, ctypes.byref(failed))
    return failed.value


def definite_inverse(matrix: Array, tick: Tick) -> Array | None:
    """The inverse of a symmetric matrix, or None if Cholesky's method finds it not definite."""
    if len(matrix) ** 3 < LONG_WORK:
        upper, failed = lapack.dpotrf(matrix)
        if failed:
            return None
        upper = lapack.dpotri(upper, overwrite_c=True)[0]
    else:
        upper = np.tril(matrix.T).T.astype(float, order="F", copy=False)
        for routine in ("dpotrf", "dpotri"):
            if interruptibly(partial(_on_upper_triangle, routine, upper), tick):
                return None
    return upper + np.triu(upper, 1).T
