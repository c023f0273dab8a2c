"""Solve one problem with several solvers, and leave it as it was."""

import difflib
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import settings

from cvxadmm.context.options import is_number
from cvxadmm.cvxpy_internals import store_value, values_kept
from cvxadmm.decomposer import Decomposition
from cvxadmm.driver import read_options
from cvxadmm.driver.advice import one_block
from cvxadmm.driver.table import METHODS
from cvxadmm.plugin import redirection
from cvxadmm.plugin.entry import solve
from cvxadmm.plugin.geometric import InLogarithms
from cvxadmm.plugin.warm_start import left_by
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


class _Contender(NamedTuple):
    """One run of a comparison."""

    label: str
    method: str
    options: dict[str, Any]


def _ask_method(
    problem: cp.Problem, entry: _Contender, solved: list[cp.Variable], tolerance: float, gp: bool
) -> Answer:
    """`solved` are the variables whose values an earlier solve left."""
    name, method, options = entry
    with _borrowed(problem):
        for variable in [] if options.get("warm_start") else solved:
            store_value(variable, None)
        # The same model, with a status, statistics and warm-start memory of its own.
        copy, began = cp.Problem(problem.objective, problem.constraints), time.perf_counter()
        try:
            copy.solve(method=method, gp=gp, **options)
        except (ValueError, cp.SolverError) as error:
            return Answer(name, False, "unsupported", _first_line(error))
        answer = _own_answer(copy, name, time.perf_counter() - began, tolerance)
        result = copy.solver_stats.extra_stats
        silenced = one_block(
            read_options(method, options), result.plan, len(result.x), result.y.size
        )
        answer.note = " ".join(filter(None, [silenced, answer.note]))
        return answer


def _names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be a list of names, not {given!r}.")
    return names


def _entry(label: str, given: object) -> _Contender:
    """A dict's item. Its value is options, with the method among them unless the label is one; or
    a method's name; or a method itself, as in `METHODS`."""
    if isinstance(given, type) and given in METHODS.values():
        given = given.name  # type: ignore[attr-defined]
    if isinstance(given, str):
        return _Contender(label, given, {})
    if not isinstance(given, Mapping):
        raise TypeError(f"methods[{label!r}] must be a dict of options, not {given!r}.")
    options = dict(given)
    if "method" not in options and label not in METHODS:
        raise ValueError(f'methods[{label!r}] needs a method, as in {{"method": "admm"}}.')
    return _Contender(label, str(options.pop("method", label)), options)


def _entries(methods: Any, shared: dict[str, object]) -> list[_Contender]:
    """The runs, with checked options. A shared one that only some methods take goes to those."""
    if isinstance(methods, Mapping):
        entries = [_entry(str(label), given) for label, given in methods.items()]
    else:
        entries = [_Contender(name, name, {}) for name in _names(methods, "methods")]
    if not entries:
        raise ValueError("methods must name at least one method.")
    own = [METHODS[e.method].options if e.method in METHODS else {} for e in entries]
    owned = {option for options in own for option in options}
    for entry, takes in zip(entries, own, strict=True):
        for name, value in shared.items():
            if name in takes or name not in owned:
                entry.options.setdefault(name, value)
        read_options(entry.method, entry.options)
    return entries


def compare(
    problem: cp.Problem,
    methods: Iterable[str] | Mapping[str, Any] = ("sgs-admm",),
    references: Iterable[str] | None = None,
    *,
    tolerance: float = TOLERANCE,
    gp: bool = False,
    **options: object,
) -> Comparison:
    """Solve a CVXPY problem with each method and each reference solver, and leave it as it was.

    `methods` is a list of names, or a dict such as {"label": {"method": "admm", "rho": 10}}. The
    `options` go to every method that takes them, unless its dict has its own.

    The references default to that of `check=True`. Answers agree if their statuses do, and
    objectives and feasibility do to the relative `tolerance`. Values that an earlier solve left in
    the variables give no head start, unless warm_start=True.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"Reference solvers need a cvxpy.Problem, but got {type(problem).__name__}. To compare "
            "methods on a BlockProblem, solve it with each and give plot_convergence the results."
        )
    if not (is_number(tolerance) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    entries = _entries(methods, options)
    references = None if references is None else _names(references, "references")
    form = InLogarithms.of(problem) if gp else None
    decomposition = Decomposition.of(form.problem if form else problem)
    for run in entries:  # bad input is an error, not a row
        blocks = run.options.get("blocks")
        decomposition.partition(form.blocks(blocks) if form else blocks)

    solved = [v for v in problem.variables() if left_by(problem, v) is not None]
    answers = [_ask_method(problem, run, solved, tolerance, gp) for run in entries]
    return judge(answers + _ask_references(problem, references, tolerance, gp), tolerance)


def solve_and_check(
    problem: cp.Problem, method: str, /, check: object = None, **options: object
) -> float:
    """Solve. If `check` is True or names a solver, warn unless that reference agrees."""
    if not (check is None or isinstance(check, bool | np.bool_ | str)):
        raise ValueError(f"Option 'check' must be True, False or a solver's name, not {check!r}.")
    if isinstance(check, str) and (reason := _unknown(check)):
        raise ValueError(f"Option 'check': {reason}")
    value = solve(problem, method, **options)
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
