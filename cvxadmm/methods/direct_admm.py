"""The direct extension of ADMM to N blocks."""

from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form
from cvxadmm.forms.linear_programs import LP_OPTIONS, lp_form, wants_lp_form
from cvxadmm.forms.partition import independent_runs, is_coupled
from cvxadmm.methods.base import GOLDEN_RATIO
from cvxadmm.methods.sequential import Alternating


class DirectADMM(Alternating):
    """x_i = argmin L(x, y) over x_i,  for i = 1, …, N
    y ← y + τρ(Ax − b)
    """

    name = "direct-admm"
    summary = "Update blocks 1, …, N, then the multiplier."
    guarantee = "At most two blocks, for step < 1.618. With more it may diverge."
    source = "Xu, Xu and Ye, Algorithm 1; Deng, Algorithm 4"
    options = LP_OPTIONS

    def step(self) -> None:
        """Sweep forward, then move the multiplier."""
        self.L.update(self.first)  # blocks 1, …, N−1
        self.L.update(self.last)  # block N
        self.L.ascend(self.tau)
        self.L.update(self.ahead)  # if accelerated, the next step's first group

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, lp_form(setup) if wants_lp_form(setup) else given_form(setup))
        model = self.form.model
        runs = independent_runs(model)
        if len(runs) > 2:
            proved, why = False, f"with {len(runs)} blocks that interact it may diverge"
        elif is_coupled(model, model.parts):
            proved, why = False, "the two-block theorem allows no quadratic that couples the blocks"
        elif len(runs) < 2:
            proved, why = self.tau < 2, "one block is the method of multipliers, for step < 2"
        else:
            proved, why = self.tau < GOLDEN_RATIO, "two blocks are classic ADMM, for step < 1.618"
        self.describe("forward sweep", proved, why)
        cut = runs[-1].start if runs else 0
        self.alternate(range(cut), range(cut, self.L.count), accelerable=proved)
