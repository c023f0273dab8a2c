"""The one loop: options, stopping, acceleration, certificates and the log."""

from cvxadmm.driver.loop import iterate, not_begun, run, solve
from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result

__all__ = ["Iterate", "Result", "iterate", "not_begun", "read_options", "run", "solve"]
