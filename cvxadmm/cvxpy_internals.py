"""All that we use of CVXPY beyond its public interface: private attributes, and unexported names.

A new release of CVXPY may change any of it, so each has a test of its own.
"""

# ruff: noqa: F401
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as TO_REAL
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as TO_CONES
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

try:
    from cvxpy.reductions.cone2cone import approx as quadrature
except ImportError:  # its name in CVXPY 1.8
    from cvxpy.reductions.cone2cone import approximations as quadrature

#: The first and the last series of CVXPY that the tests have been run with.
OLDEST_TESTED, NEWEST_TESTED = (1, 8), (1, 9)

#: CVXPY's own solve, with its arguments filled in.
NativeSolve = Callable[[], Any]
# Kept for its signature, which another package's wrapper may hide.
_CVXPY_SOLVE = cp.Problem._solve


def warn_if_untested(version: str) -> None:
    series = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    if not OLDEST_TESTED <= series <= NEWEST_TESTED:
        tested = " to ".join(f"{major}.{minor}" for major, minor in (OLDEST_TESTED, NEWEST_TESTED))
        warnings.warn(
            f"cvxadmm is tested with CVXPY {tested}, but this is {version}. "
            "Solve with check=True to confirm an answer.",
            stacklevel=2,
        )


def stored_value(leaf: Leaf) -> Any:
    """The very object that a leaf holds. For a sparse leaf, that is its stored entries alone."""
    return leaf._value


def store_value(leaf: Leaf, value: object) -> None:
    """Make a leaf hold this object, with no check or conversion."""
    leaf._value = value


@contextmanager
def values_kept(leaves: Iterable[Leaf]) -> Iterator[None]:
    """Put back the leaves' values, however the block ends."""
    saved = [(leaf, stored_value(leaf)) for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in saved:
            store_value(leaf, value)


def record_solution(problem: cp.Problem, solution: Solution, solver: str) -> None:
    """Set the problem's value, status and statistics, without `unpack_results`' walks over it."""
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
    problem._solver_stats = stats = SolverStats.from_dict(solution.attr, solver)
    problem._compilation_time, problem._solve_time = stats.setup_time, stats.solve_time


def clear_solution(problem: cp.Problem) -> None:
    """Take away the problem's value and status, and the values of its variables and duals."""
    problem._clear_solution()


def wrap_solve(redirect: Callable[[NativeSolve, cp.Problem, dict[str, Any]], Any]) -> Any:
    """Send each solve that names no method to `redirect`, with all its arguments by name."""
    native = cp.Problem._solve
    names = list(inspect.signature(_CVXPY_SOLVE).parameters)[1:]

    @functools.wraps(native)
    def solve(problem: cp.Problem, /, *arguments: object, **keywords: object) -> Any:
        by_name = dict(**dict(zip(names, arguments, strict=False)), **keywords)
        return redirect(lambda: native(problem, *arguments, **keywords), problem, by_name)

    cp.Problem._solve = solve
    return solve


def unwrap_solve(wrapper: Any) -> None:
    """Undo `wrap_solve`, unless another package has wrapped it since, and would be lost."""
    if cp.Problem._solve is wrapper:
        cp.Problem._solve = wrapper.__wrapped__


class _ListedSolver(Solver):
    """A name in CVXPY's table of solvers. It takes no flattened problem."""

    def __init__(self, name: str) -> None:
        self._name = name

    def name(self) -> str:
        return self._name

    def import_solver(self) -> None:
        """It is always installed."""

    def _refuse(self, *arguments: object, **keywords: object) -> Any:
        raise cp.SolverError(
            f"{self._name} reads a problem's expressions, so only solve() takes it."
        )

    accepts = can_solve = apply = invert = solve_via_data = cite = _refuse


def list_solver(name: str) -> bool:
    """Add a name to `cp.installed_solvers()`, unless it is taken.

    It stays out of `defines.INSTALLED_SOLVERS`, from which CVXPY picks its fallback.
    """
    if is_free := name not in cp.settings.SOLVERS and name not in defines.SOLVER_MAP_CONIC:
        defines.SOLVER_MAP_CONIC[name] = _ListedSolver(name)
    return is_free


def unlist_solver(name: str) -> None:
    del defines.SOLVER_MAP_CONIC[name]


def reserve_ids(highest: int) -> None:
    """Give later variables and constraints ids above this one."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, highest + 1)
