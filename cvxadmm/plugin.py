"""What `Problem.solve(method=...)` calls."""

import time
import warnings
import weakref
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxadmm import driver, reference
from cvxadmm.arrays import Array, largest
from cvxadmm.decomposer import Decomposition
from cvxadmm.problem import BlockProblem

#: CVXPY's own keywords that mean nothing here.
IGNORED = ("solver_verbose", "bibtex", "enforce_dpp", "ignore_dpp", "canon_backend")
REFUSED = {
    "solver": "give either method= or solver=. To compare with another solver, use check=",
    "gp": "it solves DCP problems, not geometric programs",
    "qcp": "it solves DCP problems, not quasiconvex ones",
    "nlp": "it solves DCP problems, not general nonlinear ones",
    "requires_grad": "it does not differentiate through the solution",
}
#: A solution that has to move by more than this share to enter the atoms' domains is in doubt.
LARGEST_REPAIR = 1e-3


@dataclass
class _Kept:
    """What a solve leaves for the next solve of the same problem."""

    decomposition: Decomposition
    memory: dict[str, Any] = field(default_factory=dict)
    #: The point that the variables were last given.
    written: Array | None = None


# Kept off the problem, so that a solved problem still pickles.
_KEPT: "weakref.WeakKeyDictionary[Any, _Kept]" = weakref.WeakKeyDictionary()


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options without CVXPY's generic keywords."""
    for name, reason in REFUSED.items():
        if options.get(name):
            raise ValueError(f"cvxadmm cannot take {name}={options[name]!r}: {reason}.")
    return {k: value for k, value in options.items() if k not in IGNORED and k not in REFUSED}


def prepare(
    problem: Any, options: dict[str, Any]
) -> tuple[BlockProblem, dict[str, Any], Array | None]:
    """A CVXPY problem or a `BlockProblem` as the driver takes it, its options and a guess."""
    options = _own_options(options)
    if isinstance(problem, BlockProblem):
        return problem, options, None
    if not isinstance(problem, cp.Problem):
        kind = type(problem).__name__
        raise TypeError(f"Expected a cvxpy.Problem or a BlockProblem, but got {kind}.")
    decomposition = Decomposition.of(problem)
    if "blocks" in options:
        options["blocks"] = decomposition.partition(options["blocks"])
    return decomposition.problem, options, decomposition.guess()


def _solution(problem: Any, kept: _Kept, result: driver.Result) -> Solution:
    status, point, decomposition = result.status, result.point, kept.decomposition
    value = -result.value if isinstance(problem.objective, cp.Maximize) else result.value
    values, duals, kept.written = {}, {}, None
    if status in settings.SOLUTION_PRESENT:
        units = kept.memory.get("units", np.ones(point.x.size))
        x = kept.written = decomposition.into_domains(point.x, units)
        size = max(largest(x / units), 1e-3)
        if status == cp.OPTIMAL and largest((x - point.x) / units) > LARGEST_REPAIR * size:
            status = cp.OPTIMAL_INACCURATE
        values, duals = decomposition.values(x), decomposition.duals(point)
    elif status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        duals = decomposition.duals(point, certificate=True)
    return Solution(status, value, values, duals, {})


def _write(problem: Any, variables: list[Any], solution: Solution, method: str) -> None:
    """What `Problem.unpack_results` does, without its two further walks over the problem."""
    for variable in variables:
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        dual = solution.dual_vars.get(constraint.id)
        if dual is None or isinstance(dual, tuple):
            for k, variable in enumerate(constraint.dual_variables):
                variable.save_value(dual and np.asarray(dual[k]))
        else:
            constraint.save_dual_value(dual)
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
    problem._solver_stats = SolverStats.from_dict(solution.attr, method)
    if solution.status in settings.SOLUTION_PRESENT:
        try:
            with np.errstate(all="ignore"):
                value = problem.objective.expr._value_impl()
            if solution.status == cp.USER_LIMIT or np.isfinite(value):
                problem._value = value
        except (ValueError, TypeError, AttributeError, AssertionError, cp.SolverError):
            # CVXPY cannot evaluate all that it can solve, and may have moved variables to try.
            # The model's value stands.
            for variable in variables:
                variable.save_value(solution.primal_vars[variable.id])


def solve(problem: Any, method: str, /, **options: Any) -> Any:
    """Solve a CVXPY problem, and fill in its status, values, duals and statistics."""
    began = time.perf_counter()
    options = _own_options(options)
    check = options.pop("check", None)
    reference.read_check(check)
    checked = driver.read_options(method, options)

    kept = _KEPT.get(problem)
    decomposition = Decomposition.of(problem, kept.decomposition if kept else None)
    checked = replace(checked, blocks=decomposition.partition(checked.blocks))
    if kept is None or not checked.warm_start:
        kept = _KEPT[problem] = _Kept(decomposition)
    kept.decomposition = decomposition
    guess = decomposition.guess() if checked.warm_start else None
    if guess is not None and kept.written is not None and not checked.textbook:
        own = slice(decomposition.own_size)
        if np.array_equal(guess[own], kept.written[own]):
            guess = None  # the driver's memory has that point, and its multipliers too

    decomposed = time.perf_counter()
    result = driver.run(decomposition.problem, method, checked, guess, kept.memory, began)
    seconds = time.perf_counter() - decomposed
    with np.errstate(all="ignore"):
        solution = _solution(problem, kept, result)
    result.status = solution.status
    solution.attr.update(
        solve_time=seconds,
        setup_time=decomposed - began,
        num_iters=result.iterations,
        solver_specific_stats=result,
    )
    _write(problem, decomposition.variables, solution, method)
    problem._compilation_time, problem._solve_time = decomposed - began, seconds
    if solution.status in settings.INACCURATE:
        advice = result.message or "The point had to be moved to lie inside the atoms' domains."
        warnings.warn(f"Solution may be inaccurate. {advice}", stacklevel=4)
    if check:
        reference.check(problem, result, check)
    return problem.value


def register(name: str) -> None:
    """Make `problem.solve(method=name)` work."""

    def solve_by_method(problem: Any, /, *arguments: Any, **options: Any) -> Any:
        if any(argument is not None for argument in arguments):
            raise TypeError(
                f"solve(method={name!r}) takes options by keyword only, but got {arguments[0]!r}."
            )
        return solve(problem, name, **options)

    cp.Problem.register_solve(name, solve_by_method)
