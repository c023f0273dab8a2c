"""ADMM in a fresh random order of the blocks."""

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import given_form
from cvxadmm.forms.linear_programs import LP_OPTIONS, lp_form, wants_lp_form
from cvxadmm.forms.partition import independent_runs
from cvxadmm.methods.sequential import Sequential


def expected_convergence(method: Sequential, blocks: int) -> tuple[bool, str]:
    """Whether the theorem on random orders covers a run, and why."""
    if blocks <= 1:
        return method.tau < 2, "one block is the method of multipliers, for step < 2"
    if method.form.model.terms:
        return False, "a random order is proved only for quadratic blocks"
    return method.tau == 1, "the expected iterate converges for quadratic blocks and step = 1"


class RandomlyPermuted(Sequential):
    """x_i = argmin L(x, y) over x_i,  for i = σ(1), …, σ(N), with a fresh random permutation σ
    y ← y + τρ(Ax − b)
    """

    name = "rp-admm"
    summary = "Update the blocks in a fresh random order, then the multiplier."
    guarantee = "In expectation, for quadratic blocks and step = 1."
    source = "Xu, Xu and Ye, Algorithm 2"
    options = LP_OPTIONS

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, lp_form(setup) if wants_lp_form(setup) else given_form(setup))
        self.random = np.random.default_rng(setup.options.seed)
        model = self.form.model
        slack_stays_last = setup.options.own["form"] == "dual" and bool(model.terms)
        self.shuffled = self.L.count - slack_stays_last
        self.last = self.L.order(range(self.shuffled, self.L.count))
        self.describe("random order", *expected_convergence(self, len(independent_runs(model))))

    def step(self) -> None:
        self.L.update(self.L.order(self.random.permutation(self.shuffled)))
        self.L.update(self.last)  # the dual linear program keeps its slack last
        self.L.ascend(self.tau)
