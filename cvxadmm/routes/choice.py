"""sgs-admm: choose the route from operation counts, and change it if a sweep does not pay."""

import math
from functools import partial

from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.costs import ITERATIVE, factors_may_fill_in
from cvxadmm.linsolve.system import CALL
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.model import Point
from cvxadmm.routes.closed_form import ClosedForm, is_one_prox
from cvxadmm.routes.in_place import SweepInPlace, can_sweep_in_place
from cvxadmm.routes.merged import Merged
from cvxadmm.routes.with_copies import SweepWithCopies
from cvxadmm.routes.working_set import WorkingSet, entries_to_hold

# Finding the true cost of a factorisation is itself worth about a hundred sweeps.
SWEEPS_BEFORE_PRICING = 600
FIRST_VERDICT = 50
FAR = 3000.0
RUNAWAY = 1e4


class HandoverRule:
    """Hands a sweep over to a proved route, once and for good, if it stalls.

    It also hands over to the merged route once it has spent what the factorisations would cost.
    """

    def __init__(self, setup: Setup, graph: Graph) -> None:
        self.setup, self.graph = setup, graph
        self.best = self.best_before = math.inf
        self.size: float | None = None
        self.verdict_at, self.strikes = FIRST_VERDICT, 0

    def _has_grown(self, progress: Progress) -> bool:
        """Is the sweep running away? It must be caught before the driver calls that divergence."""
        size = self.setup.scaling.size_of(progress.point)
        self.size = self.size or max(size, 1.0)
        return size > RUNAWAY * self.size

    def _has_stalled(self, iteration: int, progress: Progress) -> bool:
        """Has a doubling of the iterations failed to halve the error?"""
        if self._has_grown(progress):
            self.strikes = 2
            return True
        if 4 * iteration > 3 * self.verdict_at:
            self.best = min(self.best, progress.error)
        if iteration < self.verdict_at:
            return False
        self.strikes = 0 if self.best < 0.5 * self.best_before else self.strikes + 1
        self.best_before, self.best, self.verdict_at = self.best, math.inf, 2 * iteration
        # A sweep that has found most of its digits may only be waiting on one multiplier.
        return self.strikes >= (1 if self.best_before > FAR else 2)

    def __call__(self, sweep: Algorithm, iteration: int, progress: Progress) -> Algorithm | None:
        stalled = self._has_stalled(iteration, progress)
        if not stalled and iteration < SWEEPS_BEFORE_PRICING:
            return None
        candidate, spent = self.graph.system_candidate, iteration * ((sweep.work or 0) + 10 * CALL)
        price = 3 * candidate.factor_cost + 100 * candidate.solve_cost
        start = self.setup.start if self._has_grown(progress) else progress.point
        if candidate.name != ITERATIVE and price < spent * (10 if stalled else 1):
            successor: Algorithm = Merged(self.setup, self.graph, candidate, start)
        elif self.strikes >= 2 and not sweep.plan.guaranteed and isinstance(sweep, SweepInPlace):
            successor = SweepWithCopies(self.setup, self.graph, start, self)
        else:
            return None
        reason = "it had stalled" if self.strikes else "it had cost as much as factorising"
        successor.plan.events.append(Event(Happening.HANDOVER, iteration, sweep.plan.route, reason))
        return successor


def _route(setup: Setup, start: Point | None) -> Algorithm:
    graph = Graph(setup)
    setup.clock.tick()
    if is_one_prox(graph):
        return ClosedForm(setup, graph)
    if not factors_may_fill_in(graph.P, graph.K):
        return Merged(setup, graph, graph.system_candidate, start)
    setup.clock.tick()
    if can_sweep_in_place(graph):
        return SweepInPlace(setup, graph, start, HandoverRule(setup, graph))
    return SweepWithCopies(setup, graph, start, HandoverRule(setup, graph))


class SymmetricGaussSeidel(Algorithm):
    name = "sgs-admm"
    summary = "Update blocks 1, …, N, then N−1, …, 1, then the multiplier."
    guarantee = "Quadratic blocks, for step < 2. Any convex problem, with copies, for step < 1.618."
    source = "Xu, Xu and Ye, Algorithm 4; Li, Sun and Toh"

    @classmethod
    def begin(cls, setup: Setup) -> Algorithm:
        options = setup.options
        if options.textbook or options.blocks not in (None, "auto"):
            from cvxadmm.methods import sgs_admm

            return sgs_admm.begin(setup)
        start = setup.start
        resolving = start is not None and start.u is not None
        if start and resolving and (held := entries_to_hold(setup, start)) is not None:
            return WorkingSet(setup, start, held, partial(_route, setup))
        return _route(setup, start)
