"""Functions and their proximal operators.

A function acts on a flat vector, and a matrix is flattened in Fortran order. Functions add and
scale, as in `LeastSquares(C, d) + 0.1 * Norm1()`.
"""

from cvxadmm.prox import sums  # noqa: F401  (it gives f + g its rule)
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.checking import check_prox
from cvxadmm.prox.cones import ExponentialCone, PowerCone
from cvxadmm.prox.custom import Custom, as_function
from cvxadmm.prox.divergences import KLDivergence, RelativeEntropy
from cvxadmm.prox.euclidean import Norm2, Norm2Ball, SecondOrderCone
from cvxadmm.prox.largest import (
    LogSumExp,
    Max,
    Norm1Ball,
    NormInf,
    NormInfBall,
    Simplex,
    SumLargest,
)
from cvxadmm.prox.matrices import LambdaMax, NegLogDet, NuclearNorm, SemidefiniteCone, SpectralNorm
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.quadratic import LeastSquares, Linear, Quadratic, SumSquares
from cvxadmm.prox.ramps import (
    Box,
    DeadZone,
    Hinge,
    Huber,
    NonNegative,
    Norm1,
    Quantile,
    SquaredHinge,
    Zero,
)
from cvxadmm.prox.smooth import Exp, Logistic, NegEntropy, NegLog, Power
from cvxadmm.prox.variation import TotalVariation
from cvxadmm.prox.wrappers import Separable, Shifted, compose, stack_terms

__all__ = [
    "Box",
    "Custom",
    "DeadZone",
    "Exp",
    "ExponentialCone",
    "Function",
    "Hinge",
    "Huber",
    "KLDivergence",
    "LambdaMax",
    "LeastSquares",
    "Linear",
    "LogSumExp",
    "Logistic",
    "Max",
    "NegEntropy",
    "NegLog",
    "NegLogDet",
    "NonNegative",
    "Norm1",
    "Norm1Ball",
    "Norm2",
    "Norm2Ball",
    "NormInf",
    "NormInfBall",
    "NuclearNorm",
    "Piecewise",
    "Power",
    "PowerCone",
    "Quadratic",
    "Quantile",
    "RelativeEntropy",
    "SecondOrderCone",
    "SemidefiniteCone",
    "Separable",
    "Shifted",
    "Simplex",
    "SpectralNorm",
    "SquaredHinge",
    "SumLargest",
    "SumSquares",
    "Term",
    "TotalVariation",
    "Zero",
    "as_function",
    "check_prox",
    "compose",
    "stack_terms",
]
