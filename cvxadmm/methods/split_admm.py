"""Variable splitting: two-block ADMM on A_i x_i − z_i = b/N, with Σ z_i = 0."""

import numpy as np

from cvxadmm.methods.base import GOLDEN_RATIO
from cvxadmm.methods.simultaneous import PROXIMAL_OPTIONS, Parallel, UpdateFactory, iteration
from cvxadmm.parallel.state import State


class SplitADMM(Parallel):
    """All z_i, then all x_i at once, then each block's own multiplier y_i.

    The z-step leaves every block the same linear term, so only the mean y of the y_i is kept.
    Outside textbook runs, a row is split only among the blocks that touch it.
    """

    name = "split-admm"
    summary = "share the residual among the blocks, update all in parallel, then the multiplier"
    guarantee = "any convex problem, for step < 1.618"
    source = "Deng, Algorithm 3"
    options = PROXIMAL_OPTIONS

    def prepare(self) -> None:
        shares = np.maximum(self.sharded.row_counts(), 1.0) if self.scaled else max(self.count, 1)
        self.row_penalty /= shares
        margin = (self.tau - 1) / (2 - self.tau) if GOLDEN_RATIO <= self.tau < 2 else 0.0
        self.arrange(UpdateFactory(self.proximal, self.weight, margin, self.largest_exact), shares)
        self.describe("variable splitting", *self.two_block_verdict(margin))

    @iteration
    def step(self, now: State) -> State:
        """x_i⁺ = argmin f_i(x) + ⟨y + ρr/N, A_i x⟩ + (ρ/2)‖A_i(x − x_i)‖²;  y⁺ = y + τρr⁺/N."""
        new = self.update(now, now.y + self.R * now.r)  # R is ρ/N
        return new.ascended(self.tau * self.R * new.r)
