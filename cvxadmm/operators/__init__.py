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
from cvxadmm.operators.stacked import Piece, Stacked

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
]
