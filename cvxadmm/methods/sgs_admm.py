"""The symmetric Gauss-Seidel sweep over exactly the blocks that the user gave."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form, given_form
from cvxadmm.forms.groups import sweep_and_copies
from cvxadmm.forms.partition import independent_runs
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.methods.sequential import GOLDEN, Alternating
from cvxadmm.support.arrays import Array, Indices

# The default step of a proved sweep that is not accelerated.
LONG_STEP = 1.6
FIRST_VERDICT, GROWTH = 100, 1e3


def there_and_back(count: int) -> list[int]:
    """1, …, N, N−1, …, 1, counted from 0."""
    return [*range(count), *range(count - 2, -1, -1)]


class Symmetric(Alternating):
    """A sweep there and back minimises over all its blocks at once, with the term ½‖x − xᵏ‖²_T.

    With their Hessian as D + U + Uᵀ, T = UᵀD⁻¹U.
    """

    name = "sgs-admm"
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


class InPlace(Symmetric):
    """Update 1, …, N, then N−1, …, 1; y += τρr. It is Algorithm 4 of Xu, Xu and Ye, with ω = τρ."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, given_form(setup))
        model, count = self.form.model, self.L.count
        from_the_end = independent_runs(replace(model, parts=model.parts[::-1]))
        turning = count - len(from_the_end[0]) if count else 0
        self.covered = not model.has_term[self.L.owner < turning].any()
        why = "a sweep that is quadratic up to its turning point converges for step < 2"
        if not self.covered:
            why = "a sweep in place is proved only if it is quadratic up to its turning point"
        self.describe("sweep in place", self.covered and self.tau < 2, why)
        self.alternate([], there_and_back(count), self.speed_up(count))
        self.verdict_at, self.lowest = FIRST_VERDICT, math.inf
        self.recent = self.earlier = math.inf

    def _has_stalled(self, iteration: int, error: float) -> bool:
        """Has a doubling of the iterations failed to halve the error?"""
        if 4 * iteration > 3 * self.verdict_at:
            self.recent = min(self.recent, error)
        if iteration < self.verdict_at:
            return False
        stalled = not self.recent < 0.5 * self.earlier
        self.earlier, self.recent, self.verdict_at = self.recent, math.inf, 2 * iteration
        return stalled

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        if not self.covered:
            size = float(np.linalg.norm(np.sqrt(self.form.row_penalty) * self.L.residual))
            self.lowest = min(self.lowest, size) if iteration > self.stride else size
            grew = size > GROWTH * self.lowest and progress.primal_error > GROWTH
            if grew or self._has_stalled(iteration, progress.error):
                form = self.form if grew else replace(self.form, start=progress.point)
                successor = WithCopies(self.setup, form)
                reason = "its residual had grown" if grew else "it had stalled"
                left = Event(Happening.HANDOVER, iteration, self.plan.route, reason)
                successor.plan.events.append(left)
                return successor
        return super().adapt(iteration, progress)


class WithCopies(Symmetric):
    """The sweep covers the blocks' quadratic parts, and the terms act on copies and slacks."""

    def __init__(self, setup: Setup, form: Form) -> None:
        form, swept = sweep_and_copies(setup, form)
        super().__init__(setup, form)
        why = "the sweep and the copies are a two-group proximal ADMM, for step < 1.618"
        self.describe("sweep with copies", self.tau < GOLDEN, why)
        self.alternate(there_and_back(swept), range(swept, self.L.count), self.speed_up(swept))


def begin(setup: Setup) -> Algorithm:
    """Start in place. Unless the run is a textbook one, an unproved sweep may later take copies."""
    return InPlace(setup)
