"""Sums and products that give zero where their terms cancel.

0.1 + 0.2 − 0.3 is 6e-17 in floating point. Equilibration would scale such a coefficient up to 1, so
it has to be recognised at the moment of adding, while the size of its terms is still known.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxadmm.support.arrays import Array, Indices

EPSILON = float(np.finfo(float).eps)
#: A coefficient this small beside its terms is zero. It leaves room for the terms' own rounding,
#: and loses only coefficients that had three digits left.
CANCELLED = 1e-13


def without_residue(sums: Array, sizes: Array, count: Indices | int = 0) -> Array:
    """The sums, with zero for each that is rounding in `count` terms of that total size."""
    return np.where(np.abs(sums) < (CANCELLED + count * EPSILON) * sizes, 0.0, sums)


def summed(labels: Indices, values: Array, size: int = 0) -> Array:
    """The sum of the values that have each label."""
    sums, sizes = np.bincount(labels, values, size), np.bincount(labels, np.abs(values), size)
    counts = np.bincount(labels, minlength=size)
    return without_residue(np.asarray(sums, float), np.asarray(sizes, float), counts)


def constants_summed(terms: list[Array]) -> Array:
    """Σ terms. Constants such as times differ in their last digits, so only a few are rounding."""
    total, sizes = sum(terms[1:], terms[0]), sum(map(np.abs, terms[1:]), np.abs(terms[0]))
    lost = np.abs(total) < 2 * EPSILON * sizes
    return np.where(lost & (total != np.rint(total)), 0.0, total) if lost.any() else total


def _row_norms(matrix: Array | sp.sparray) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))


def product(left: Array | sp.sparray, right: Array | sp.sparray) -> Any:
    """left @ right, for dense or sparse matrices."""
    result, inner = left @ right, left.shape[1]
    if inner == 1 and isinstance(result, np.ndarray):  # nothing is summed
        return np.asarray(result)
    if not isinstance(result, np.ndarray):
        return result.multiply(abs(result) > CANCELLED * (abs(left) @ abs(right)))
    # Cauchy and Schwarz's bound clears nearly every entry without a second product.
    result = np.asarray(result)
    bound = np.outer(_row_norms(left), _row_norms(right.T))
    suspect = without_residue(result, bound, inner) != result
    if suspect.any():
        rows, columns = np.flatnonzero(suspect.any(axis=1)), np.flatnonzero(suspect.any(axis=0))
        block, sizes = np.ix_(rows, columns), abs(left[rows]) @ abs(right[:, columns])
        result[block] = without_residue(result[block], np.asarray(sizes), inner)
    return result
