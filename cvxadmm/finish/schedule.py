"""When to try the Newton finish. Only operation counts decide, so that runs repeat."""

import math
from collections.abc import Iterator

from numpy.linalg import norm

from cvxadmm.context.options import DEFAULT_TOLERANCE
from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.finish import Lifting, PiecewiseFinish, Ray, can_lift
from cvxadmm.finish.conic import ConeFinish, forming_cost, has_cone_form, least_step_cost
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.system import CALL, product_cost
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.model import Point
from cvxadmm.prox.piecewise import Piecewise

# Steps in a typical finish from far away, and from a point that has converged.
FAR_STEPS, NEAR_STEPS = 20, 4
# ADMM gets this share of the finish's cost if it has slowed, and 1.5 times that cost if not.
SHARE = 0.2
# Up to this cost, a finish goes on to SHARP even if the tolerance is looser.
CHEAP_FINISH, SHARP = 2e8, 2e-8
# Up to this cost, a finish is too quick to be worth waiting for.
TRIFLE = 1e7
# Pricing a factorisation means ordering it. That is small beside this many passes over the data.
PRICING = 10_000.0
# Beyond this relative error, semismooth Newton crawls on a problem with no curvature.
NEAR = 3e-3
FIRST_ITERATIONS, MOST_ATTEMPTS = 20, 3
# With cones, ADMM gets these shares of the finish's cost if it has slowed: of one that costs at
# most BRIEF_FINISH, where a wrong guess loses little, and of a longer one.
BRIEF_SHARE, CONE_SHARE, BRIEF_FINISH = 0.05, 0.4, 2e9
# With cones, ADMM's rate before this iteration says too little to risk a long finish on, and a run
# that has passed by then is not sharpened.
EASY_ITERATIONS = 200
# On a curved face x is off by the root of the gap. With so few entries, whose digits people read
# one by one, the steps go on to this error.
TINY, SHARPER = 100, 1e-10
IMPOSSIBLE = Event(Happening.NO_FINISH, detail="a function of the problem has no known cone form")
TOO_LARGE = Event(Happening.NO_FINISH, detail="its factors would be too large for the memory")


