"""Solve one problem with several solvers, and leave it as it was."""

import difflib
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings

from cvxadmm.context.options import is_number
from cvxadmm.cvxpy_internals import store_value, stored_value, values_kept
from cvxadmm.decomposer import Decomposition
from cvxadmm.driver import read_options
from cvxadmm.driver.table import METHODS
from cvxadmm.plugin import entry, redirection
from cvxadmm.plugin.geometric import InLogarithms
from cvxadmm.reference.answers import Answer, leaves, read
from cvxadmm.reference.comparison import Comparison
from cvxadmm.reference.interrupts import Interruptible
from cvxadmm.reference.judging import judge
from cvxadmm.support.blame import warn_caller
from cvxadmm.support.quiet import quietly

#: Answers agree within this share: loose enough for a first-order method at its defaults.
TOLERANCE = 1e-3
# At their defaults the first-order solvers are too rough to judge another solver by.
ACCURATE: dict[str, dict[str, float]] = {
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-7, "max_iter": 50_000},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7},
}
# CVXPY has no error class for this, and its wording differs between versions.
REFUSAL = re.compile("cannot|could not be reduced|do not support", re.IGNORECASE)


@cache
def _installed() -> frozenset[str]:
    return frozenset(name for name in cp.installed_solvers() if not redirection.is_our_name(name))


def _unknown(name: str) -> str:
    """Why CVXPY knows no such solver, or nothing if it does."""
    if redirection.is_our_name(name):
        return f"{name!r} is one of our own methods, so it is no reference."
    if name.upper() in settings.SOLVERS or name.upper() in _installed():
        return ""
    near = difflib.get_close_matches(name.upper(), settings.SOLVERS, n=1)
    hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join(sorted(_installed()))}."
    return f"CVXPY has no solver {name!r}. {hint}"


@contextmanager
def _borrowed(problem: cp.Problem) -> Iterator[None]:
    """Work on the problem's variables without a warning, and put their values back."""
    with (
        values_kept(leaves(problem)),
        redirection.suspended(),
        quietly(),
        np.errstate(all="ignore"),
    ):
        yield


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0] or type(error).__name__


def _ask_reference(problem: cp.Problem, name: str, tolerance: float, gp: bool) -> Answer:
    if reason := _unknown(name):
        return Answer(name, True, "not_installed", reason)
    name = name.upper()
    if name not in _installed():
        extra = '; pip install ".[ecos]" in a clone adds it' if name == "ECOS" else ""
        return Answer(name, True, "not_installed", f"it is not installed{extra}")
    with _borrowed(problem):
        # CVXPY would start from the values under test, and a missing dual would leave a stale one.
        for leaf in leaves(problem):
            store_value(leaf, None)
        copy, began = Interruptible(problem.objective, problem.constraints), time.perf_counter()
        try:
            copy.solve(solver=name, gp=gp, **ACCURATE.get(name, {}))
        except Exception as error:  # another solver's failure, of any kind, is a row
            reason = _first_line(error)
            refused = isinstance(error, NotImplementedError) or REFUSAL.search(str(error))
            return Answer(name, True, "unsupported" if refused else "solver_error", reason)
        seconds = time.perf_counter() - began
        return read(copy, Answer(name, True, copy.status, seconds=seconds), tolerance)


def _ask_references(
    problem: cp.Problem, names: list[str] | None, tolerance: float, gp: bool
) -> list[Answer]:
    """Those named. By default OSQP for a QP, else ECOS, else Clarabel, until one answers firmly."""
    if names is not None:
        return [_ask_reference(problem, name, tolerance, gp) for name in names]
    names = [name for name in (["ECOS"] if gp else ["OSQP", "ECOS"]) if name in _installed()]
    answers = []
    for name in [*names, "CLARABEL"]:
        answer = _ask_reference(problem, name, tolerance, gp)
        if answer.status != "unsupported" or name == "CLARABEL":
            answers.append(answer)
        if answer.is_firm:
            break
    return answers


