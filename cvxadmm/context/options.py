"""The options that every method takes, and the checks on their values."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

DEFAULT_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Option:
    """An option's default, and what else it accepts: as a test, and in words."""

    default: Any
    accepts: Callable[[Any], bool]
    expects: str
    #: Is its value made an int, so that 1e5 can stand for a count?
    whole: bool = False


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def is_count(value: Any, least: int = 1) -> bool:
    return is_number(value) and least <= value < math.inf and value == int(value)


def positive(default: float | None = None) -> Option:
    return Option(default, lambda v: is_number(v) and 0 < v < math.inf, "a positive number")


def count(default: int | None = None, least: int = 1) -> Option:
    return Option(default, lambda v: is_count(v, least), f"a whole number, at least {least}", True)


def between(low: float, high: float, default: float | None = None) -> Option:
    expects = f"a number strictly between {low:g} and {high:g}"
    return Option(default, lambda v: is_number(v) and low < v < high, expects)


def share(default: float) -> Option:
    return Option(default, lambda v: is_number(v) and 0 < v <= 1, "a number above 0, at most 1")


def switch(default: bool | None = False) -> Option:
    def accepts(value: Any) -> bool:
        return isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)

    return Option(default, accepts, "True or False")


def choice(default: str | None, *words: str) -> Option:
    expects = "one of " + ", ".join(map(repr, words))
    return Option(default, lambda v: isinstance(v, str) and v in words, expects)


def _is_blocks(value: Any) -> bool:
    if isinstance(value, str):
        return value in ("auto", "variables", "terms")
    return is_count(value) or (isinstance(value, list | tuple) and len(value) > 0)


def is_by_terms(blocks: Any) -> bool:
    return isinstance(blocks, str) and blocks == "terms"


_TOLERANCE = Option(None, lambda v: is_number(v) and 0 <= v < 1, "a number from 0 up to 1")

SHARED = {
    "eps_abs": _TOLERANCE,
    "eps_rel": _TOLERANCE,
    "max_iter": count(),
    "time_limit": Option(None, lambda v: is_number(v) and v >= 0, "seconds, or 0 for no limit"),
    "verbose": switch(),
    "progress": switch(),
    "warm_start": switch(True),
    "polish": switch(None),
    "accelerate": switch(True),
    "rho": positive(),
    "step": positive(),
    "blocks": Option(
        None, _is_blocks, "'auto', 'variables', 'terms', a count, or a list of lists of variables"
    ),
    "textbook": switch(),
    "callback": Option(None, callable, "a function of one iterate"),
    "seed": count(0, least=0),
    "threads": count(),
    "client": Option(None, lambda v: hasattr(v, "submit"), "a Dask client"),
}


@dataclass(frozen=True)
class Options:
    """Checked options. None means that the method decides."""

    eps_abs: float | None = None
    eps_rel: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    progress: bool = False
    warm_start: bool = True
    polish: bool | None = None
    accelerate: bool = True
    rho: float | None = None
    step: float | None = None
    blocks: Any = None
    textbook: bool = False
    callback: Callable[[Any], Any] | None = None
    seed: int = 0
    threads: int | None = None
    client: Any = None
    #: The method's own options, with their defaults filled in.
    own: dict[str, Any] = field(default_factory=dict)

    @property
    def may_accelerate(self) -> bool:
        return bool(self.accelerate) and not self.textbook

    @property
    def tolerances(self) -> tuple[float, float]:
        """(eps_abs, eps_rel). One that is not given follows the other."""
        fallback = self.eps_abs or self.eps_rel or DEFAULT_TOLERANCE
        return (
            fallback if self.eps_abs is None else self.eps_abs,
            fallback if self.eps_rel is None else self.eps_rel,
        )
