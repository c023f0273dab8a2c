"""The usual names of functions, proxes and matrices."""

import re

import numpy as np

from cvxadmm import prox
from cvxadmm.operators import Dense, Operator, Scalar, Sparse, Stacked
from cvxadmm.prox.base import Weighted
from cvxadmm.prox.matrices import EigenvalueFunction
from cvxadmm.prox.piecewise import LEFT, LEFT_SLOPE, LEFT_SOFTNESS, RIGHT, RIGHT_SLOPE
from cvxadmm.prox.smooth import Elementwise
from cvxadmm.prox.sums import is_zero, take_apart
from cvxadmm.prox.wrappers import Shifted

#: The first kind that fits names the prox. Any other set's is a projection.
PROXES: dict[type, str] = {
    prox.Norm2: "block soft thresholding",
    prox.NuclearNorm: "singular value thresholding",
    prox.SpectralNorm: "singular value clipping",
    prox.SemidefiniteCone: "eigenvalue clipping",
    EigenvalueFunction: "a map of the eigenvalues",
    prox.TotalVariation: "dynamic programming",
    **dict.fromkeys((prox.Max, prox.NormInf, prox.SumLargest), "cutting the largest entries"),
    **dict.fromkeys((Elementwise, prox.RelativeEntropy), "a root for each entry"),
    prox.LogSumExp: "Newton's method",
}
# The letter x in a function's formula, alone or after its matrix.
_ARGUMENT = re.compile(r"(?<![A-Za-z])([CP]?)x(?![A-Za-z])")
#: A longer name is not written into formulas.
LONGEST_SYMBOL = 8


def _piecewise_prox(f: prox.Piecewise) -> str:
    if f.is_set:
        return "clipping"
    table = f.table
    same = table[:, [LEFT, LEFT_SLOPE]] == table[:, [RIGHT, RIGHT_SLOPE]]
    is_norm = same.all() and not table[:, LEFT_SOFTNESS:].any()
    return ("soft thresholding" if is_norm else "shrinkage") + ", clipping" * (not f.finite)


def prox_name(f: prox.Function) -> str:
    quadratic, other = take_apart(f)
    is_diagonal = quadratic is None or quadratic.is_diagonal
    if other is None or is_zero(other):
        return "identity" if quadratic is None else "affine map" if is_diagonal else "linear solve"
    if not is_diagonal:
        return "inner iteration"
    if isinstance(other, Shifted | Weighted):
        return prox_name(other.f)
    if isinstance(other, prox.Separable):
        return "; ".join(dict.fromkeys(prox_name(term.function) for term in other.terms))
    if isinstance(other, prox.Piecewise):
        return _piecewise_prox(other)
    names = (name for kind, name in PROXES.items() if isinstance(other, kind))
    return next(names, "projection" if other.is_set else "its own")


def multiple_of_identity(A: Operator) -> float | None:
    """c, if A = c·I however it is stored. A matrix of zeros has c = 0, whatever its shape."""
    if isinstance(A, Scalar):
        return float(A.factor)
    if isinstance(A, Stacked):
        return None if A.pieces else multiple_of_identity(A.simplified())
    if not isinstance(A, Dense | Sparse):
        return None
    matrix = A.matrix
    count = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.count_nonzero()
    if not count:
        return 0.0
    diagonal = matrix.diagonal()
    fits = A.shape == (count, count) and diagonal[0] != 0 and (diagonal == diagonal[0]).all()
    return float(diagonal[0]) if fits else None


def matrix_name(A: Operator) -> str:
    """Such as I, −I, 0 or "dense 30×60"."""
    if (factor := multiple_of_identity(A)) is None:
        return repr(A)
    return {0.0: "0", 1.0: "I", -1.0: "-I"}.get(factor, f"{factor:g}·I").replace(
        "-", "−", factor < 0
    )


def function_name(f: prox.Function, argument: str, size: int) -> str:
    """f with its weights, in the block's own letter if that is short, and its matrices by kind."""
    name, quadratic = repr(f), take_apart(f)[0]
    name = re.sub(rf" in groups of {size}\b", "", name)
    if f._built_in and argument.isidentifier() and len(argument) <= LONGEST_SYMBOL:
        joint = "·" * (len(argument) > 1)
        name = _ARGUMENT.sub(lambda found: found[1] + joint * bool(found[1]) + argument, name)
    if quadratic is not None:
        name += "".join(f", C {matrix_name(C)}" for C, _, _ in quadratic.misfits)
        name += "".join(f", P {matrix_name(P)}" for P, _ in quadratic.forms)
    return f"indicator of {name}" if f.is_set and not is_zero(f) else name
