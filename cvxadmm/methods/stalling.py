"""Has an iteration stalled?"""

import math


class StallTest:
    """A strike is a doubling of the iterations that fails to halve the error."""

    def __init__(self, first_verdict: int) -> None:
        self.verdict_at = first_verdict
        #: Strikes in a row.
        self.strikes = 0
        #: The least error in the last quarter before the last verdict, and before the next.
        self.error = self._recent = math.inf

    def is_strike(self, iteration: int, error: float) -> bool:
        if 4 * iteration > 3 * self.verdict_at:
            self._recent = min(self._recent, error)
        if iteration < self.verdict_at:
            return False
        self.strikes = 0 if self._recent < 0.5 * self.error else self.strikes + 1
        self.error, self._recent, self.verdict_at = self._recent, math.inf, 2 * iteration
        return self.strikes > 0
