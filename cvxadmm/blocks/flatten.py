"""From blocks to the flat model. Large dense matrices are not copied."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cvxadmm.blocks.block import Block, label
from cvxadmm.model import Model, Part
from cvxadmm.operators import Dense, Diagonal, MatrixFree, Operator, Stacked
from cvxadmm.prox import Function, Quadratic, Separable, Term, as_function, stack_terms
from cvxadmm.prox.data import is_indefinite
from cvxadmm.prox.sums import take_apart
from cvxadmm.support.arrays import Array, Indices

# An array with at most this share of nonzeros, such as np.eye(n), is worth a copy as a sparse
# matrix, whose structure can be seen.
SPARSE_SHARE = 0.05


def _mostly_zero(matrix: Array) -> bool:
    sample = matrix[:: max(len(matrix) // 8, 1)]  # which settles it for most matrices
    if np.count_nonzero(sample) > 2 * SPARSE_SHARE * sample.size:
        return False
    return bool(np.count_nonzero(matrix) <= SPARSE_SHARE * matrix.size)


def _stacked(operator: Operator, factor: float = 1.0) -> Stacked:
    if isinstance(operator, Dense) and _mostly_zero(operator.matrix):
        i, j = np.nonzero(operator.matrix)
        return Stacked.assemble(operator.shape, [(factor * operator.matrix[i, j], i, j)])
    return Stacked.of(operator) if factor == 1 else Stacked.of(operator).scaled(factor)


def _summands(f: Function, index: Indices) -> Iterator[tuple[Quadratic | Term, Indices]]:
    """The quadratics and the terms that add up to f(x[index]), each with its entries."""
    quadratic, other = take_apart(f)
    if quadratic is not None:
        yield quadratic, index
    if type(other) is Separable:
        for term in other.terms:
            yield from _summands(term.function, index[term.index])
    elif other is not None:
        yield Term(as_function(other), index), index


def _hessian_times(P: Operator, C: Operator, x: Array) -> Array:
    x = np.asarray(x, dtype=float).ravel()
    return P.matvec(x) + C.rmatvec(C.matvec(x))


def hessian(P: Operator, C: Operator) -> MatrixFree:
    """P + CᵀC, as a product."""
    product = partial(_hessian_times, P, C)
    return MatrixFree(LinearOperator(P.shape, product, product, dtype=float))


def flatten(blocks: list[Block], b: Array, H: Operator | None) -> Model:
    """The model of  minimise Σ f_i(x_i) + ½xᵀHx  subject to  Σ A_i x_i = b."""
    ends = np.cumsum([0, *(block.size for block in blocks)]).tolist()
    parts = [Part(label(block, k), np.arange(*ends[k : k + 2])) for k, block in enumerate(blocks)]
    n, rows, height = ends[-1], np.arange(b.size), 0
    shares, forms, misfits, terms = [], [], [], []
    d, q, constant = [np.zeros(0)], np.zeros(n), 0.0
    for block, part in zip(blocks, parts, strict=True):
        shares.append((_stacked(block.A), rows, part.index))
        for f, index in _summands(block.f, part.index):
            if isinstance(f, Term):
                terms.append(f)
                continue
            q[index] += f.q
            constant += f.constant
            if f.diagonal.any():
                forms.append((_stacked(Diagonal(f.diagonal * np.ones(index.size))), index, index))
            forms += [(_stacked(P, weight), index, index) for P, weight in f.forms if weight]
            for M, target, weight in f.misfits:
                if weight:
                    at = height + np.arange(target.size)
                    misfits.append((_stacked(M, weight**0.5), at, index))
                    d.append(weight**0.5 * target)
                    height += target.size
    if H is not None:
        forms.append((_stacked(H), np.arange(n), np.arange(n)))
    P, C = Stacked.combine((n, n), forms), Stacked.combine((height, n), misfits)
    # H may lean on the blocks' own curvature, so it is the whole Hessian that must be convex.
    if H is not None and is_indefinite(H) and is_indefinite(hessian(P, C)):
        raise ValueError(
            "The objective is not convex: H plus the blocks' quadratics must be positive "
            "semidefinite."
        )
    A = Stacked.combine((b.size, n), shares)
    return Model(A, b, P, C, np.concatenate(d), q, constant, stack_terms(terms), parts)