def _own_answer(problem: cp.Problem, name: str, seconds: float, tolerance: float) -> Answer:
    result = problem.solver_stats.extra_stats
    answer = Answer(name, False, problem.status, result.message, seconds=seconds, result=result)
    return read(problem, answer, tolerance)


def _ask_method(
    problem: cp.Problem, name: str, options: dict[str, object], tolerance: float
) -> Answer:
    with _borrowed(problem):
        # The same model, with a status, statistics and warm-start memory of its own.
        copy, began = cp.Problem(problem.objective, problem.constraints), time.perf_counter()
        try:
            copy.solve(method=name, **options)
        except (ValueError, cp.SolverError) as error:
            return Answer(name, False, "unsupported", _first_line(error))
        return _own_answer(copy, name, time.perf_counter() - began, tolerance)


def _names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be a list of names, not {given!r}.")
    return names


def _share_options(methods: list[str], options: dict[str, object]) -> list[dict[str, object]]:
    """Each method's options. One that belongs to only some of the methods goes only to them."""
    owned = {option for name in methods if name in METHODS for option in METHODS[name].options}
    shares = []
    for name in methods:
        own = METHODS[name].options if name in METHODS else {}
        shares.append({k: value for k, value in options.items() if k in own or k not in owned})
        read_options(name, shares[-1])
    return shares


def _holds_last_solution(problem: cp.Problem) -> bool:
    """Were the variables' values left by a solve, rather than set by the user?"""
    written = problem.solution.primal_vars if problem.solution else {}
    dense = [variable for variable in problem.variables() if variable.sparse_idx is None]
    return bool(written) and all(stored_value(v) is written.get(v.id) for v in dense)


def compare(
    problem: cp.Problem,
    methods: Iterable[str] = ("sgs-admm",),
    references: Iterable[str] | None = None,
    *,
    tolerance: float = TOLERANCE,
    gp: bool = False,
    **options: object,
) -> Comparison:
    """Solve a CVXPY problem with each method and each reference solver, and leave it as it was.

    The references default to that of `check=True`, and the options go to the methods. Answers
    agree if their statuses do, and objectives and feasibility do to the relative `tolerance`.
    Values that an earlier solve left in the variables give no head start, unless warm_start=True.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"Reference solvers need a cvxpy.Problem, but got {type(problem).__name__}. To compare "
            "methods on a BlockProblem, solve it with each and give plot_convergence the results."
        )
    if not (is_number(tolerance) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    methods = _names(methods, "methods")
    if not methods:
        raise ValueError("methods must name at least one method.")
    references = None if references is None else _names(references, "references")
    shares = _share_options(methods, {"warm_start": not _holds_last_solution(problem), **options})
    convex, blocks = problem, options.get("blocks")
    if gp:
        form = InLogarithms.of(problem)
        convex, blocks = form.problem, form.blocks(blocks)
    Decomposition.of(convex).partition(blocks)  # bad input is an error, not a row

    runs = zip(methods, shares, strict=True)
    answers = [_ask_method(problem, name, share | {"gp": gp}, tolerance) for name, share in runs]
    return judge(answers + _ask_references(problem, references, tolerance, gp), tolerance)


def solve_and_check(
    problem: cp.Problem, method: str, /, check: object = None, **options: object
) -> float:
    """Solve. If `check` is True or names a solver, warn unless that reference agrees."""
    if not (check is None or isinstance(check, bool | np.bool_ | str)):
        raise ValueError(f"Option 'check' must be True, False or a solver's name, not {check!r}.")
    if isinstance(check, str) and (reason := _unknown(check)):
        raise ValueError(f"Option 'check': {reason}")
    value = entry.solve(problem, method, **options)
    if not check:
        return value
    result = problem.solver_stats.extra_stats
    with _borrowed(problem):
        answers = [_own_answer(problem, result.plan.method, result.seconds, TOLERANCE)]
    names = [check] if isinstance(check, str) else None
    answers += _ask_references(problem, names, TOLERANCE, bool(options.get("gp")))
    result.comparison = comparison = judge(answers, TOLERANCE)
    if not comparison.agree:
        warn_caller(f"The check did not confirm the answer.\n{comparison}")
    return value
