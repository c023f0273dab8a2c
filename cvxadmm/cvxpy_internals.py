"""All that we use of CVXPY beyond its public interface: private attributes, and unexported names.

A new release of CVXPY may change any of it, so each has a test of its own.
"""

# ruff: noqa: F401
from collections.abc import Iterable, Iterator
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
from cvxpy.reductions.solution import Solution
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

try:
    from cvxpy.reductions.cone2cone import approx as quadrature
except ImportError:  # its name in CVXPY 1.8
    from cvxpy.reductions.cone2cone import approximations as quadrature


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


def reserve_ids(highest: int) -> None:
    """Give later variables and constraints ids above this one."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, highest + 1)
