"""Checks on the matrices that users give."""

from typing import Any

import numpy as np

from cvxadmm.operators import (
    Dense,
    Diagonal,
    Kronecker,
    Operator,
    Sparse,
    Stacked,
    as_operator,
)

# Up to this order, a Cholesky factorisation is a cheap test of convexity.
CHEAP_ORDER = 1000
# Eigenvalues this far below zero, relative to the norm, are put down to rounding in the data.
ROUNDING = 1e-7


def leaves(operator: Operator) -> list[Operator]:
    """The plain operators that make up this one."""
    if not isinstance(operator, Stacked):
        return [operator]
    sparse = [Diagonal(operator.data)] if operator.data.size else []  # stands for its entries
    return sparse + [leaf for piece in operator.pieces for leaf in leaves(piece.operator)]


def is_finite(operator: Operator) -> bool:
    """Is every entry finite? A map known only by its products is tried on a vector of ones."""
    for leaf in leaves(operator):
        if isinstance(leaf, Dense):
            arrays = [leaf.matrix]
        elif isinstance(leaf, Sparse):
            arrays = [leaf.matrix.data]
        elif isinstance(leaf, Diagonal):
            arrays = [leaf.entries]
        elif isinstance(leaf, Kronecker):
            arrays = [factor for factor in (leaf.left, leaf.right) if factor is not None]
        else:
            arrays = [leaf.matvec(np.ones(leaf.shape[1]))]
        if not all(np.isfinite(array).all() for array in arrays):
            return False
    return True


def checked_matrix(matrix: Any, name: str) -> Operator:
    """The matrix as an operator, with no NaN or infinity."""
    operator = as_operator(matrix)
    if not is_finite(operator):
        raise ValueError(f"{name} contains NaN or infinity.")
    return operator


def symmetrised(matrix: Any, name: str) -> Operator:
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
    basis, images = np.zeros((30, n)), np.zeros((30, n))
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
