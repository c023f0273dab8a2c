"""Bracket a chain of products from its thin end.

Python reads A @ X @ B @ v as ((AX)B)v, whose inner products are whole matrices of expressions. As
A(X(Bv)) each is only a vector.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxadmm.cvxpy_internals import MulExpression
from cvxadmm.decomposer.affine.analysis import CONSTANT, LINEAR, DcpAnalysis
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.maps import dense
from cvxadmm.support.rounding import without_residue

#: A factor is moved inward if it makes a matrix this many times smaller. For less, two dense
#: factors are better kept together as one Kronecker product.
SHRINKING = 8


def _is_product(node: cp.Expression) -> bool:
    return type(node) is MulExpression and all(len(a.shape) in (1, 2) for a in node.args)


def _multiplied(left: Any, right: Any) -> cp.Constant:
    product, sizes = dense(left @ right), dense(abs(left) @ abs(right))
    real = without_residue(product.real, sizes)
    return cp.Constant(
        real + 1j * without_residue(product.imag, sizes) if np.iscomplexobj(product) else real
    )


def regrouped(node: cp.Expression, curvature: DcpAnalysis, constants: Constants) -> cp.Expression:
    """The product with its outermost factor moved one bracket in, if that pays; else itself."""
    if not _is_product(node) or curvature(node) != LINEAR:
        return node
    side = int(curvature(node.args[1]) == CONSTANT)
    thin, inner = node.args[side], node.args[1 - side]
    if not _is_product(inner) or any(len(a.shape) != 2 for a in inner.args):
        return node
    if inner.size < SHRINKING * node.size or min(inner.shape) < SHRINKING:
        return node

    def in_order(inside: Any, outside: Any) -> tuple[Any, Any]:
        return (inside, outside) if side else (outside, inside)

    near, far = inner.args[side], inner.args[1 - side]
    if curvature(near) != CONSTANT:
        return MulExpression(*in_order(far, MulExpression(*in_order(near, thin))))
    factors = [constants.matrix(near).value, constants.finite_value(thin)]
    if not any(isinstance(factor, np.ndarray) for factor in factors) and thin.size > factors[0].nnz:
        return node  # their product would be dense, and larger than both
    return MulExpression(*in_order(far, _multiplied(*in_order(*factors))))
