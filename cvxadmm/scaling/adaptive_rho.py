"""Move the penalty a finite number of times, which keeps every guarantee."""

import math

from cvxadmm.support.arrays import Array, dot

# The theorems need ρ to settle. More changes follow the iterates for longer.
MOST_CHANGES = 40
# The share, in logarithms, of the way to the estimate that one change goes. More would oscillate.
DAMPING = 0.7
# Each distance counts as at least this share of their sum, which bounds one change.
LEAST_SHARE = 1e-4
# A smaller change is not worth new factorisations, nor the history that acceleration loses.
LEAST_CHANGE = 1.5
# Each look comes this many times later than the last: longer spans are less noisy, but lag.
SPACING = 1.3
# Beyond these, in equilibrated units, the updates' systems lose too many digits.
LIMITS = (1e-6, 1e6)


class RhoRule:
    """Move ρ toward ‖Δy‖/‖AΔx‖, the ratio of the distances that x and y have lately gone.

    That ρ makes the two equal in the norm in which ADMM contracts.
    """

    def __init__(self, stride: int) -> None:
        self.stride, self.due, self.changes = stride, 2 * stride, 0

    def is_due(self, iteration: int) -> bool:
        if iteration < self.due or self.changes >= MOST_CHANGES:
            return False
        self.due = int(SPACING * iteration) + self.stride
        return True

    def balanced(self, rho: float, primal: float, dual: float) -> float | None:
        """A new ρ, or None to keep it, from the squared distances in the norm that ρ gives."""
        if not 0 < (total := primal + dual) < math.inf:
            return None
        factor = ((dual + LEAST_SHARE * total) / (primal + LEAST_SHARE * total)) ** (0.5 * DAMPING)
        new = min(max(rho * factor, LIMITS[0]), LIMITS[1])
        if 1 / LEAST_CHANGE < new / rho < LEAST_CHANGE:
            return None
        self.changes += 1
        return new


class AdaptiveRho(RhoRule):
    """The rule for iterates that are vectors in this process."""

    def __init__(self, x: Array, y: Array) -> None:
        super().__init__(stride=5)
        self.x, self.y = x.copy(), y.copy()

    def propose(
        self, iteration: int, rho: float, x: Array, y: Array, on_x: Array, on_y: Array
    ) -> float | None:
        """A new ρ, or None to keep it. `on_x` and `on_y` weigh the squared distances at ρ = 1."""
        if not self.is_due(iteration):
            return None
        primal, dual = rho * dot(on_x, (x - self.x) ** 2), dot(on_y, (y - self.y) ** 2) / rho
        self.x, self.y = x.copy(), y.copy()
        return self.balanced(rho, primal, dual)
