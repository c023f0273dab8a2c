"""ADMM with a symmetric Gauss-Seidel sweep, over exactly the blocks that the user gave.

    x_i = argmin L(x, y) over x_i,  for i = 1, …, N, then N−1, …, 1
    y ← y + τρ(Ax − b)

With the blocks' Hessian as D + U + Uᵀ, the sweep minimises over all of them at once, with the
proximal term ½‖x − xᵏ‖²_T for T = UᵀD⁻¹U. When the user leaves the blocks to us, `routes/` runs.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, given_form
from cvxadmm.forms.groups import sweep_and_copies
from cvxadmm.forms.partition import independent_runs
from cvxadmm.methods.base import GOLDEN_RATIO, Algorithm, Progress
from cvxadmm.methods.sequential import Alternating
from cvxadmm.methods.stalling import StallTest
from cvxadmm.support.arrays import Array, Indices

# The default step of a proved sweep that is not accelerated: longer is faster, up to 1.618.
LONG_STEP = 1.6
# An unproved sweep gets this many iterations, and this much growth, before it takes copies.
FIRST_VERDICT, GROWTH = 100, 1e3


class SymmetricGaussSeidel(Alternating):
    name = "sgs-admm"
    summary = "Update blocks 1, …, N, then N−1, …, 1, then the multiplier."
    guarantee = "Quadratic blocks, for step < 2. Any convex problem, with copies, for step < 1.618."
    source = "Xu, Xu and Ye, Algorithm 4; Li, Sun and Toh"
    has_finish = True
    swept: Indices

    def speed_up(self, swept: int) -> bool:
        """Can the sweep over the first blocks be accelerated? If not, lengthen the default step."""
        options = self.setup.options
        self.swept = np.flatnonzero(self.L.owner < swept) if swept > 1 else np.zeros(0, np.intp)
        if options.textbook or not self.plan.guaranteed:
            return False
        small = self.L.can_write_out(self.swept)  # acceleration measures with T
        if not small and options.step is None:
            self.tau = LONG_STEP
        return small

    @cached_property
    def T(self) -> Array:
        return self.L.sweep_term(self.swept)

    def set_rho(self, rho: float) -> None:
        super().set_rho(rho)
        self.__dict__.pop("T", None)

    def metric(self, change: Array) -> Array:
        weighted = super().metric(change)
        if self.swept.size:
            weighted[self.swept] += self.T @ change[self.swept]
        return weighted


class InPlace(SymmetricGaussSeidel):
    """Algorithm 4 of Xu, Xu and Ye, with ω = τρ."""

    def step(self) -> None:
        """Sweep forward, sweep back, then move the multiplier."""
        self.L.update(self.forward)
        self.L.update(self.backward)
        self.L.ascend(self.tau)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, given_form(setup))
        model, count = self.form.model, self.L.count
        self.forward = self.L.order(range(count))
        self.backward = self.L.order(range(count - 2, -1, -1))
        from_the_end = independent_runs(replace(model, parts=model.parts[::-1]))
        turning = count - len(from_the_end[0]) if count else 0
        self.covered = not model.has_term[self.L.owner < turning].any()
        why = "a sweep that is quadratic up to its turning point converges for step < 2"
        if not self.covered:
            why = "a sweep in place is proved only if it is quadratic up to its turning point"
        self.describe("sweep in place", self.covered and self.tau < 2, why)
        self.alternate([], range(count), self.speed_up(count))
        self.stall_test, self.lowest = StallTest(FIRST_VERDICT), math.inf

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        """A sweep that no theorem covers takes copies, once and for good, if it goes wrong."""
        if not self.covered:
            size = float(np.linalg.norm(np.sqrt(self.form.row_penalty) * self.L.residual))
            self.lowest = min(self.lowest, size) if iteration > self.stride else size
            grew = size > GROWTH * self.lowest and progress.primal_error > GROWTH
            if grew or self.stall_test.is_strike(iteration, progress.error):
                form = self.form if grew else replace(self.form, start=progress.point)
                successor = WithCopies(self.setup, form)
                reason = "its residual had grown" if grew else "it had stalled"
                left = Event(Happening.HANDOVER, iteration, self.plan.route, reason)
                successor.plan.events.append(left)
                return successor
        return super().adapt(iteration, progress)


class WithCopies(SymmetricGaussSeidel):
    """The sweep covers the blocks' quadratic parts, and the terms act on copies and slacks."""

    def step(self) -> None:
        self.L.update(self.first)  # there and back
        self.L.update(self.last)  # the copies
        self.L.ascend(self.tau)
        self.L.update(self.ahead)

    def __init__(self, setup: Setup, form: Form) -> None:
        form, swept = sweep_and_copies(setup, form)
        super().__init__(setup, form)
        why = "the sweep and the copies are a two-group proximal ADMM, for step < 1.618"
        self.describe("sweep with copies", self.tau < GOLDEN_RATIO, why)
        there_and_back = [*range(swept), *range(swept - 2, -1, -1)]
        self.alternate(there_and_back, range(swept, self.L.count), self.speed_up(swept))
