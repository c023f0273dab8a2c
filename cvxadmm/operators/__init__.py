"""Linear maps that keep their kind."""

from cvxadmm.operators.kinds import (
    Dense,
    Diagonal,
    Kronecker,
    MatrixFree,
    Operator,
    Scalar,
    Sparse,
    as_operator,
)
from cvxadmm.operators.stacked import Piece, Stacked, stack_rows

__all__ = [
    "Dense",
    "Diagonal",
    "Kronecker",
    "MatrixFree",
    "Operator",
    "Piece",
    "Scalar",
    "Sparse",
    "Stacked",
    "as_operator",
    "stack_rows",
]
