"""Rules that pass weights down the objective's tree, until they reach a nonlinear atom."""

import math

import cvxpy as cp
import numpy as np

from cvxadmm.cvxpy_internals import (
    AddExpression,
    Atom,
    DivExpression,
    MulExpression,
    NegExpression,
    PartialProblem,
    Sum,
)
from cvxadmm.decomposer.affine.indexing import Shape
from cvxadmm.decomposer.affine.maps import Weight, pick
from cvxadmm.decomposer.affine.walk import SELECTORS, STACKS, WRAPPERS
from cvxadmm.decomposer.rules.base import Rule, Translator
from cvxadmm.support import rounding


def as_linear(to: Translator, node: Atom, weight: Weight) -> None:
    """The rule of last resort: a cost on the node's form, with any nonlinear atom in cones."""
    to.builder.linear.append((to.form(node), weight))


def _broadcast(to: Translator, argument: cp.Expression, shape: Shape, weight: Weight) -> None:
    """Add an argument that is broadcast to a shape."""
    if argument.shape == shape or argument.size == math.prod(shape):
        to.add(argument, weight)
    else:
        to.add(argument, weight, to.indexer.stretch(argument.shape, shape))


def _add(to: Translator, node: Atom, weight: Weight) -> None:
    for argument in node.args:
        _broadcast(to, argument, node.shape, weight)


def _product(to: Translator, node: Atom, weight: Weight) -> None:
    left, right = node.args
    if type(node) is not MulExpression or not (left.shape and right.shape):
        factor, argument = to.factor(node)
        return _broadcast(to, argument, node.shape, factor * weight)
    if len(left.shape) > 2 or len(right.shape) > 2:
        return as_linear(to, node, weight)
    on_left = to.is_constant(left)
    argument = right if on_left else left
    matrix = to.constants.matrix(left if on_left else right, as_row=on_left).value
    if not isinstance(matrix, np.ndarray) and to.is_linear(node) and matrix.nnz < argument.size:
        # A few entries of a long argument, whose form is cheaper than its weights.
        return as_linear(to, node, weight)
    if not isinstance(weight, np.ndarray):
        weight = np.full(math.prod(node.shape), weight)
    if on_left:
        passed = rounding.product(matrix.T, weight.reshape((matrix.shape[0], -1), order="F"))
    else:
        passed = rounding.product(weight.reshape((-1, matrix.shape[1]), order="F"), matrix.T)
    to.add(argument, np.ravel(passed, order="F"))


def over_argument(to: Translator, atom: Atom, weight: Weight) -> Weight:
    """A reducing atom's weights, for each entry of its argument."""
    return weight[to.indexer.owners(atom)] if isinstance(weight, np.ndarray) else weight


def _select(to: Translator, node: Atom, weight: Weight) -> None:
    if type(node) is cp.reshape and node.order == "F":
        to.add(node.args[0], weight)
    else:
        to.add(node.args[0], weight, to.indexer.picks(node))


def _stack(to: Translator, node: Atom, weight: Weight) -> None:
    places = np.argsort(to.indexer.stacking(node))
    start = 0
    for argument in node.args:
        to.add(argument, pick(weight, places[start : start + argument.size]))
        start += argument.size


def open_problem(to: Translator, node: PartialProblem) -> cp.Expression:
    """Impose the constraints of a `partial_optimize`, and give its objective."""
    for constraint in node.args[0].constraints:
        to.impose(constraint)
    return to.split(node.args[0].objective.expr)[0]


#: For any node but a constant.
THROUGH: dict[type, Rule] = {
    AddExpression: _add,
    NegExpression: lambda to, node, weight: to.add(node.args[0], -weight),
    Sum: lambda to, node, weight: to.add(node.args[0], over_argument(to, node, weight)),
    **dict.fromkeys((cp.multiply, DivExpression, MulExpression), _product),
}
#: Only for nodes with a nonlinear atom inside.
THROUGH_NONLINEAR: dict[type, Rule] = {
    PartialProblem: lambda to, node, weight: to.add(open_problem(to, node), weight),
    **dict.fromkeys(WRAPPERS, lambda to, node, weight: to.add(node.args[0], weight)),
    **dict.fromkeys(SELECTORS, _select),
    **dict.fromkeys(STACKS, _stack),
}
