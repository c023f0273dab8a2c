"""Read an answer off a solved problem, and measure it with CVXPY's own expressions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from cvxpy import settings

from cvxadmm.cvxpy_internals import store_value, stored_value, values_kept
from cvxadmm.decomposer.affine.analysis import constraint_name
from cvxadmm.decomposer.affine.maps import dense
from cvxadmm.driver import Result
from cvxadmm.support.arrays import Array

#: What CVXPY raises for an expression that it can solve with but not evaluate.
NOT_EVALUATED = (ValueError, TypeError, NotImplementedError, AssertionError, cp.SolverError)
#: Variables move by this share to show their terms' sizes: above rounding, yet inside domains.
NUDGE = 1e-2
#: An objective near zero is judged on this share of its terms' size, kept between the floors.
TERMS_SHARE, OBJECTIVE_FLOORS = 1e-2, (1e-4, 1.0)


@dataclass
class Answer:
    """What one solver said."""

    name: str
    is_reference: bool
    status: str
    note: str = ""
    objective: float = math.nan
    #: The size against which a difference in the objective is judged.
    objective_scale: float = 1.0
    violation: float = math.nan
    #: The constraint that is violated beyond the tolerance, if any.
    violated: str = ""
    variables: Array = field(default_factory=lambda: np.full(1, np.nan))
    duals: list[Array | None] = field(default_factory=list)
    iterations: int | None = None
    seconds: float = math.nan
    result: Result | None = None

    @property
    def claim(self) -> str | None:
        """ "optimal", "infeasible", "unbounded", "infeasible_or_unbounded", or None for none."""
        word = self.status.removesuffix("_inaccurate")
        return word if word in (cp.OPTIMAL, *settings.INF_OR_UNB) else None

    @property
    def is_firm(self) -> bool:
        """Is it a claim made with no reservation, whose point, if any, is feasible?"""
        return self.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) and not self.violated


def leaves(problem: cp.Problem) -> list[cp.Variable]:
    """All that a solve gives a value: the variables and the duals."""
    return [*problem.variables(), *(v for c in problem.constraints for v in c.dual_variables)]


def _flat(value: object) -> Array:
    return np.ravel(dense(value), order="F")


def _values(expressions: list[cp.Expression]) -> list[Array]:
    values = []
    for expression in expressions:
        try:
            values.append(_flat(expression.value))
        except NOT_EVALUATED:
            values.append(np.full(expression.size, np.nan))
    return values


def _term_sizes(problem: cp.Problem, expressions: list[cp.Expression]) -> list[Array]:
    """The size of the terms that sum to each entry, seen by nudging the variables at random."""
    here, random = _values(expressions), np.random.default_rng(0)
    sizes = [np.zeros(value.size) for value in here]
    for _ in range(3):
        with values_kept(problem.variables()):
            for variable in problem.variables():
                noise = random.uniform(-NUDGE, NUDGE, np.shape(stored_value(variable)))
                if noise.ndim > 1 and noise.shape[-1] == noise.shape[-2]:
                    noise = (noise + noise.swapaxes(-1, -2)) / 2  # symmetric stays symmetric
                store_value(variable, stored_value(variable) * (1 + noise))
            for size, old, new in zip(sizes, here, _values(expressions), strict=True):
                np.fmax(size, np.nan_to_num(np.abs(new - old), posinf=0.0) / NUDGE, out=size)
    return sizes


def _named_constraints(problem: cp.Problem) -> Iterator[tuple[str, cp.Constraint]]:
    for number, constraint in enumerate(problem.constraints):
        yield constraint_name(constraint, number), constraint
    for variable in problem.variables():
        for constraint in variable.domain:
            yield f"the attributes of {variable.name()}", constraint


def _measure_violation(problem: cp.Problem, answer: Answer, tolerance: float) -> None:
    """The largest violation, and whether any exceeds tolerance·max(1, the size of its terms)."""
    answer.violation, suspects = 0.0, []
    for name, constraint in _named_constraints(problem):
        try:
            residual = np.abs(_flat(constraint.residual))
        except NOT_EVALUATED:
            answer.note = answer.note or f"CVXPY cannot measure the violation of {name}"
            continue
        worst = float(np.nan_to_num(residual, nan=np.inf, posinf=np.inf).max(initial=0.0))
        answer.violation = max(answer.violation, worst)
        if worst > tolerance:
            suspects.append((name, residual, constraint.args))
    sides = [side for _, _, arguments in suspects for side in arguments]
    found = zip(_values(sides), _term_sizes(problem, sides) if sides else [], strict=True)
    sizes, largest = (np.fmax(np.abs(value), size) for value, size in found), tolerance
    for name, residual, arguments in suspects:
        scale = np.ones(residual.size)
        for size in (next(sizes) for _ in arguments):
            scale = np.fmax(scale, size if size.size == scale.size else size.max(initial=0.0))
        share = np.nan_to_num(residual / scale, nan=np.inf).max()
        if share > largest:
            answer.violated, largest = name, share


def _dual(constraint: cp.Constraint) -> Array | None:
    parts = [stored_value(variable) for variable in constraint.dual_variables]
    known = parts and all(part is not None for part in parts)
    return np.concatenate([_flat(part) for part in parts]) if known else None


def read(problem: cp.Problem, answer: Answer, tolerance: float) -> Answer:
    """Fill in an answer from the problem that has just been solved."""
    answer.iterations = problem.solver_stats and problem.solver_stats.num_iters
    if problem.value is not None:
        answer.objective = float(np.real(problem.value))
    variables = problem.variables()
    if answer.status not in settings.SOLUTION_PRESENT or any(
        stored_value(v) is None for v in variables
    ):
        return answer
    if not math.isfinite(answer.objective):  # rounding may leave a point just outside a domain
        answer.objective = float(problem.solution.opt_val)
    answer.variables = np.concatenate([np.zeros(0), *(_flat(stored_value(v)) for v in variables)])
    answer.duals = [_dual(constraint) for constraint in problem.constraints]
    _measure_violation(problem, answer, tolerance)
    answer.objective_scale = abs(answer.objective)
    if answer.is_reference and answer.objective_scale < OBJECTIVE_FLOORS[1]:
        (terms,) = _term_sizes(problem, [problem.objective.expr])
        floor = float(np.clip(TERMS_SHARE * terms[0], *OBJECTIVE_FLOORS))
        answer.objective_scale = max(answer.objective_scale, floor)
    return answer
