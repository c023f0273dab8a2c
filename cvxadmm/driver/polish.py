"""When to try the Newton finish."""

from collections.abc import Iterator

from cvxadmm.driver.certify import Report
from cvxadmm.methods.base import Method
from cvxadmm.model import Point
from cvxadmm.plan.setup import Setup


class Polisher:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def is_due(self, method: Method, iteration: int, report: Report) -> bool:
        """Should the finish be tried from this iterate?"""
        return False

    def points(self, method: Method, start: Report) -> Iterator[Point]:
        """The finish's points, for the driver to judge."""
        return iter(())

    def is_done(self, latest: Report, best: Report | None) -> bool:
        """Is the best optimal point so far good enough to stop at?"""
        return best is not None

    def note(self, iteration: int) -> str:
        """What ran, for the plan."""
        return ""
