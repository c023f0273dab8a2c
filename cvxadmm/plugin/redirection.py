"""Take solves that do not name a method: by a solver name, or for the length of a block.

A `Solver` class sees only the flattened problem, so these are caught on their way into CVXPY's own
solve. That is wrapped only while `install` or a `use` needs it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import cvxpy as cp

from cvxadmm import cvxpy_internals as internals
from cvxadmm.context.plan import Happening
from cvxadmm.driver.reading import OptionError, read_options
from cvxadmm.driver.table import METHODS

#: The keywords that `use` keeps, since they mean the same to every solver.
KEPT_KEYWORDS = ("warm_start", "verbose", "gp")
#: Those that ask for what only CVXPY's own solvers can do.
BEYOND_US = ("qcp", "nlp", "requires_grad")


class _Choice(NamedTuple):
    method: str
    options: dict[str, Any]


class _Failure(cp.SolverError, ValueError):
    """Libraries catch a SolverError to try their next solver, and a ValueError for bad data."""


_choice: ContextVar[_Choice | None] = ContextVar("choice", default=None)
#: The method behind each installed solver name.
_names: dict[str, str] = {}
_lock = threading.RLock()


class _Wrapper:
    """Stands before CVXPY's own solve while anyone holds it."""

    def __init__(self) -> None:
        self._holders = 0
        self._solve: Any = None

    def hold(self) -> None:
        with _lock:
            self._holders += 1
            if self._holders == 1:
                self._solve = internals.wrap_solve(_redirect)

    def release(self) -> None:
        with _lock:
            self._holders -= 1
            if not self._holders:
                internals.unwrap_solve(self._solve)


_wrapper = _Wrapper()


def install() -> None:
    """Make each method a solver name, as in `prob.solve(solver="SGS_ADMM")`.

    The names appear in `cp.installed_solvers()` and work in `solver_path`, but CVXPY never picks
    one by itself. Call this before importing a library that reads that list. A second call is
    harmless.
    """
    with _lock:
        if not _names:
            _wrapper.hold()
        for method in METHODS:
            name = method.upper().replace("-", "_")
            if internals.list_solver(name):
                _names[name] = method


def uninstall() -> None:
    """Undo `install`. It does nothing if the names are not installed."""
    with _lock:
        if _names:
            for name in _names:
                internals.unlist_solver(name)
            _names.clear()
            _wrapper.release()


def name_new_methods() -> None:
    """If the names are installed, add those of methods that were registered since."""
    with _lock:
        if _names:
            install()


def is_our_name(solver: str) -> bool:
    return solver.upper() in _names


@contextmanager
def _choosing(choice: _Choice | None) -> Iterator[None]:
    token = _choice.set(choice)
    try:
        yield
    finally:
        _choice.reset(token)


@contextmanager
def suspended() -> Iterator[None]:
    """Lift `use`: for reference solvers, and for the solves that CVXPY makes for itself."""
    with _choosing(None):
        yield


@contextmanager
def use(method: str = "sgs-admm", **options: object) -> Iterator[None]:
    """In this `with` block, solve every CVXPY problem with this method and these options.

    The solver that a solve names is dropped, with its options. A solve that gives `method=` is left
    alone. Integer variables, `qcp`, `nlp` and `requires_grad` go to CVXPY as before. Blocks nest,
    and each holds for its own thread or asyncio task.
    """
    read_options(method, {name: value for name, value in options.items() if name != "check"})
    _wrapper.hold()
    try:
        with _choosing(_Choice(method, options)):
            yield
    finally:
        _wrapper.release()


def _is_beyond_us(problem: cp.Problem, keywords: dict[str, Any]) -> bool:
    return (
        any(keywords.get(name) for name in BEYOND_US)
        or problem.is_mixed_integer()
        or any(isinstance(constraint, cp.FiniteSet) for constraint in problem.constraints)
    )


def _redirect(native: internals.NativeSolve, problem: cp.Problem, keywords: dict[str, Any]) -> Any:
    choice, solver = _choice.get(), keywords.get("solver")
    if choice and not _is_beyond_us(problem, keywords):
        kept = {name: keywords[name] for name in KEPT_KEYWORDS if name in keywords}
        return _solve_as_solver(problem, choice.method, choice.method, kept | choice.options)
    if isinstance(solver, str) and (method := _names.get(solver.upper())):
        return _solve_as_solver(problem, method, solver.upper(), keywords | {"solver": None})
    with suspended():  # a bisection makes solves of its own
        return native()


def _solve_as_solver(problem: cp.Problem, method: str, name: str, options: dict[str, Any]) -> float:
    """Solve, and fail as a solver does. A bad option is no failure, lest a fallback hide it."""
    try:
        value = cp.Problem.REGISTERED_SOLVE_METHODS[method](problem, **options)
    except OptionError:
        raise
    except (ValueError, ArithmeticError, MemoryError) as error:
        raise _Failure(f"Solver {name!r} failed. {error}") from error
    stats = problem.solver_stats
    stats.solver_name, result = name, stats.extra_stats
    if any(event.kind == Happening.DIVERGENCE for event in result.plan.events):
        internals.clear_solution(problem)  # libraries take any value for an answer
        raise cp.SolverError(f"Solver {name!r} failed. {result.message}")
    return value
