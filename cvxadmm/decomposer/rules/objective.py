"""Pass weights down the objective's tree, until they reach an atom that has a rule.

An atom's weight is not negative if the atom is convex, nor positive if it is concave. A rule
returns False to leave its atom to cones.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxadmm.decomposer.affine.analysis import LINEAR, describe
from cvxadmm.decomposer.affine.maps import Weight, pick, plain, span
from cvxadmm.decomposer.affine.size_limit import TooLarge
from cvxadmm.decomposer.affine.walk import SELECTORS, STACKS, WRAPPERS, is_elementwise
from cvxadmm.support import rounding
from cvxadmm.support.arrays import Indices

if TYPE_CHECKING:
    from cvxadmm.decomposer.translator import Translator

Rule = Callable[["Translator", Any, Weight], bool | None]


class Objective:
    """Adds weighted expressions to the objective."""

    def __init__(self, translator: "Translator", rules: dict[type, Rule]) -> None:
        self.translator, self.rules = translator, rules
        self.waiting: list[tuple[Any, Weight]] = []
        # An expression that is shared, or picked out entry by entry, gets its weights all at once.
        self.picked: dict[int, tuple[Any, list[tuple[Indices, Weight]]]] = {}

    def add(self, expression: Any, weight: Weight) -> None:
        """Add ⟨weight, expression⟩, in due course."""
        if id(expression) in self.translator.curvature.shared:
            self.add_picks(expression, span(expression.size), weight)
        else:
            self.waiting.append((expression, weight))

    def add_picks(self, expression: Any, picks: Indices, weight: Weight) -> None:
        self.picked.setdefault(id(expression), (expression, []))[1].append((picks, weight))

    def finish(self) -> None:
        while self.waiting or self.picked:
            batch, self.waiting = self.waiting, []
            for expression, weight in batch:
                try:
                    self._dispatch(expression, weight)
                except TooLarge as error:
                    raise error.naming(describe(expression)) from None
            if not self.waiting:
                for expression, shares in self.picked.values():
                    picks = np.concatenate([picks for picks, _ in shares])
                    weights = np.concatenate([w * np.ones(picks.size) for picks, w in shares])
                    total = rounding.summed(picks, weights, expression.size)
                    self.waiting.append((expression, plain(total)))
                self.picked = {}

    def _dispatch(self, node: Any, weight: Weight) -> None:
        translator, kind = self.translator, type(node)
        translator.tick()
        if isinstance(weight, np.ndarray) and weight.size == 1:
            weight = weight.item()
        curvature = translator.curvature(node)
        rule = _THROUGH.get(kind)
        if rule is None and curvature < LINEAR:
            rule = _THROUGH_NONLINEAR.get(kind) or self.rules.get(kind)
        if curvature > LINEAR or rule is None or rule(translator, node, weight) is False:
            translator.sketch.linear.append((translator.form(node), weight))


def _broadcast(to: "Translator", argument: Any, shape: tuple[int, ...], weight: Weight) -> None:
    """Add an argument that is broadcast to a shape."""
    if argument.shape == shape or argument.size == math.prod(shape):
        to.objective.add(argument, weight)
    else:
        to.objective.add_picks(argument, to.stretch(argument.shape, shape), weight)


def _add(to: "Translator", node: Any, weight: Weight) -> None:
    for argument in node.args:
        _broadcast(to, argument, node.shape, weight)


def _product(to: "Translator", node: Any, weight: Weight) -> bool:
    left, right = node.args
    if is_elementwise(node):
        factor, argument = to.factor(node)
        _broadcast(to, argument, node.shape, factor * weight)
        return True
    if len(left.shape) > 2 or len(right.shape) > 2:
        return False
    on_left = to.is_constant(left)
    argument = right if on_left else left
    matrix = to.constants.matrix(left if on_left else right, as_row=on_left).value
    if not isinstance(matrix, np.ndarray) and to.is_linear(node) and matrix.nnz < argument.size:
        return False  # a few entries of a long argument, whose form is cheaper than its weights
    if not isinstance(weight, np.ndarray):
        weight = np.full(math.prod(node.shape), weight)
    if on_left:
        passed = rounding.product(matrix.T, weight.reshape((matrix.shape[0], -1), order="F"))
    else:
        passed = rounding.product(weight.reshape((-1, matrix.shape[1]), order="F"), matrix.T)
    to.objective.add(argument, np.ravel(passed, order="F"))
    return True


def over_argument(to: "Translator", atom: Any, weight: Weight) -> Weight:
    """A reducing atom's weights, for each entry of its argument."""
    return weight[to.owners(atom)] if isinstance(weight, np.ndarray) else weight


def _select(to: "Translator", node: Any, weight: Weight) -> None:
    if type(node) is cp.reshape and node.order == "F":
        to.objective.add(node.args[0], weight)
    else:
        to.objective.add_picks(node.args[0], to.picks(node), weight)


def _stack(to: "Translator", node: Any, weight: Weight) -> None:
    places = np.argsort(to.stacking(node))
    start = 0
    for argument in node.args:
        to.objective.add(argument, pick(weight, places[start : start + argument.size]))
        start += argument.size


def _partial(to: "Translator", node: Any, weight: Weight) -> None:
    to.objective.add(to.open_problem(node), weight)


_THROUGH: dict[type, Rule] = {
    AddExpression: _add,
    NegExpression: lambda to, node, weight: to.objective.add(node.args[0], -weight),
    Sum: lambda to, node, weight: to.objective.add(node.args[0], over_argument(to, node, weight)),
    **dict.fromkeys((multiply, DivExpression, MulExpression), _product),
}
_THROUGH_NONLINEAR: dict[type, Rule] = {
    PartialProblem: _partial,
    **dict.fromkeys(WRAPPERS, lambda to, node, weight: to.objective.add(node.args[0], weight)),
    **dict.fromkeys(SELECTORS, _select),
    **dict.fromkeys(STACKS, _stack),
}
