"""Where every solve arrives. CVXPY's `solver=` and `gp=` are dealt with here."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
from scipy.sparse.linalg import ArpackNoConvergence

from cvxadmm.cvxpy_internals import Solver
from cvxadmm.plugin import geometric, solving
from cvxadmm.support import blas


def solve(
    problem: cp.Problem, method: str, /, solver: object = None, gp: object = None, **options: object
) -> float:
    """Solve with this method, even if a solver is named too, as libraries do by habit."""
    try:
        with blas.limited():
            value = (geometric.solve if gp else solving.solve)(problem, method, **options)
    except cp.error.DCPError as error:
        error.args = ("\n".join([str(error), *_more_about_dcp(problem)]),)
        raise
    if solver is not None:
        name = solver.name() if isinstance(solver, Solver) else solver
        _add_remark(problem, f"solver={name!r} was ignored, since method={method!r} was given")
    if gp:
        _add_remark(problem, "a geometric program, solved in the logarithms of its variables")
    return value


def _add_remark(problem: cp.Problem, remark: str) -> None:
    """Add to the plan of the solve that has just ended, and to no other's."""
    result = problem.solver_stats.extra_stats
    result.plan = replace(result.plan, remarks=[*result.plan.remarks, remark])


def _more_about_dcp(problem: cp.Problem) -> list[str]:
    """What CVXPY's own error would add, in the words that programs look for."""
    lines = []
    with suppress(RecursionError, ArpackNoConvergence):
        if faulty := [str(k) for k, c in enumerate(problem.constraints) if not c.is_dcp()]:
            shown = ", ".join(faulty[:10] + ["..."] * (len(faulty) > 10))
            lines.append(f"The following constraints are not DCP: {shown}.")
        if problem.is_dgp():
            lines.append("However, the problem does follow DGP rules. Try gp=True.")
    return lines
