"""Move the penalty a finite number of times, which keeps every guarantee."""

import math

from cvxadmm.arrays import Array, dot

MOST_CHANGES = 40
# The share, in logarithms, of the way to the estimate that one change goes.
DAMPING = 0.7
LIMITS = (1e-6, 1e6)


class Balancer:
    """Raise ρ while the primal residual lags the dual one, and lower it while it leads.

    The lag is averaged over windows that grow with the run, so that ρ ignores oscillations.
    """

    def __init__(self, first: int = 20) -> None:
        self.due, self.window, self.changes = first, first, 0
        self.lags: list[float] = []

    def propose(self, iteration: int, rho: float, primal: float, dual: float) -> float | None:
        """A new ρ, or None to keep it. The errors are multiples of their tolerances."""
        if self.changes >= MOST_CHANGES or not math.isfinite(primal + dual):
            return None
        least = 1e-4 * max(primal, dual) + 1e-300
        self.lags.append(math.log(max(primal, least) / max(dual, least)))
        if iteration < self.due:
            return None
        recent, self.lags = self.lags[len(self.lags) // 2 :], []
        self.due = iteration + max(self.window, iteration // 4)
        factor = min(max(math.exp(0.5 * sum(recent) / len(recent)), 0.1), 10.0)
        new = min(max(rho * factor, LIMITS[0]), LIMITS[1])
        if 0.5 < factor < 2 or new == rho:
            return None
        self.changes += 1
        return new


class Pacer:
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
