"""Check a method's name and options before any work is done."""

import difflib
from collections.abc import Iterable
from typing import Any

from cvxadmm.context.options import SHARED, Option, Options, is_count
from cvxadmm.driver.table import METHODS

#: Names from SCS and Clarabel, and the options that they stand for.
ALIASES = {
    "max_iters": ("max_iter",),
    "time_limit_secs": ("time_limit",),
    "eps": ("eps_abs", "eps_rel"),
    "tol_gap_abs": ("eps_abs",),
    "tol_gap_rel": ("eps_rel",),
    "tol_feas": ("eps_rel",),
}
#: Clarabel's tolerances for two tests that share one here. The tighter meets both.
_TWO_TESTS = {"tol_gap_rel", "tol_feas"}


class OptionError(ValueError):
    """A mistake in the call, as opposed to a problem that the method cannot solve."""


def _suggestion(word: Any, known: Iterable[str]) -> str:
    known = sorted(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(known)}."


def _value(name: str, option: Option, given: dict[str, Any]) -> Any:
    value = given.get(name)
    if value is None:
        return option.default
    if not option.accepts(value):
        raise OptionError(f"Option {name!r} must be {option.expects}, not {value!r}.")
    return int(value) if option.whole else value


def _in_our_names(given: dict[str, Any], own: dict[str, Option]) -> dict[str, Any]:
    """The options with each alias replaced. A method's own option is never an alias."""
    aliases = [name for name in given if name in ALIASES and name not in own]
    options = {name: value for name, value in given.items() if name not in aliases}
    set_by: dict[str, str] = {}
    for alias in aliases:
        for name in ALIASES[alias] if given[alias] is not None else ():
            value, other = _value(alias, SHARED[name], given), set_by.get(name, name)
            if {alias, other} == _TWO_TESTS:
                value = min(value, options[name])
            elif options.get(name) is not None and _value(other, SHARED[name], given) != value:
                raise OptionError(
                    f"Options {other}={given[other]!r} and {alias}={given[alias]!r} conflict, "
                    f"since both set {name}. Give only one."
                )
            options[name], set_by[name] = value, alias
    if is_count(options.get("verbose")):  # other solvers have levels
        options["verbose"] = True
    return options


def read_options(method: str, given: dict[str, Any]) -> Options:
    """The checked options of a method, or an error that names what is wrong."""
    if method not in METHODS:
        raise OptionError(f"Unknown method {method!r}. {_suggestion(method, METHODS)}")
    own = METHODS[method].options
    given = _in_our_names(given, own)
    for name in given:
        if name == "check":
            raise OptionError(
                "Option 'check' is for the solve method of a cvxpy.Problem alone, since the "
                "reference solvers are reached through CVXPY and need its model."
            )
        if name not in SHARED and name not in own:
            owners = ", ".join(key for key, other in METHODS.items() if name in other.options)
            hint = f"It belongs to {owners}." if owners else _suggestion(name, [*SHARED, *own])
            raise OptionError(f"Unknown option {name!r} for {method}. {hint}")
    options = Options(
        **{name: _value(name, SHARED[name], given) for name in given if name in SHARED},
        own={name: _value(name, option, given) for name, option in own.items()},
    )
    if options.client is not None and not METHODS[method].parallel:
        parallel = ", ".join(name for name, other in METHODS.items() if other.parallel)
        raise OptionError(
            f"{method} updates its blocks in turn, so it cannot use a client. "
            f"The parallel methods are {parallel}."
        )
    return options
