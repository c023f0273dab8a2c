"""What is shared by routes that are tried first, and whose steps cost far less than a check."""

import math
from collections.abc import Callable

from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.model import Point

#: Begins the route that takes over, from a point or from nothing.
Successor = Callable[[Point | None], Algorithm]

# The first check is asked for at this share of the tolerance. Too early costs a second check.
FIRST_GOAL = 0.5
# After a failed check the residual must fall by the error times this.
CAUTION = 2.0
# A point that fails this many checks is held back by something that the residual does not see.
MOST_CHECKS = 6


class Paced(Algorithm):
    """It watches a residual of its own, only to say when the driver should judge its point.

    If it sets `failure`, its successor takes over at the check that follows.
    """

    stride = 100
    max_iter = 100_000
    rho = 1.0

    def __init__(self, setup: Setup, successor: Successor) -> None:
        super().__init__(setup)
        self.successor, self.checks = successor, 0
        tolerances = setup.options.tolerances
        self.residual, self.goal = math.inf, FIRST_GOAL * (min(tolerances) or max(tolerances))
        #: Why it gives up, and whether its point is still a better start than the first.
        self.failure, self.has_gained = "", False

    @property
    def is_due(self) -> bool:
        return self.residual <= self.goal or bool(self.failure)

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        if self.residual <= self.goal:
            self.checks += 1
            self.goal = self.residual / (CAUTION * min(max(progress.error, 1.0), 1e3))
            if self.checks >= MOST_CHECKS or not self.goal:
                self.failure, self.has_gained = "it had stalled", True
        if not self.failure:
            return None
        successor = self.successor(progress.point if self.has_gained else self.setup.start)
        left = Event(Happening.HANDOVER, iteration, self.plan.route, self.failure)
        successor.plan.events.append(left)
        return successor
