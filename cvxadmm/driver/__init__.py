"""The one loop: options, the table of methods, stopping and the log."""

from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result
from cvxadmm.driver.solving import iterate, not_begun, run, solve

__all__ = ["Iterate", "Result", "iterate", "not_begun", "read_options", "run", "solve"]
