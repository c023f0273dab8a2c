"""`gp=True`: solve the convex problem in u = log x that CVXPY's own reduction gives."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.constraints import Inequality

from cvxadmm.cvxpy_internals import (
    Dgp2Dcp,
    Promote,
    index,
    record_solution,
    special_index,
    stored_value,
)
from cvxadmm.decomposer.affine.constants import current_value
from cvxadmm.plugin import solving
from cvxadmm.support.arrays import Array

KEPT = "_cvxadmm_in_logarithms"


class InLogarithms:
    """A geometric program's convex form, which keeps its factorisations from solve to solve."""

    def __init__(self, given: cp.Problem) -> None:
        if not given.is_dgp():
            hint = "\nHowever, the problem does follow DCP rules. Try it without gp=True."
            raise cp.error.DGPError("Problem does not follow DGP rules." + hint * given.is_dcp())
        self._reduction = Dgp2Dcp()
        self.problem, self._inverse = self._reduction.apply(given)
        self._logarithms = {v.id: self._logarithm(v) for v in given.variables()}
        #: The values that the variables were last given.
        self._written: dict[int, Array] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()  # a pickled or copied problem starts afresh, and needs no cvxadmm

    @staticmethod
    def of(given: cp.Problem, kept: "InLogarithms | None" = None) -> "InLogarithms":
        """The convex form, at the present values of the Parameters and the variables."""
        form = kept or InLogarithms(given)
        for parameter in given.parameters():
            if current_value(parameter) is None:
                raise cp.error.ParameterError(
                    f"The Parameter {parameter.name()} has no value. Set its .value, then solve."
                )
        form._reduction.update_parameters(given)
        for variable in given.variables():
            value = stored_value(variable)
            if value is None or not np.array_equal(value, form._written.get(variable.id, np.nan)):
                usable = value is not None and np.all((value > 0) & (value < np.inf))
                form._logarithms[variable.id].save_value(np.log(value) if usable else None)
        return form

    def _logarithm(self, variable: cp.Variable) -> cp.Variable:
        logarithm = self._reduction.canonicalize_tree(variable)[0]
        for name in ("bounds", "symmetric", "integer", "boolean"):
            if variable.attributes[name] and not logarithm.attributes[name]:
                raise cp.SolverError(
                    f"With gp=True, CVXPY {cp.__version__} would drop the attribute {name!r} of "
                    f"{variable.name()}, and so solve another problem."
                )
        return logarithm

    def blocks(self, blocks: Any) -> Any:
        """The option `blocks`, with each variable's logarithm in its place."""
        if isinstance(blocks, list | tuple):
            return [self.blocks(block) for block in blocks]
        is_variable = isinstance(blocks, cp.Variable)
        return self._logarithms.get(blocks.id, blocks) if is_variable else blocks

    def write(self, given: cp.Problem, method: str) -> None:
        """Give the geometric program the outcome of its convex form."""
        found = copy(self.problem.solution)
        found.dual_vars = {key: dual for key, dual in found.dual_vars.items() if dual is not None}
        with np.errstate(all="ignore"):
            solution = self._reduction.invert(found, self._inverse)
            if solution.status in settings.SOLUTION_PRESENT:
                _meet_bounds(given, solution.primal_vars)
            given.unpack(solution)
        solution.opt_val = given.value
        record_solution(given, solution, method)
        self._written = {key: np.copy(value) for key, value in solution.primal_vars.items()}


def _simple_bounds(problem: cp.Problem) -> Iterator[tuple[cp.Expression, Any, np.ufunc]]:
    """Each expression with a constant limit, that limit, and the function that enforces it."""
    for variable in problem.variables():
        for limit, clip in zip(variable.bounds or (), (np.maximum, np.minimum), strict=False):
            if limit is not None:
                yield variable, limit.value if isinstance(limit, cp.Expression) else limit, clip
    for constraint in problem.constraints:
        if type(constraint) is Inequality:
            low, high = constraint.args
            if high.is_constant():
                yield low, high.value, np.minimum
            elif low.is_constant():
                yield high, low.value, np.maximum


def _positions(node: cp.Expression) -> tuple[int, Array] | None:
    """If the node only picks entries of a variable: its id, and where they lie in it."""
    if isinstance(node, cp.Variable):
        return node.id, np.arange(node.size).reshape(node.shape)
    if isinstance(node, index | special_index | Promote | cp.transpose | cp.reshape):
        if inner := _positions(node.args[0]):
            return inner[0], node.numeric([inner[1]])
    return None


def _meet_bounds(problem: cp.Problem, values: dict[int, Array]) -> None:
    """Undo the rounding by which exp(log b) misses a bound b."""
    for node, limit, clip in _simple_bounds(problem):
        if picked := _positions(node):
            value = np.array(values[picked[0]], order="C")
            entries, limits = np.broadcast_arrays(np.asarray(picked[1], np.intp), limit)
            clip.at(value.reshape(-1), entries.ravel(), limits.ravel())
            values[picked[0]] = value


def solve(problem: cp.Problem, method: str, /, **options: object) -> float:
    """Solve a DGP problem. As with any solver, the duals are those of the convex form."""
    form = InLogarithms.of(problem, getattr(problem, KEPT, None))
    setattr(problem, KEPT, form)
    if "blocks" in options:
        options["blocks"] = form.blocks(options["blocks"])
    solving.solve(form.problem, method, **options)
    form.write(problem, method)
    return problem.value
