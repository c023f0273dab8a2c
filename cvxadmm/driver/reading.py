"""Check a method's name and options before any work is done."""

import difflib
from collections.abc import Iterable
from typing import Any

from cvxadmm.context.options import SHARED, Option, Options
from cvxadmm.driver.table import METHODS


def _suggestion(word: Any, known: Iterable[str]) -> str:
    known = sorted(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(known)}."


def _value(name: str, option: Option, given: dict[str, Any]) -> Any:
    value = given.get(name)
    if value is None:
        return option.default
    if not option.accepts(value):
        raise ValueError(f"Option {name!r} must be {option.expects}, not {value!r}.")
    return int(value) if option.whole else value


def read_options(method: str, given: dict[str, Any]) -> Options:
    """The checked options of a method, or a ValueError that names what is wrong."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. {_suggestion(method, METHODS)}")
    own = METHODS[method].options
    for name in given:
        if name == "check":
            raise ValueError(
                "Option 'check' is for the solve method of a cvxpy.Problem alone, since the "
                "reference solvers are reached through CVXPY and need its model."
            )
        if name not in SHARED and name not in own:
            owners = ", ".join(key for key, other in METHODS.items() if name in other.options)
            hint = f"It belongs to {owners}." if owners else _suggestion(name, [*SHARED, *own])
            raise ValueError(f"Unknown option {name!r} for {method}. {hint}")
    options = Options(
        **{name: _value(name, option, given) for name, option in SHARED.items()},
        own={name: _value(name, option, given) for name, option in own.items()},
    )
    if options.client is not None and not METHODS[method].parallel:
        parallel = ", ".join(name for name, other in METHODS.items() if other.parallel)
        raise ValueError(
            f"{method} updates its blocks in turn, so it cannot use a client. "
            f"The parallel methods are {parallel}."
        )
    return options
