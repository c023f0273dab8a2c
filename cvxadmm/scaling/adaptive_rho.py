"""Move the penalty a finite number of times, which keeps every guarantee."""

import math

from cvxadmm.support.arrays import Array, dot

MOST_CHANGES = 40
# The share, in logarithms, of the way to the estimate that one change goes.
DAMPING = 0.7
LIMITS = (1e-6, 1e6)


class AdaptiveRho:
    """Move ρ toward ‖Δy‖/‖AΔx‖, the ratio of the distances that x and y have lately gone.

    That ρ makes the two equal in the norm in which ADMM contracts. The looks grow further apart.
    """

    def __init__(self, x: Array, y: Array) -> None:
        self.x, self.y, self.due, self.changes = x.copy(), y.copy(), 10, 0

    def propose(
        self, iteration: int, rho: float, x: Array, y: Array, on_x: Array, on_y: Array
    ) -> float | None:
        """A new ρ, or None to keep it. `on_x` and `on_y` weigh the squared distances at ρ = 1."""
        if iteration < self.due or self.changes >= MOST_CHANGES:
            return None
        primal, dual = rho * dot(on_x, (x - self.x) ** 2), dot(on_y, (y - self.y) ** 2) / rho
        self.x, self.y, self.due = x.copy(), y.copy(), int(1.3 * iteration) + 5
        if not 0 < (total := primal + dual) < math.inf:
            return None
        factor = ((dual + 1e-4 * total) / (primal + 1e-4 * total)) ** (0.5 * DAMPING)
        new = min(max(rho * factor, LIMITS[0]), LIMITS[1])
        if 1 / 1.5 < new / rho < 1.5:
            return None
        self.changes += 1
        return new