class FinishSchedule:
    """Weighs the work that a run has done, and seems to have left, against the finish's cost."""

    def __init__(self, setup: Setup, by_default: bool, iteration: int = 0) -> None:
        self.setup, self.by_default, options = setup, by_default, setup.options
        self.forced = bool(options.polish)
        wanted = self.forced or (by_default and options.polish is None and not options.textbook)
        others = [t.function for t in setup.model.terms if not isinstance(t.function, Piecewise)]
        self.has_cones = not all(map(can_lift, others))
        possible = not self.has_cones or all(map(has_cone_form, others))
        self.wanted = wanted and possible and setup.model.size > 0
        self.must_lift = bool(others) and not self.has_cones
        self.cones: ConeFinish | None = None
        #: With cones, ADMM at a good rate can gain digits that the finish cannot.
        self.may_go_further = False
        self.lifting: Lifting | None = None
        self.tolerance = max(min(options.tolerances) or max(options.tolerances), 1e-15)
        self.graph: Graph | None = None
        self.finish: PiecewiseFinish | ConeFinish | None = None
        self.spent, self.counted = 0.0, iteration
        self.attempts, self.retry_at, self.tried_converged = 0, 0.0, False
        #: (operations spent, least error so far), a few times for each doubling of the former.
        self.errors: list[tuple[float, float]] = []
        #: The cones' rays are weighed against this iterate. Later ones may have run off themselves.
        self.first_point: Point | None = None

    def again(self, setup: Setup) -> "FinishSchedule":
        """A fresh start at a tighter tolerance, with the work so far to its credit."""
        other = FinishSchedule(setup, self.by_default, self.counted)
        other.spent, other.graph, other.lifting = self.spent, self.graph, self.lifting
        return other

    def _graph(self, method: Algorithm) -> Graph:
        if self.graph is None and self.must_lift:
            self.lifting = Lifting(self.setup)
            self.graph = Graph(self.lifting.setup)
        self.graph = self.graph or method.graph or Graph(self.setup)
        return self.graph

    def _pass_cost(self) -> float:
        """Of one product with each matrix, which no iteration or step can do without."""
        model = self.setup.model
        return sum(map(product_cost, (model.A, model.C, model.P))) + model.size + model.b.size

    def _step_cost(self, method: Algorithm) -> float:
        """Of one Newton step; infinite if there is none, or it is too early to find out."""
        known = self.graph or method.graph
        priced = known is not None and "system_candidate" in vars(known)
        if not priced or (self.must_lift and self.graph is None):
            passes = PRICING / 10 if priced or self.forced else PRICING
            if self.spent < passes * (self._pass_cost() - 10 * CALL):
                return math.inf
        graph = self._graph(method)
        system = graph.system_candidate
        if not system.fits or (not system.is_exact and not self.forced):
            return math.inf
        vectors = 60 * (graph.n + graph.m) + 80 * CALL
        return system.factor_cost + 4 * system.solve_cost + 8 * self._pass_cost() + vectors

    def _remaining(self, error: float) -> float:
        """The operations ADMM still needs, at its rate over the latter half of the run.

        With cones the first check already counts, and credits that half with every digit so far.
        """
        # While no digit is right, a falling error is no sign of progress.
        least = min(error, self.errors[-1][1] if self.errors else 1 / self.tolerance)
        self.errors.append((self.spent, least))
        start = (self.spent / 2, 1 / self.tolerance if self.has_cones else 0.0)
        then, before = next((e for e in self.errors[::-1] if e[0] <= self.spent / 2), start)
        if not before:
            return 0.0
        gained = math.log(before / least) if least < before < math.inf else 0.0
        return (self.spent - then) * math.log(max(least, 1.0)) / gained if gained else math.inf

    def is_due(self, method: Algorithm, iteration: int, report: Progress) -> bool:
        """Should the finish be tried from this iterate?"""
        options = self.setup.options
        if self.forced and not self.wanted and IMPOSSIBLE not in method.plan.events:
            method.plan.events.append(IMPOSSIBLE)
        if not self.wanted:
            return False
        work = (method.work or 4 * self._pass_cost()) + 3 * CALL
        if self.has_cones:
            work += 30 * (CALL + self.setup.model.size)  # acceleration, which a finish is spared
        self.spent += (iteration - self.counted) * work + 4 * self._pass_cost() + 80 * CALL
        self.counted = iteration
        if self.has_cones:
            return self._is_due_with_cones(method, iteration, report)
        if report.optimal:
            return self._is_due_at_the_end(method, report)
        if self.tried_converged:
            return False
        if self.forced and iteration >= (options.max_iter or method.max_iter):
            return self._graph(method).system_candidate.fits
        if self.spent < self.retry_at or self.attempts >= MOST_ATTEMPTS:
            return False
        cost = FAR_STEPS * self._step_cost(method)
        if cost <= TRIFLE and iteration >= FIRST_ITERATIONS:
            return True
        if self.spent < SHARE * cost / 2 or (self.errors and self.spent < 1.2 * self.errors[-1][0]):
            return False
        slowed = self._remaining(report.error) > cost
        return self.spent >= (SHARE if slowed else 1.5) * cost

    def _is_due_at_the_end(self, method: Algorithm, report: Progress) -> bool:
        if self.tried_converged:
            return False
        self.tried_converged = True
        if self.forced:
            return self._graph(method).system_candidate.fits
        if report.error * self.tolerance <= SHARP:
            return False
        if self._hides_in_cancellation(report):
            return FAR_STEPS * self._step_cost(method) <= max(self.spent, CHEAP_FINISH)
        steps = FAR_STEPS if self.must_lift else NEAR_STEPS
        return steps * self._step_cost(method) <= max(0.1 * self.spent, 0.3 * TRIFLE)

    def _cone_cost(self, method: Algorithm, budget: float) -> float:
        """Of the whole finish with cones; infinite if there is none, or pricing is over budget."""
        if self.cones is None:
            if not forming_cost(self.setup) < budget:
                return math.inf
            self.cones = ConeFinish(self.setup, self._graph(method))
        return FAR_STEPS * self.cones.step_cost

    def _is_due_with_cones(self, method: Algorithm, iteration: int, report: Progress) -> bool:
        self.first_point = self.first_point or report.point
        if self.attempts or self.tried_converged:
            return False
        self.tried_converged = report.optimal
        last = report.optimal or iteration >= (self.setup.options.max_iter or method.max_iter)
        if self.forced and last:
            fits = self._cone_cost(method, math.inf) < math.inf
            method.plan.events += [] if fits else [TOO_LARGE]
            return fits
        least = FAR_STEPS * least_step_cost(self.setup)
        if report.optimal:
            rough = iteration >= EASY_ITERATIONS and report.error * self.tolerance > SHARP
            budget = min(CHEAP_FINISH, 0.5 * self.spent)
            return rough and least <= budget and self._cone_cost(method, budget) <= budget
        if self.errors and self.spent < 1.2 * self.errors[-1][0]:
            return False
        remaining = self._remaining(report.error)
        self.may_go_further = remaining < 30 * self.spent
        if not self._has_earned(least, remaining, iteration):
            return False
        budget = max(self.spent / 3, min(3 * self.spent, BRIEF_SHARE * BRIEF_FINISH))
        cost = self._cone_cost(method, min(budget, remaining / 2))
        return self._has_earned(cost, remaining, iteration)

    def _has_earned(self, cost: float, remaining: float, iteration: int) -> bool:
        """Has ADMM had its share of this cost of a finish with cones?"""
        if cost <= BRIEF_FINISH:
            share = BRIEF_SHARE if 2 * remaining > cost else 0.7
        elif remaining > 2 * cost:
            share = CONE_SHARE if iteration >= EASY_ITERATIONS else 2.0
        else:
            share = 3.0
        return self.spent >= share * cost

    def _points_with_cones(self, start: Progress) -> Iterator[Point | Ray]:
        assert self.cones is not None
        self.finish, self.attempts = self.cones, 1
        sharpen = self.forced or FAR_STEPS * self.cones.step_cost <= CHEAP_FINISH
        self.aim = min(self.tolerance, SHARP) if sharpen else self.tolerance
        if self.setup.model.size <= TINY:
            self.aim = min(self.aim, SHARPER)
        yield from self.cones.candidates(
            self.first_point or start.point, self.aim, max(self.tolerance, 1e-6)
        )

    def _hides_in_cancellation(self, report: Progress) -> bool:
        """Do the rows pass only beside terms that cancel, and not beside their right-hand sides?

        Then the true multipliers may be far larger than ADMM's yet are, and the gap too.
        """
        b, units = self.setup.model.b, self.setup.scaling.row
        return bool(norm(report.violation / units) > 30 * self.tolerance * norm(b / units) > 0)

    def points(self, method: Algorithm, start: Progress) -> Iterator[Point | Ray]:
        """The finish's points and rays, for the driver to judge."""
        if self.has_cones:
            yield from self._points_with_cones(start)
            return
        self.finish, graph = None, self._graph(method)
        cost = FAR_STEPS * self._step_cost(method)
        sharpen = self.forced or start.optimal or cost <= CHEAP_FINISH
        self.aim = min(self.tolerance, SHARP) if sharpen else self.tolerance
        self.finish = finish = PiecewiseFinish((self.lifting or self).setup, graph, self.aim)
        if start.optimal and cost > TRIFLE:
            if not (self.forced or self.must_lift or self._hides_in_cancellation(start)):
                finish.hurry(2 * NEAR_STEPS)
        curved = finish.units.problem.is_curved and cost <= CHEAP_FINISH
        warm = curved or self.attempts > 0 or start.error * self.tolerance <= NEAR
        self.attempts += 1
        if self.lifting is None:
            yield from finish.candidates(start.point, warm)
        else:
            lifted = finish.candidates(self.lifting.enter(start.point), warm=False)
            yield from map(self.lifting.restore, lifted)
            self.attempts = MOST_ATTEMPTS  # with no warm start, another would be the same
        self.retry_at = 4 * (self.spent + finish.steps * cost / FAR_STEPS)

    def is_done(self, latest: Progress, best: Progress | None) -> bool:
        """Is the best optimal point so far good enough to stop at?"""
        assert self.finish is not None
        # With cones, the points come from steps whose own error has met the aim already.
        lenient = self.has_cones and not self.forced
        if latest.optimal:
            self.finish.hurry(3 if lenient else 10)
        return latest is best and best.error * self.tolerance <= self.aim * (30 if lenient else 1)

    def at_rounding_floor(self, closest: Progress) -> str:
        """Why to stop, if the finish passed the default tolerance but fell short of a tighter one.

        Where Newton steps can gain no more digits, neither can ADMM.
        """
        reached = closest.error * max(self.setup.options.tolerances)
        if self.may_go_further or not reached <= 0.1 * DEFAULT_TOLERANCE:
            return ""
        return (
            f"Rounding error stopped the Newton finish at a relative accuracy of {reached:.1e}, "
            "short of the tolerance. Try a looser eps_abs and eps_rel."
        )

    def event(self, iteration: int) -> Event:
        """What ran, for the plan."""
        if self.finish is None:
            return Event(Happening.FINISH, iteration, "none", "no steps")
        return Event(Happening.FINISH, iteration, self.finish.method, self.finish.summary())
