"""Choose the route of sgs-admm from structure and costs, and change it if a sweep does not pay."""

from functools import partial

from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.costs import factors_may_fill_in
from cvxadmm.linsolve.system import CALL
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.methods.sgs_admm import InPlace, SymmetricGaussSeidel
from cvxadmm.methods.stalling import StallTest
from cvxadmm.model import Point
from cvxadmm.routes.closed_form import ClosedForm, one_prox_curvature
from cvxadmm.routes.composite import Composite, as_composite
from cvxadmm.routes.in_place import SweepInPlace, can_sweep_in_place
from cvxadmm.routes.merged import FACTORISATIONS, SOLVES
from cvxadmm.routes.multipliers import DualNewton, has_few_rows
from cvxadmm.routes.paced import Successor
from cvxadmm.routes.proximal_gradient import LEAST_SAVING, ProximalGradient, steps_saved
from cvxadmm.routes.scaled_cones import merged_route
from cvxadmm.routes.two_proxes import TwoProxes, as_two_proxes
from cvxadmm.routes.with_copies import SweepWithCopies
from cvxadmm.routes.working_rows import WorkingRows, is_tall
from cvxadmm.routes.working_set import WorkingSet, entries_that_may_rest

# Finding the true cost of a factorisation is itself worth about a hundred sweeps.
SWEEPS_BEFORE_PRICING = 600
# A sweep is first judged here. Sooner would mistake its slow start for a stall.
FIRST_VERDICT = 50
# Within this many tolerances a sweep may only be waiting on one multiplier, so gets two strikes.
NEAR = 3000.0
# Within this many, a huge sweep that still gains is left to end: pricing would double its memory.
ENDING = 30.0
# A sweep that has grown this much is left, before the driver would call that divergence.
RUNAWAY = 1e4
# After a stall, it is worth this many times what the sweep has cost.
STALLED_PRICE = 10
# With less data than this, ADMM is over before another route could repay a failed attempt.
LEAST_DATA = 50_000
# A working set's first rounds of ADMM pay only with this many columns for each row.
WIDE = 5


class HandoverRule:
    """Hands a sweep over to a proved route, once and for good, if it stalls.

    It also hands over to the merged route once it has spent what the factorisations would cost.
    """

    def __init__(self, setup: Setup, graph: Graph) -> None:
        self.setup, self.graph, self.test = setup, graph, StallTest(FIRST_VERDICT)
        self.first_size: float | None = None

    @property
    def has_doubts(self) -> bool:
        return self.test.strikes > (1 if self.test.error <= NEAR else 0)

    def __call__(self, sweep: Algorithm, iteration: int, progress: Progress) -> Algorithm | None:
        test, size = self.test, self.setup.scaling.size_of(progress.point)
        self.first_size = self.first_size or max(size, 1.0)
        if grew := size > RUNAWAY * self.first_size:
            test.strikes = 2
        stalled = grew or (test.is_strike(iteration, progress.error) and self.has_doubts)
        is_ending = sweep.is_frugal and progress.error < ENDING
        if not stalled and (iteration < SWEEPS_BEFORE_PRICING or is_ending):
            return None
        candidate, spent = self.graph.system_candidate, iteration * ((sweep.work or 0) + 10 * CALL)
        price = FACTORISATIONS * candidate.factor_cost + SOLVES * candidate.solve_cost
        start = self.setup.start if grew else progress.point
        if not candidate.is_iterative and price < spent * (STALLED_PRICE if stalled else 1):
            successor: Algorithm = merged_route(self.setup, self.graph, candidate, start)
        elif test.strikes > 1 and not sweep.plan.guaranteed and isinstance(sweep, SweepInPlace):
            successor = SweepWithCopies(self.setup, self.graph, start, self)
        else:
            return None
        reason = "it had stalled" if test.strikes else "it had cost as much as factorising"
        successor.plan.events.append(Event(Happening.HANDOVER, iteration, sweep.plan.route, reason))
        return successor


def _by_admm(setup: Setup, start: Point | None) -> Algorithm:
    if (rows := as_two_proxes(setup)) is not None:
        return TwoProxes(setup, rows, start, partial(_on_the_graph, setup))
    return _on_the_graph(setup, start)


def _on_the_graph(setup: Setup, start: Point | None) -> Algorithm:
    graph = Graph(setup)
    setup.clock.tick()
    if (curvature := one_prox_curvature(graph)) is not None:
        return ClosedForm(setup, graph, curvature)
    if not factors_may_fill_in(graph.P, graph.K):
        return merged_route(setup, graph, graph.system_candidate, start)
    setup.clock.tick()
    if can_sweep_in_place(graph):
        return SweepInPlace(setup, graph, start, HandoverRule(setup, graph))
    return SweepWithCopies(setup, graph, start, HandoverRule(setup, graph))


def _by_gradients(setup: Setup, composite: Composite, start: Point | None) -> Algorithm:
    route = ProximalGradient(setup, composite, start, partial(_by_admm, setup))
    return _by_admm(setup, start) if route.failure else route


def _route(setup: Setup) -> Algorithm:
    """A route that avoids the large factorisation, if the structure allows one, and else ADMM."""
    model, options, start = setup.model, setup.options, setup.start
    whole: Successor = partial(_by_admm, setup)
    data, rows = model.A.cost + model.C.cost, model.b.size + model.d.size
    asks_for_admm = options.rho or options.step or not options.may_accelerate
    if asks_for_admm or data + model.P.cost < LEAST_DATA:
        return whole(start)
    # Factors left by the last solve show that the other routes did not pay, and now cost nothing.
    is_fresh = not setup.memory.factors
    composite = as_composite(model)
    if is_fresh and composite is not None and steps_saved(composite) >= LEAST_SAVING:
        whole = partial(_by_gradients, setup, composite)
    elif is_fresh and has_few_rows(setup):
        return DualNewton(setup, whole)
    elif is_fresh and is_tall(setup):
        return WorkingRows(setup, whole)
    else:
        composite = None
    may_rest = entries_that_may_rest(setup)
    is_warm = start is not None and start.u is not None
    is_wide = may_rest.sum() > (1 if composite or is_warm else WIDE) * rows
    if is_wide and (composite or model.A.pieces or model.C.pieces):
        route = WorkingSet(setup, may_rest, composite, whole)
        if not route.failure:
            return route
    return whole(start)


class SweepOrRoute(SymmetricGaussSeidel):
    """What `method="sgs-admm"` names: the sweep if the user gives blocks, else a route."""

    may_slice = True

    @classmethod
    def begin(cls, setup: Setup) -> Algorithm:
        if setup.options.textbook or setup.options.blocks not in (None, "auto"):
            return InPlace(setup)
        return _route(setup)
