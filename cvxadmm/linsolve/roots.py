"""The square root of a sparse semidefinite matrix, kept sparse."""

import numpy as np
import qdldl
import scipy.sparse as sp

# Added to a unit diagonal, so that a singular matrix has no zero pivot.
SHIFT = 1e-14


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
