"""What `Problem.solve(method=...)` calls."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings

from cvxadmm import driver
from cvxadmm.blocks import BlockProblem
from cvxadmm.context.memory import Memory
from cvxadmm.context.options import Options
from cvxadmm.cvxpy_internals import Solution, record_solution
from cvxadmm.decomposer import Decomposition
from cvxadmm.decomposer.affine.constants import current_value
from cvxadmm.decomposer.audit import Auditor
from cvxadmm.plugin.warm_start import StartRule, note_values
from cvxadmm.support.arrays import Array
from cvxadmm.support.blame import warn_caller
from cvxadmm.support.clock import Clock, TimeUp

#: CVXPY's own keywords that mean nothing here.
IGNORED = ("solver_verbose", "bibtex", "enforce_dpp", "ignore_dpp", "canon_backend")
REFUSED = {
    "solver": "only solve() takes it",
    "gp": "only solve() and compare() take it",
    "qcp": "it solves DCP problems, not quasiconvex ones",
    "nlp": "it solves DCP problems, not general nonlinear ones",
    "requires_grad": "it does not differentiate through the solution",
}


@dataclass
class _SolveCache:
    """What a solve leaves for the next solve of the same problem."""

    decomposition: Decomposition | None = None
    memory: Memory = field(default_factory=Memory)
    #: The point that the variables were last given.
    written: Array | None = None
    method: str | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()  # a pickled or copied problem starts afresh, and needs no cvxadmm


# On the problem itself, so that it is freed with it even if a Parameter's callback refers to it.
KEPT = "_cvxadmm_kept"


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options without CVXPY's generic keywords."""
    for name, reason in REFUSED.items():
        if options.get(name):
            raise ValueError(f"cvxadmm cannot take {name}={options[name]!r}: {reason}.")
    return {k: value for k, value in options.items() if k not in IGNORED and k not in REFUSED}


def prepare(
    problem: cp.Problem | BlockProblem, options: dict[str, Any], method: str = ""
) -> tuple[BlockProblem, dict[str, Any], Array | None]:
    """A CVXPY problem or a `BlockProblem` as the driver takes it, its options and a guess."""
    options = _own_options(options)
    if isinstance(problem, BlockProblem):
        return problem, options, None
    if not isinstance(problem, cp.Problem):
        kind = type(problem).__name__
        raise TypeError(f"Expected a cvxpy.Problem or a BlockProblem, but got {kind}.")
    decomposition = Decomposition.of(problem, blocks=options.get("blocks"))
    if "blocks" in options:
        options["blocks"] = decomposition.partition(options["blocks"])
    return decomposition.problem, options, StartRule(method, options).guess(problem, decomposition)


def _solution(kept: _SolveCache, auditor: Auditor, result: driver.Result) -> Solution:
    status, point, decomposition = result.status, result.point, auditor.decomposition
    values, duals, kept.written = {}, {}, None
    if status in settings.SOLUTION_PRESENT:
        units = np.ones(point.x.size) if kept.memory.units is None else kept.memory.units
        answer = auditor.answer(point.x, units)
        values, duals, kept.written = answer.at.variables, decomposition.duals(point), answer.x
        if answer.objective is not None and (
            status == cp.USER_LIMIT or np.isfinite(answer.objective)
        ):
            result.value = answer.objective
    elif status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        duals = decomposition.duals(point, certificate=True)
    return Solution(status, np.float64(decomposition.sign * result.value), values, duals, {})


def _unsolved(variables: list[cp.Variable]) -> Solution:
    """CVXPY wants values with `user_limit`, so the variables keep theirs or get zeros."""
    zeros = {v.id: v.project(np.zeros(v.shape)) for v in variables if current_value(v) is None}
    values = {v.id: zeros[v.id] if v.id in zeros else current_value(v) for v in variables}
    return Solution(cp.USER_LIMIT, np.nan, values, {}, {})


def _write(problem: cp.Problem, variables: list[cp.Variable], solution: Solution) -> None:
    """Give the variables and the duals their values."""
    for variable in variables:
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        dual = solution.dual_vars.get(constraint.id)
        if dual is None or isinstance(dual, tuple):
            for k, variable in enumerate(constraint.dual_variables):
                variable.save_value(dual and np.asarray(dual[k]))
        else:
            constraint.save_dual_value(dual)


def _guess(
    kept: _SolveCache, decomposition: Decomposition, options: Options, guess: Array | None
) -> Array | None:
    """The variables' values, unless the driver's memory has that point and its multipliers too."""
    if guess is None or kept.written is None or options.textbook or guess.size != kept.written.size:
        return guess
    own = slice(decomposition.own_size)
    return None if np.array_equal(guess[own], kept.written[own]) else guess


def solve(problem: cp.Problem, method: str, /, **options: object) -> float:
    """Solve a CVXPY problem, and fill in its status, values, duals and statistics."""
    began = time.perf_counter()
    checked = driver.read_options(method, _own_options(options))

    kept = getattr(problem, KEPT, None) or _SolveCache()
    clock = Clock(checked.time_limit, began)
    try:
        decomposition = Decomposition.of(problem, kept.decomposition, clock.tick, checked.blocks)
    except TimeUp:
        decomposed, variables = time.perf_counter(), problem.variables()
        result, solution = driver.not_begun(method, clock.seconds), _unsolved(variables)
    else:
        if checked.blocks is not None:
            checked = replace(checked, blocks=decomposition.partition(checked.blocks))
        start = StartRule(method, options)
        kept = kept if start.follows(kept.method) else _SolveCache()
        kept.method = method
        kept.decomposition, variables = decomposition, decomposition.variables
        setattr(problem, KEPT, kept)
        guess = _guess(kept, decomposition, checked, start.guess(problem, decomposition))
        auditor = Auditor(decomposition)
        decomposed = time.perf_counter()
        blocks = decomposition.problem
        result = driver.run(blocks, method, checked, guess, kept.memory, began, auditor)
        with np.errstate(all="ignore"):
            solution = _solution(kept, auditor, result)
    solution.attr.update(
        solve_time=time.perf_counter() - decomposed,
        setup_time=decomposed - began,
        num_iters=result.iterations,
        solver_specific_stats=result,
    )
    _write(problem, variables, solution)
    note_values(variables, method)
    record_solution(problem, solution, method)
    if solution.status in settings.INACCURATE:
        warn_caller(f"Solution may be inaccurate. {result.message}")
    return problem.value
