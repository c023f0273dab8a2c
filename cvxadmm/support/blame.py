"""Warnings that point at the caller's own line, however many wrappers lie between."""

import inspect
import warnings

_OURS = ("cvxadmm", "cvxpy")


def warn_caller(message: str) -> None:
    """Warn from the nearest frame outside this package and CVXPY."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
