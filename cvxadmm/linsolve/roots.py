"""Square roots of semidefinite matrices."""

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxadmm.linsolve.hessians import SPARSE_PRODUCT
from cvxadmm.linsolve.iterative import RANK
from cvxadmm.linsolve.sparse import kkt_pattern
from cvxadmm.linsolve.system import fits
from cvxadmm.operators import Dense, Sparse, Stacked
from cvxadmm.operators.interruptible import eigh
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick, interruptibly

# Added to a unit diagonal, so that a singular matrix has no zero pivot.
SHIFT = 1e-14
# A larger sparse matrix has its root from LDLᵀ, which is quicker but less sure of the rank.
LARGEST_DENSE_ROOT = 1000


def sparse_root(matrix: sp.csr_array) -> sp.csr_array | None:
    """R with RᵀR = matrix, from its LDLᵀ; None unless that is right to nine digits."""
    n, main = matrix.shape[0], matrix.diagonal()
    scale = np.sqrt(np.where(main > 0, main, 1.0))
    unit = sp.diags_array(1 / scale) @ matrix @ sp.diags_array(1 / scale)
    try:
        lower, pivots, order = qdldl.Solver(sp.csc_matrix(unit + SHIFT * sp.eye_array(n))).factors()
    except (RuntimeError, ValueError):
        return None
    rows = sp.csr_array(sp.diags_array(np.sqrt(np.abs(pivots))) @ (lower + sp.eye_array(n)).T)
    rows = rows[:, np.argsort(order)]
    probe = np.random.default_rng(0).standard_normal(n)
    wanted = unit @ probe
    # A pivot that only the shift has made would give the null space a curvature.
    for least in (10 * n * SHIFT, 0.0):
        root = rows[np.flatnonzero(np.abs(pivots) > least)]
        if np.linalg.norm(root.T @ (root @ probe) - wanted) <= 1e-9 * np.linalg.norm(wanted):
            return sp.csr_array(root @ sp.diags_array(scale))
    return None


def diagonal_and_root(P: Stacked, tick: Tick) -> tuple[Array, Stacked] | None:
    """D and R with P = diag(D) + RᵀR, or None if P is indefinite.

    D is the multiple of its diagonal that P can spare, or 0 if R is sparse.
    """
    n = P.shape[0]
    if n > LARGEST_DENSE_ROOT and P.nonzeros < 0.05 * n * n:
        fill = kkt_pattern(P, Stacked((0, n))).fill(tick)
        if fits(6 * fill.entries):
            work = SPARSE_PRODUCT * fill.operations
            if (root := interruptibly(lambda: sparse_root(P.tosparse()), tick, work)) is not None:
                return np.zeros(n), Stacked.of(Sparse(root))
    if not fits(5 * n * n):
        raise ValueError(
            f"A quadratic couples {n:,} entries across blocks, and its square root would take "
            f'{8e-9 * n * n:.1f} GB. method="sgs-admm" needs no root.'
        )
    array = P.toarray()
    scale = np.sqrt(np.where(array.diagonal() > 0, array.diagonal(), 1.0))
    values, vectors = eigh(array / np.outer(scale, scale), tick)
    if values[0] < -1e-9 * abs(values[-1]):
        return None
    spare = values[0] if values[0] > 1e3 * RANK * values[-1] else 0.0
    kept = values - spare > RANK * values[-1]
    rows = (vectors[:, kept] * np.sqrt(values[kept] - spare)).T * scale
    return spare * scale**2, Stacked.of(Dense(rows))
