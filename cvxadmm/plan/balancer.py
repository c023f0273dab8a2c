"""Move the penalty a finite number of times, which keeps every guarantee."""

import math

MOST_CHANGES = 40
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
