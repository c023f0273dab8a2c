"""The value of a user's expression at a point, and the size of the terms that it sums.

CVXPY's own evaluation needs the variables to be written, visits a shared expression once for each
use, and for a few atoms starts a solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxadmm.cvxpy_internals import (
    Atom,
    DivExpression,
    MulExpression,
    NegExpression,
    SuppFuncAtom,
    indicator,
)
from cvxadmm.decomposer.affine.analysis import CONSTANT, DcpAnalysis
from cvxadmm.decomposer.affine.constants import Constants
from cvxadmm.decomposer.affine.maps import dense
from cvxadmm.decomposer.affine.walk import LINEAR_ATOMS
from cvxadmm.operators.convolution import Convolution
from cvxadmm.operators.kinds import LARGE, Dense
from cvxadmm.support.arrays import Array

_PRODUCTS = (MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve)
# Their values need a solve or a write to the variables, or are not what CVXPY's cones describe.
_OPAQUE = (SuppFuncAtom, cp.perspective, cp.quantum_rel_entr)
_DENSE = frozenset([np.ndarray, np.float64])
#: From so many products on, a convolution is evaluated by FFT, whose rounding is less local.
LONG_CONVOLUTION = 1e7
#: A linear node with more entries is not kept if only one other uses it: time for memory.
PASSING = 100_000


class NoValue(Exception):
    """The expression has no formula to evaluate, as a `partial_optimize` has not."""


def _squares_over(atom: Atom, x: Array, y: Array) -> Any:
    return np.vdot(x, x).real / y if not atom.shape else atom.numeric([x, y])


def _matrix_product(atom: Atom, left: Array, right: Array) -> Any:
    """A long sparse solution needs only a few of a large matrix's columns."""
    is_large = left.ndim == 2 and left.size >= LARGE and left.flags.forc and right.ndim == 1
    if is_large and left.dtype == right.dtype == float:
        return Dense(left).matvec(right)
    return atom.numeric([left, right])


def _convolved(atom: Atom, kernel: Array, x: Array) -> Any:
    if kernel.size * x.size < LONG_CONVOLUTION or np.iscomplexobj(kernel) or np.iscomplexobj(x):
        return atom.numeric([kernel, x])
    return Convolution(kernel.ravel(), x.size).matvec(x)


#: The same formulas as CVXPY's for dense arguments, without its conversions, which cost more.
_FORMULAS: dict[type, Callable[..., Any]] = {
    cp.abs: lambda atom, x: np.abs(x),
    cp.entr: lambda atom, x: -x * np.log(x) if x.min() > 0 else atom.numeric([x]),
    cp.norm1: lambda atom, x: atom.numeric([x]) if atom.shape else np.abs(x).sum(),
    cp.norm_inf: lambda atom, x: atom.numeric([x]) if atom.shape else np.abs(x).max(),
    cp.max: lambda atom, x: atom.numeric([x]) if atom.shape else x.max(),
    cp.multiply: lambda atom, x, y: x * y,
    MulExpression: _matrix_product,
    cp.quad_over_lin: _squares_over,
    cp.conv: _convolved,
    cp.convolve: _convolved,
}


def apply(atom: Atom, arguments: list[Array]) -> Array:
    """The atom's value for these arguments. It is NaN where they are outside its domain."""
    try:
        formula = _FORMULAS.get(type(atom))
        if formula is not None and _DENSE.issuperset(map(type, arguments)):
            value = formula(atom, *arguments)
        else:
            value = atom.numeric(arguments)
        if type(value) in _DENSE and value.shape == atom.shape:
            return value
        return np.reshape(dense(value), atom.shape, order="F")
    except np.linalg.LinAlgError:
        return np.full(atom.shape, np.nan)
    except (ValueError, TypeError, AttributeError, AssertionError, NotImplementedError):
        raise NoValue from None  # CVXPY cannot evaluate all that it can solve


@cache
def _is_plain_atom(kind: type) -> bool:
    return issubclass(kind, Atom) and not issubclass(kind, _OPAQUE)


class Evaluation:
    """Expressions at one point, given as each variable's value by its id."""

    def __init__(
        self, analysis: DcpAnalysis, constants: Constants, variables: dict[int, Array]
    ) -> None:
        self.curvature, self.constants, self.variables = analysis, constants, variables
        self._values: dict[int, Any] = {}
        #: How far the rational exponents that CVXPY's cones use move the values seen so far.
        self.approximation = 0.0

    def value(self, node: cp.Expression) -> Any:
        key, values = id(node), self._values
        if (value := values.get(key)) is not None:
            return value
        is_linear = type(node) in LINEAR_ATOMS
        if (self.curvature.known.get(key) or self.curvature(node)) == CONSTANT:
            value = self.constants.value(node)
        elif is_linear or self._has_formula(node):
            value = apply(node, [self.value(argument) for argument in node.args])
        elif isinstance(node, cp.Variable) and node.id in self.variables:
            value = dense(self.variables[node.id])
        elif type(node) is indicator:
            value = np.float64(0.0)  # its constraints are checked with the others
        else:
            raise NoValue
        if not is_linear or value.size <= PASSING or key in self.curvature.reused:
            values[key] = value
        return value

    def _has_formula(self, node: cp.Expression) -> bool:
        """It also notes how far a power's exponent is approximated."""
        kind: type = type(node)
        if kind is cp.PowerApprox and node.p_used is not None:
            error = abs(float(node.p_used) - float(node.p.value))
            self.approximation = max(self.approximation, error)
        return _is_plain_atom(kind) and not (kind is cp.von_neumann_entr and node.quad_approx)


@dataclass
class TermSizes:
    """Σ |terms| of each entry of an expression, read as a linear map of its other nodes.

    `other` gives the size of a variable or of a nonlinear atom. A constant that is added counts for
    `share` of its size.
    """

    curvature: DcpAnalysis
    constants: Constants
    other: Callable[[cp.Expression], Array]
    share: float
    _sizes: dict[int, Array] = field(default_factory=dict)

    def __call__(self, node: cp.Expression) -> Array:
        if id(node) not in self._sizes:
            size = np.asarray(dense(self._size(node)), float)
            fits = size.size == node.size
            self._sizes[id(node)] = (
                size.reshape(node.shape, order="F") if fits else np.full(node.shape, size.max())
            )
        return self._sizes[id(node)]

    def _size(self, node: cp.Expression) -> Array:
        kind = type(node)
        if 0 in node.shape:
            return np.zeros(node.shape)
        if kind not in LINEAR_ATOMS:
            if self.curvature(node) == CONSTANT:
                return self.share * abs(self.constants.value(node))
            return self.other(node)
        if kind is NegExpression or kind is cp.imag:
            return self(node.args[0])
        if not isinstance(node, _PRODUCTS):
            return node.numeric(list(map(self, node.args)))
        factor = 1 if self.curvature(node.args[1]) == CONSTANT else 0
        sizes = [abs(self.constants.value(node.args[factor])), self(node.args[1 - factor])]
        return node.numeric(sizes[::-1] if factor else sizes)
