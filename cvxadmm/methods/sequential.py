"""What the methods that update their blocks in turn have in common."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.forms.form import Form
from cvxadmm.methods.base import Algorithm, Effort, Progress
from cvxadmm.model import Model, Point
from cvxadmm.scaling.adaptive_rho import AdaptiveRho
from cvxadmm.support.arrays import Array
from cvxadmm.updates.lagrangian import Lagrangian, Order
from cvxadmm.updates.minimisers import EXACT

# Outside textbook runs, an inner iteration stops at this share of its first residual.
ACCURATE = 1e-5


def _is_polyhedral(model: Model) -> bool:
    """Is it a linear program, perhaps written with piecewise linear terms?"""
    return model.P.is_zero and model.C.is_zero and all(t.function.polyhedral for t in model.terms)


class Sequential(Algorithm):
    """A method whose iterate (x, y) lives in an augmented Lagrangian, `L`."""

    def __init__(
        self,
        setup: Setup,
        form: Form,
        proximal: Mapping[int, Mapping[str, Any]] | None = None,
        relaxation: float = 1.0,
    ) -> None:
        super().__init__(setup)
        options, model = setup.options, form.model
        self.form, self.rho, self.tau = form, float(options.rho or 1), float(options.step or 1)
        self.L = Lagrangian(
            form,
            self.rho,
            proximal,
            accuracy=EXACT if options.textbook else ACCURATE,
            relaxation=relaxation,
            tick=setup.clock.tick,
        )
        self.work = 4.0 * (model.A.cost + model.C.cost + model.P.cost) + 10 * model.size
        self.recalled = self.L.owner > 0
        self.adaptive_rho = AdaptiveRho(self.L.x, self.L.y)

    def describe(self, route: str, guaranteed: bool, why: str) -> None:
        blocks, remarks = self.L.descriptions(), list(self.form.remarks)
        equilibrated = not self.setup.options.textbook
        self.plan = Plan(self.name, route, blocks, guaranteed, why, remarks, equilibrated)

    def point(self) -> Point:
        return self.L.point()

    def effort(self, steps: int) -> Effort:
        done = Effort(self.L.inner_iterations, self.L.block_updates)
        self.L.inner_iterations = self.L.block_updates = 0
        return done

    def set_rho(self, rho: float) -> None:
        self.rho = rho
        self.L.set_rho(rho)
        self.plan.penalty_adapted = True

    @cached_property
    def reach(self) -> Array:
        """Weights with Σ reach·Δx² ≈ Σ ‖A_i Δx_i‖², over the blocks that the next step recalls."""
        squares = self.form.model.A.squared_rmatvec(self.form.row_penalty)
        return squares * self.recalled if self.recalled.any() else squares

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        L, rows = self.L, self.form.row_penalty
        rho = self.adaptive_rho.propose(iteration, self.rho, L.x, L.y, self.reach, 1 / rows)
        if rho is None:
            return None
        self.set_rho(rho)
        return self

    @property
    def state(self) -> Array:
        return np.concatenate([self.L.x, self.L.y])

    @state.setter
    def state(self, vector: Array) -> None:
        self.L.x[:], self.L.y[:] = vector[: self.L.x.size], vector[self.L.x.size :]
        self.L.refresh()


class Alternating(Sequential):
    """A method that updates a first group of blocks, then a last, then the multiplier.

    Cutting the same cycle after the first group instead makes it, for τ = 1, a proximal point
    iteration. That is the map which acceleration needs.
    """

    def alternate(self, first: Sequence[int], last: Sequence[int], accelerable: bool) -> None:
        """Set the sweeps. An accelerated step has no `first`, having done it `ahead`."""
        L = self.L
        self.in_first = np.isin(L.owner, first)
        self.recalled = ~self.in_first
        self.first, self.last, self.ahead = L.order(first), L.order(last), Order()
        if accelerable and self.tau == 1 and self.setup.options.may_accelerate:
            self.first, self.ahead = self.ahead, self.first
            L.update(self.ahead)
            self.acceleration = "halpern" if _is_polyhedral(self.setup.model) else "anderson"

    def metric(self, change: Array) -> Array:
        """‖Δy + R·A_first·Δx‖² in R⁻¹, plus ‖Δx‖² in the proximal terms."""
        L, A = self.L, self.form.model.A
        dx, dy = change[: L.x.size], change[L.x.size :]
        seen = dy + L.penalty * A.matvec(dx * self.in_first)
        on_x = A.rmatvec(seen) * self.in_first + L.proximal_product(dx)
        return np.concatenate([on_x, seen / L.penalty])
