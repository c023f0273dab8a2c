"""ADMM for linear programs, with a shrinking logarithmic barrier in place of the bounds."""

from dataclasses import replace

import numpy as np

from cvxadmm.context.options import positive, share
from cvxadmm.context.setup import Setup
from cvxadmm.forms import groups
from cvxadmm.forms.linear_programs import LP_OPTIONS, lp_form
from cvxadmm.methods.base import GOLDEN_RATIO, Algorithm, Progress
from cvxadmm.methods.sequential import Alternating
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.smooth import barrier_prox
from cvxadmm.support.arrays import Array, Indices

# Below this μ the step no longer changes, so that it can be accelerated.
NEGLIGIBLE = 1e-18


class LogBarrier(Function):
    """−μ Σ log x, for a μ that the method changes."""

    def __init__(self, mu: float) -> None:
        self.mu = mu

    def prox(self, v: Array, step: Array | float) -> Array:
        """(v + √(v² + 4μ·step)) / 2."""
        return barrier_prox(v, np.maximum(self.mu * step, 1e-300) * np.ones(v.size))

    def value(self, x: Array) -> float:
        return -self.mu * float(np.log(x).sum())

    def groups(self, size: int) -> Indices:
        return np.arange(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        return self

    def __repr__(self) -> str:
        return "−μ·log x"


class BarrierADMM(Alternating):
    """Classic ADMM on the primal or dual form, with −μ Σ log s in place of s ≥ 0.

    x = argmin L(x, s, y),   s = (v + √(v² + 4μ/ρ))/2 at the v that minimises L without the barrier
    y ← y + τρ·residual,   μ ← γμ
    """

    name = "barrier-admm"
    summary = "Two-group ADMM on a linear program, with the prox of −μ log for the bounds."
    guarantee = "Linear programs, for mu_factor < 1 and step < 1.618."
    source = "Ji and Qin, §1.3 and §1.4"
    options = {
        "mu": positive(1.0),
        "mu_factor": share(0.9),
        **LP_OPTIONS,
    }

    def step(self) -> None:
        """Update x, then its copy s by the barrier's prox, then the multiplier and μ."""
        self.L.update(self.first)
        self.L.update(self.last)
        self.L.ascend(self.tau)
        self.L.update(self.ahead)  # if accelerated, the next step's first group
        self.barrier.mu *= self.factor

    def __init__(self, setup: Setup) -> None:
        options, self.unit = setup.options, 1.0
        form = groups.smooth_then_rest(lp_form(setup, self.name))
        if not options.textbook:
            form = groups.stiffened(form)
            self.unit = float(setup.scaling.entry_worth.min(initial=np.inf))
        self.barrier = LogBarrier(options.own["mu"] * self.unit)
        self.factor = float(options.own["mu_factor"])
        terms = [Term(self.barrier, term.index) for term in form.model.terms]
        super().__init__(setup, replace(form, model=replace(form.model, terms=terms)))
        why = "μ → 0 geometrically leaves two-group ADMM with summable errors, for step < 1.618"
        if self.factor == 1:
            why = "with a fixed μ the iterates tend to the central path, not to the optimum"
        route = f"{options.own['form'] or 'primal'} form with a barrier"
        self.describe(route, self.factor < 1 and self.tau < GOLDEN_RATIO, why)
        self.groups = range(self.L.count - 1), range(self.L.count)[-1:]
        self.alternate(*self.groups, accelerable=False)

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        waiting = self.setup.options.may_accelerate and self.tau == 1 and not self.acceleration
        if waiting and self.barrier.mu < NEGLIGIBLE * self.unit:
            self.alternate(*self.groups, accelerable=True)
            return self
        return super().adapt(iteration, progress)
