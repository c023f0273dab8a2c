"""The numbers and matrices that users give as parameters: checked, picked and joined."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cvxadmm.operators import Dense, Operator, Sparse, Stacked, as_operator
from cvxadmm.support import blas
from cvxadmm.support.arrays import Array, Indices
from cvxadmm.support.rounding import EPSILON

MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix | LinearOperator | Operator

# Up to this order, a Cholesky factorisation is a cheap test of convexity.
CHEAP_ORDER = 1000
# Eigenvalues this far below zero, relative to the norm, are put down to rounding in the data.
ROUNDING = 1e-7
# Beyond CHEAP_ORDER, more Lanczos steps would find fainter negative curvature, at a product each.
LANCZOS_STEPS = 30


def count(value: int, name: str) -> int:
    """A positive whole number."""
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but got {value!r}.")
    return int(value)


def numbers(values: ArrayLike, name: str, infinite: bool = False) -> Array:
    """A parameter as a new flat array, in Fortran order. NaN is refused."""
    if isinstance(values, int | float) and -np.inf < values < np.inf:
        return np.array([values], dtype=float)
    if np.iscomplexobj(values):
        raise ValueError(f"{name} must be real.")
    flat = np.asarray(values, dtype=float).flatten(order="F")
    if not np.isfinite(flat).all():
        if np.isnan(flat).any():
            raise ValueError(f"{name} contains NaN.")
        if not infinite:
            raise ValueError(f"{name} must be finite.")
    return flat


def nonnegative(values: ArrayLike, name: str, infinite: bool = False) -> Array:
    """The same, for a parameter that convexity needs to be at least zero."""
    flat = numbers(values, name, infinite)
    if flat.size and (least := flat[0] if flat.size == 1 else flat.min()) < 0:
        raise ValueError(f"{name} must not be negative, but got {least:g}.")
    return flat


def check_count(function: object, given: int, needed: int, kind: str = "entries") -> None:
    """A parameter holds one value for all, or one for each."""
    if given not in (1, needed):
        raise ValueError(f"{function!r} has parameters for {given} {kind}, not {needed}.")


def pick(values: Array, index: Indices) -> Array:
    """Some entries of a parameter that may hold one value for all."""
    return values if len(values) == 1 else values[index]


def joined(parameters: Sequence[Array], counts: Sequence[int]) -> Array:
    """Parameters one after another, each spread over its count."""
    pairs = zip(parameters, counts, strict=True)
    return np.concatenate([p if len(p) == count else p.repeat(count, axis=0) for p, count in pairs])


def times(weight: Array, symbol: str) -> str:
    """A symbol with its weight in front, for printing."""
    if not weight.size or (weight != weight[0]).any():
        return f"weighted {symbol}"
    if weight[0] == 1:
        return symbol
    return f"−{weight[0]:g}·{symbol[1:]}" if symbol[0] == "−" else f"{weight[0]:g}·{symbol}"


def constant_in_groups(values: Array, labels: Indices, rounding: float = 8 * EPSILON) -> bool:
    """Do entries with the same label have the same value, up to this relative rounding?"""
    shared = np.empty(values.size)
    shared[labels] = values
    if not rounding:
        return np.array_equal(shared[labels], values)
    return bool((np.abs(shared[labels] - values) <= rounding * np.abs(values)).all())


@blas.limited()
def checked_matrix(matrix: MatrixLike, name: str) -> Operator:
    """The matrix as an operator, with no NaN or infinity. Either would show in its row's mean."""
    operator = as_operator(matrix)
    with np.errstate(all="ignore"):
        means = operator.matvec(np.ones(operator.shape[1]) / operator.shape[1])
    if not np.isfinite(means).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return operator


@blas.limited()
def symmetrised(matrix: MatrixLike, name: str) -> Operator:
    """(M + Mᵀ)/2, without a copy if M is symmetric."""
    operator = checked_matrix(matrix, name)
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {operator.shape}.")
    if isinstance(operator, Dense):
        M = operator.matrix
        return operator if np.array_equal(M, M.T) else Dense(0.5 * (M + M.T))
    if isinstance(operator, Sparse):
        return Sparse(0.5 * (operator.matrix + operator.matrix.T))
    probe = np.random.default_rng(0).standard_normal(operator.shape[0])
    forward = operator.matvec(probe)
    try:
        backward = operator.rmatvec(probe)
    except NotImplementedError:
        raise ValueError(f"{name} needs rmatvec as well as matvec.") from None
    if np.linalg.norm(forward - backward) <= 1e-12 * np.linalg.norm(forward):
        return operator
    index = np.arange(probe.size)
    halves = [(Stacked.of(side).scaled(0.5), index, index) for side in (operator, operator.T)]
    return Stacked.combine(operator.shape, halves)


def is_indefinite(operator: Operator) -> bool:
    """Does a cheap test show that this symmetric map is not positive semidefinite?"""
    n = operator.shape[0]
    if n <= CHEAP_ORDER:
        M = operator.toarray()
        margin = ROUNDING * np.abs(M).sum(axis=0).max(initial=0.0)
        try:
            np.linalg.cholesky(M + (margin or 1.0) * np.eye(n))
        except np.linalg.LinAlgError:
            return True
        return False
    # Look for negative curvature in a Krylov space, where the extreme eigenvalues show first.
    basis, images = np.zeros((2, LANCZOS_STEPS, n))
    direction = np.random.default_rng(0).standard_normal(n)
    for k in range(len(basis)):
        length = np.linalg.norm(direction)
        for _ in range(2):
            direction = direction - (basis @ direction) @ basis
        if np.linalg.norm(direction) <= 1e-10 * length:
            break
        basis[k] = direction / np.linalg.norm(direction)
        direction = images[k] = operator.matvec(basis[k])
    values = np.linalg.eigvalsh(basis @ images.T)
    return bool(values[0] < -ROUNDING * np.abs(values).max())
