"""Jacobi ADMM as a prediction, with a step toward it that always contracts."""

from cvxadmm.methods.simultaneous import Parallel, UpdateFactory, iteration
from cvxadmm.parallel.state import State
from cvxadmm.support.arrays import dot


class CorrectedJacobiADMM(Parallel):
    """Predict, then correct. If a block is linearised, ρ‖A_i d_i‖² below gains ‖d_i‖²_P."""

    name = "corrected-jacobi-admm"
    summary = "predict all blocks in parallel, then step toward the prediction"
    guarantee = "any convex problem, for step < 2"
    source = "Deng, Section 5.4; He, Hou and Yuan"
    overlap = None  # α varies from step to step

    def prepare(self) -> None:
        self.arrange(UpdateFactory(largest_exact=self.largest_exact))
        why = "the correction makes every step contract, for step < 2"
        self.describe("parallel prediction and correction", self.tau < 2, why)

    @iteration
    def step(self, now: State) -> State:
        """Predict x̃ by Jacobi's update. With d = x̃ − x and d_y = ρ·r(x̃), move by τα(d, d_y), where
        α = 1 − 2⟨d_y, Ad⟩/G  and  G = ρ(Σ‖A_i d_i‖² + ‖Ad‖²) + ‖d_y‖²/ρ.
        """
        R = self.R
        predicted = self.update(now, now.y + R * now.r)
        dy, Ad = R * predicted.r, predicted.r - now.r
        G = predicted.energy + dot(Ad, R * Ad) + dot(dy, dy / R)
        alpha = 1 - 2 * dot(dy, Ad) / G if G > 0 else 1.0
        return now.toward(predicted.ascended(dy), self.tau * alpha)
