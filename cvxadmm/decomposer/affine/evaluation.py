"""The value of a user's expression at a point, and the size of the terms that it sums.

CVXPY's own evaluation needs the variables to be written, visits a shared expression once for each
use, and for a few atoms starts a solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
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
from cvxadmm.support.arrays import Array

_PRODUCTS = (MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve)
# Their values need a solve or a write to the variables, or are not what CVXPY's cones describe.
_OPAQUE = (SuppFuncAtom, cp.perspective, cp.quantum_rel_entr)


class NoValue(Exception):
    """The expression has no formula to evaluate, as a `partial_optimize` has not."""


def apply(atom: Atom, arguments: list[Array]) -> Array:
    """The atom's value for these arguments. It is NaN where they are outside its domain."""
    try:
        value = dense(atom.numeric(arguments))
        return value if np.shape(value) == atom.shape else np.reshape(value, atom.shape, order="F")
    except np.linalg.LinAlgError:
        return np.full(atom.shape, np.nan)
    except (ValueError, TypeError, AttributeError, AssertionError, NotImplementedError):
        raise NoValue from None  # CVXPY cannot evaluate all that it can solve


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
        if id(node) not in self._values:
            self._values[id(node)] = self._value(node)
        return self._values[id(node)]

    def _value(self, node: cp.Expression) -> Any:
        if self.curvature(node) == CONSTANT:
            return self.constants.value(node)
        if isinstance(node, cp.Variable) and node.id in self.variables:
            return dense(self.variables[node.id])
        if type(node) is indicator:
            return np.float64(0.0)  # its constraints are checked with the others
        if not isinstance(node, Atom) or isinstance(node, _OPAQUE):
            raise NoValue
        if type(node) is cp.von_neumann_entr and node.quad_approx:
            raise NoValue
        arguments = list(map(self.value, node.args))
        if type(node) is cp.PowerApprox and node.p_used is not None:
            error = abs(float(node.p_used) - float(node.p.value))
            self.approximation = max(self.approximation, error)
        return apply(node, arguments)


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
