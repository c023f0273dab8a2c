"""The one loop: options, stopping, acceleration, certificates and the log."""

from cvxadmm.driver.loop import iterate, run, solve
from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result

__all__ = ["Iterate", "Result", "iterate", "read_options", "run", "solve"]
