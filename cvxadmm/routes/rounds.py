"""What the working sets over columns and over rows share: rounds on a smaller problem."""

import math
from abc import abstractmethod

from cvxadmm.context.plan import Plan
from cvxadmm.context.setup import Setup
from cvxadmm.linsolve.system import product_cost
from cvxadmm.model import Point
from cvxadmm.routes.acceleration import accelerate
from cvxadmm.routes.merged import FACTORISATIONS, Merged
from cvxadmm.routes.paced import Paced, Successor
from cvxadmm.routes.proximal_gradient import ProximalGradient, factoring_cost
from cvxadmm.support.arrays import largest

# A round only cuts its first residual to this share, or to its square if the set is not full.
ROUGH = 0.03
# The merged route is looked at after this many steps, and the rest is priced after this many.
LOOK_EVERY, LONGEST_ROUND = 10, 150
# The rounds may cost as much as factorising the whole problem and this many passes over it.
PASSES = 200
# With the last solve's factors at hand, the whole problem would cost about this many.
RESOLVE_PASSES = 80
UNPROVED = "its rounds are cut short; it hands over if they do not pay"


def _residual(setup: Setup, point: Point) -> float:
    """The worst row's and the worst entry's residual, in units."""
    model, units = setup.model, setup.scaling
    assert point.u is not None
    slope = model.quadratic(point.x)[1] + model.A.rmatvec(point.y) + point.u
    miss = model.A.matvec(point.x) - model.b
    return max(largest(slope * units.entry / units.entry_worth), largest(miss / units.row))


class Rounds(Paced):
    """If `failure` is set from the start, the problem has no use for a working set."""

    stride = 500
    inner: ProximalGradient | Merged

    def __init__(self, setup: Setup, route: str, successor: Successor) -> None:
        super().__init__(setup, successor)
        model = setup.model
        self.pass_cost = sum(map(product_cost, (model.A, model.C, model.P))) + 10 * model.size
        self.budget, self.rounds = factoring_cost(model) + PASSES * self.pass_cost, 0
        if setup.memory.factors:
            self.budget = RESOLVE_PASSES * self.pass_cost
        self.plan = Plan("sgs-admm", route, [], False, UNPROVED, equilibrated=True)
        self.priced: Point | None = None
        #: The steps in this round, and the residual that ends it; negative until that is set.
        self.count, self.aim = 0, -1.0

    def step(self) -> None:
        """One step on the set. At the end of a round, price what was left out."""
        self.accelerator.advance(1)
        self.count, self.residual, self.priced = self.count + 1, math.inf, None
        reached = self._look()
        if reached <= max(self.goal, self.aim) or self.count % LONGEST_ROUND == 0:
            if self.end_round():
                self.residual, self.aim, self.has_gained = reached, 0.0, True
        self.budget -= self.inner.work or 0.0
        if self.budget < 0 and not self.is_due:
            self.failure = "it had cost as much as the whole problem"

    @abstractmethod
    def end_round(self) -> bool:
        """Is all that was left out still rightly so? If not, begin another round."""

    @abstractmethod
    def whole_point(self) -> Point:
        """The point on the set, as one of the whole model."""

    @abstractmethod
    def leave_gradients(self) -> None:
        """Go on without proximal gradient steps, which have failed."""

    def begin_round(self, inner: ProximalGradient | Merged, is_full: bool, left_out: str) -> None:
        self.inner, self.accelerator = inner, accelerate(inner)
        self.work, self.rho, self.rounds = inner.work, inner.rho, self.rounds + 1
        self.count, self.aim, self.share = 0, -1.0, ROUGH if is_full else ROUGH**2
        if isinstance(inner, Merged):
            self.budget -= FACTORISATIONS * inner.candidate.factor_cost
        self.plan.blocks, self.plan.acceleration = inner.plan.blocks, inner.acceleration
        self.plan.block_count = inner.plan.block_count
        self.plan.remarks = [f"round {self.rounds} by the {inner.plan.route} route, {left_out}"]

    def _look(self) -> float:
        """The residual on the set, if it is known at this step. The route on the set adapts."""
        inner = self.inner
        if isinstance(inner, ProximalGradient):
            inner.goal, reached = max(self.goal, self.aim), inner.residual
            if inner.failure:
                self.priced = self.whole_point()
                self.leave_gradients()
                self.count = 1
                return math.inf
        elif self.count % LOOK_EVERY:
            return math.inf
        else:
            reached, before = _residual(inner.setup, inner.point()), inner.penalty
            if inner.acceleration != "halpern" and inner.penalties.is_due(self.count):
                inner.restart()
            if inner.penalty is not before:
                self.accelerator = accelerate(inner)
        if self.aim < 0:
            self.aim = self.share * reached
        return reached

    def point(self) -> Point:
        return self.priced or self.whole_point()
