"""The value of a user's expression at a point, and the size of the terms that it sums.

CVXPY's own evaluation needs the variables to be written, visits a shared expression once for each
use, and for a few atoms starts a solver.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator

from cvxadmm.decomposer.affine.analysis import CONSTANT, Survey
from cvxadmm.decomposer.affine.constants import Constants, dense
from cvxadmm.decomposer.affine.walk import LINEAR_ATOMS
from cvxadmm.support.arrays import Array

_PRODUCTS = (MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve)
# Their values need a solve or a write to the variables, or are not what CVXPY's cones describe.
_OPAQUE = (SuppFuncAtom, cp.perspective, cp.quantum_rel_entr)


class NoValue(Exception):
    """The expression has no formula to evaluate, as a `partial_optimize` has not."""


def apply(atom: Any, arguments: list[Any]) -> Any:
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

    def __init__(self, survey: Survey, constants: Constants, variables: dict[int, Any]) -> None:
        self.curvature, self.constants, self.variables = survey, constants, variables
        self._values: dict[int, Any] = {}
        #: How far the rational exponents that CVXPY's cones use move the values seen so far.
        self.approximation = 0.0

    def value(self, node: Any) -> Any:
        if id(node) not in self._values:
            self._values[id(node)] = self._value(node)
        return self._values[id(node)]

    def _value(self, node: Any) -> Any:
        if self.curvature(node) == CONSTANT:
            value = self.constants.value(node)
            return np.float64(value) if type(value) is float else value
        if isinstance(node, cp.Variable) and node.id in self.variables:
            return dense(self.variables[node.id])
        if type(node) is indicator:
            return np.float64(0.0)  # its constraints are checked with the others
        if not isinstance(node, Atom) or isinstance(node, _OPAQUE):
            raise NoValue
        if type(node) is cp.von_neumann_entr and node.quad_approx:
            raise NoValue
        arguments = list(map(self.value, node.args))
        if type(node) is PowerApprox and node.p_used is not None:
            error = abs(float(node.p_used) - float(node.p.value))
            self.approximation = max(self.approximation, error)
        return apply(node, arguments)


class TermSizes:
    """Σ |terms| of each entry of an expression, read as a linear map of its other nodes.

    `other` gives the size of a variable or of a nonlinear atom. A constant that is added counts for
    `share` of its size.
    """

    def __init__(
        self, survey: Survey, constants: Constants, other: Callable[[Any], Any], share: float
    ) -> None:
        self.curvature, self.constants, self.other, self.share = survey, constants, other, share
        self._sizes: dict[int, Array] = {}

    def __call__(self, node: Any) -> Array:
        if id(node) not in self._sizes:
            size = np.asarray(dense(self._size(node)), float)
            fits = size.size == node.size
            self._sizes[id(node)] = (
                size.reshape(node.shape, order="F") if fits else np.full(node.shape, size.max())
            )
        return self._sizes[id(node)]

    def _size(self, node: Any) -> Any:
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
        sizes[0] = np.float64(sizes[0]) if type(sizes[0]) is float else sizes[0]
        return node.numeric(sizes[::-1] if factor else sizes)
