"""The loop that runs every method: step, measure, judge, adapt."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from cvxadmm.context.plan import Event, Happening, Plan
from cvxadmm.context.setup import Setup
from cvxadmm.driver import advice
from cvxadmm.driver.log import Log
from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result
from cvxadmm.driver.starting import feasibility_problem, kind_of_start
from cvxadmm.driver.table import METHODS
from cvxadmm.finish import Ray
from cvxadmm.finish.schedule import FinishSchedule
from cvxadmm.methods.base import Algorithm
from cvxadmm.model import Model, Point
from cvxadmm.routes.acceleration import accelerate
from cvxadmm.support.blame import warn_caller
from cvxadmm.support.clock import TimeUp
from cvxadmm.verify.claims import Audit
from cvxadmm.verify.confirmation import Confirmation, tightened
from cvxadmm.verify.optimality import Certifier, Report
from cvxadmm.verify.refit import WORTHWHILE, enlarged
from cvxadmm.verify.search import CertificateSearch, NoSolution

# A run has diverged once its iterates have grown this many times: with no guarantee, and with one.
GROWTH, OVERFLOW = 1e7, 1e60
# At default tolerances, a run this cheap (operations an iteration) goes on for three more digits.
CHEAP, EXTRA_DIGITS = 2e4, 1e-3
# It spends about as many iterations on them as it has so far, but at most this many.
MOST_EXTRA = 1000
# A residual that is at most this share of the last check's is still falling.
FALLING = 0.7
# Units are first questioned at this iteration, and then at each doubling.
FIRST_REFIT = 200
# Before a point has passed, its distances may mislead, so they must call for this much shrinking.
FAR_OFF = 1e4


class Doubted(NamedTuple):
    """A point that passed the tests but was not confirmed, in the user's variables."""

    point: Point
    value: float
    reason: str


class Run:
    """One method on one problem. `status` is None until it has ended."""

    def __init__(self, name: str, setup: Setup, audit: Audit | None = None) -> None:
        self.kind, self.options, self.log = METHODS[name], setup.options, Log(setup)
        self.confirmation, self.search = Confirmation(setup, audit), CertificateSearch()
        self.plan, self.iteration = Plan.not_begun(name), 0
        self.warm_start = kind_of_start(setup)
        self.method: Algorithm | None = None
        self.status: str | None = None
        self.message = ""
        #: The best point that has passed the tests, and the iteration up to which to improve it.
        self.best: Report | None = None
        self.refine_until = 0
        self.doubted: Doubted | None = None
        self.no_solution: NoSolution | None = None
        self.next_refit, self.is_enlarged = FIRST_REFIT, False
        self._use(setup)

    def _use(self, setup: Setup) -> None:
        """Judge in these variables and units from now on."""
        self.setup, self.certifier = setup, Certifier(setup)
        self.schedule = FinishSchedule(setup, self.kind.has_finish, self.iteration)
        self.report: Report | None = None
        self.earlier: Point | None = None
        self.last_move: Ray | None = None
        self.residuals = 0.0, 0.0
        self.first_size: float | None = None
        self.search.likely = None

    def _adopt(self, method: Algorithm) -> None:
        if self.method is not None and method is not self.method:
            self.method.close()
            method.plan.events[:0] = self.plan.events
            self.log.say(f"switching to: {method.plan.route}")
        self.method, self.plan, self.accelerator = method, method.plan, accelerate(method)
        self.plan.warm_start = self.warm_start
        self.plan.is_chosen = method.name != self.kind.name
        if not self.options.textbook:
            self.plan.acceleration = self.plan.acceleration or method.acceleration

    def begin(self) -> None:
        self._adopt(self.kind.begin(self.setup))
        model = self.setup.model
        if warning := advice.one_block(self.options, self.plan, len(model.parts), model.b.size):
            warn_caller(warning)
        self.log.begin(self.plan)

    def close(self) -> None:
        self.log.close(self.status)
        if self.method is not None:
            self.method.close()

    def complete(self) -> Result:
        """Run to the end."""
        callback = self.options.callback
        try:
            self.begin()
            while self.status is None:
                step = self.advance(every=callback is not None)
                if callback and step and callback(step) and self.status is None:
                    self.stop("callback")
                del step  # it would keep its report's vectors through the next check
        except TimeUp:
            self.stop("time_limit")
        finally:
            self.close()
        return self.result()

    def advance(self, every: bool) -> Iterate | None:
        """Iterate up to the next check, or once if `every`, and see whether the run is over."""
        method, options, setup = self.method, self.options, self.setup
        assert method is not None
        limit = options.max_iter or method.max_iter
        stride = 1 if options.textbook else method.stride
        count = min(1 if every else stride - self.iteration % stride, limit - self.iteration)
        with np.errstate(all="ignore"):
            ahead = 0 if every else method.run_ahead(limit - self.iteration, self._aim(method))
            if ahead:
                count, self.accelerator = ahead, accelerate(method)
            else:
                count = self._take_steps(method, count)
            self.iteration += count
            self.log.count(method.effort(count))
            self.report = None if method.is_frugal else self.report
            report = self._measure(method)
            if not report.finite:
                self._diverge()
                return None
            self.report = report
            self.log.record(self.iteration, method.rho, report)
            if ahead or method.is_due or self.iteration % stride == 0 or self.iteration == limit:
                self._judge(method, report)
        if self.status is None and self.iteration >= limit:
            self.stop("max_iter")
        return Iterate(self.iteration, method.rho, report, setup)

    def _refines(self, method: Algorithm) -> bool:
        options = self.options
        exact = options.textbook or options.eps_abs is not None or options.eps_rel is not None
        return not exact and (method.work or math.inf) < CHEAP

    def _aim(self, method: Algorithm) -> float:
        """The relative accuracy at which the run would end."""
        return max(self.setup.options.tolerances) * (EXTRA_DIGITS if self._refines(method) else 1)

    def _take_steps(self, method: Algorithm, count: int) -> int:
        """Take this many, or fewer if the method asks to be judged. Returns their number."""
        batch = 1 if method.acceleration is None else count
        for done in range(batch, count + 1, batch):
            self.accelerator.advance(batch)
            if method.is_due:
                return done
        return count

    def _measure(self, method: Algorithm) -> Report:
        report = self.certifier.measure(method.point())
        if report.finite and (shown := method.dual_residual()) is not None:
            report.dual_residual = shown
        return report

    def _judge(self, method: Algorithm, report: Report) -> None:
        options, iteration = self.options, self.iteration
        if report.optimal and self.best is None and self._refines(method):
            self.refine_until = iteration + min(iteration + 50, MOST_EXTRA)
        finished = False
        if report.optimal or options.polish or not method.is_frugal:
            self._consider(report, self._is_converging(method, report))
            if self.status is None and self.schedule.is_due(method, iteration, report):
                finished = self._finish(method, report)
        if self.status is not None:
            return
        if (best := self.best) is not None:
            if finished or iteration >= self.refine_until or best.error <= EXTRA_DIGITS:
                self._conclude(best)
        elif self.search.likely and iteration >= self.search.deadline:
            self._end_without_solution(self.search.settle(iteration))
        elif self._has_blown_up(report):
            self._diverge()
        elif iteration >= self.next_refit:
            self._question_units(report)
        if self.status is None and self.method is method and not options.textbook:
            if successor := method.adapt(iteration, report):
                self._adopt(successor)

    def _is_converging(self, method: Algorithm, report: Report) -> bool:
        """With no solution one residual stops falling, so until then a costly search can wait."""
        now = report.primal_residual, report.dual_residual
        before, self.residuals = self.residuals, now
        falling = all(new <= FALLING * old for new, old in zip(now, before, strict=True))
        return falling and (method.work or 0.0) >= CHEAP

    def _consider(self, report: Report, is_converging: bool = False) -> None:
        """Keep the point if it is optimal, and look for a certificate in its movement."""
        if report.optimal and (self.best is None or report.error < self.best.error):
            self.best = report
        if report.optimal and not self.refine_until:
            return
        earlier, point = self.earlier, report.raw
        self.earlier = point
        if earlier is not None:
            self.last_move = Ray(point, point.x - earlier.x, point.y - earlier.y)
            if not is_converging:
                self._examine(self.last_move)

    def _examine(self, ray: Ray) -> None:
        best = self.best
        if best is None or best.primal_error > EXTRA_DIGITS:
            passed = best is not None or self.doubted is not None
            found = self.search.examine(
                self.setup, ray, self.iteration, overruling=passed, descent=best is None
            )
            self._end_without_solution(found)

    def _end_without_solution(self, found: NoSolution | None) -> None:
        """A ray of descent shows unboundedness only if some point is feasible."""
        if found is None:
            return
        self.best = None
        if not found.infeasible:
            other = self._find_feasible_point()
            if other.no_solution is not None:
                found = other.no_solution
            elif other.status != "optimal":
                found, self.message = found._replace(firm=False), advice.NO_FEASIBLE_POINT
        self.status, self.no_solution = found.status, found
        self.message = self.message or advice.LIKELY * (not found.firm)

    def _find_feasible_point(self) -> "Run":
        given = self.confirmation.given
        eps_abs, eps_rel = given.options.tolerances
        options = read_options("sgs-admm", {"eps_abs": eps_abs, "eps_rel": eps_rel})
        setup = Setup(feasibility_problem(given.model), options, clock=given.clock)
        run = Run("sgs-admm", setup, self.confirmation.audit)
        run.confirmation.claims_objective = False
        run.complete()
        return run

    def _conclude(self, best: Report, go_on: bool = True) -> None:
        """Call the best point optimal, unless there is a doubt. Then go on, if that is allowed."""
        if closed := self.method is not None and self.method.is_frugal:
            self.method.close()  # second thoughts need its memory
        doubt, fitted = self.confirmation.doubt(self.setup, best)
        if doubt is None:
            self.status = "optimal"
            return
        point = self.confirmation.in_given_terms(self.setup, best.point)
        self.doubted = Doubted(point, best.objective, doubt.reason)
        self.best, self.plan.polished, self.refine_until = None, False, 0
        self.log.say(doubt.reason)
        if go_on and fitted is not None and self._may_restart:
            self._refit(fitted)
        elif go_on and (setup := tightened(self.setup, best, doubt)) is not None:
            self.setup, self.certifier = setup, Certifier(setup)
            self.schedule = self.schedule.again(setup)
            if closed:
                setup.start = best.point
                self._adopt(self.kind.begin(setup))
        else:
            self.status = "optimal_inaccurate"

    @property
    def _may_restart(self) -> bool:
        return self.kind.restartable and not self.options.textbook

    def _refit(self, setup: Setup) -> None:
        method = self.kind.begin(setup)
        method.plan.events.append(Event(Happening.REFIT, self.iteration))
        if method.plan.route != (route := self.plan.route):
            reason = "the route was chosen again for those units"
            method.plan.events.append(Event(Happening.HANDOVER, self.iteration, route, reason))
        self.confirmation.refits += 1
        self._use(setup)
        self._adopt(method)

    def _question_units(self, report: Report) -> None:
        """In units that are far off, so are the penalties, and the gap may be lost in rounding."""
        self.next_refit = 2 * self.iteration
        if not self._may_restart:
            return
        move = None if self.is_enlarged else self.last_move
        if move is not None and (larger := enlarged(self.setup, move)) is not None:
            # The tests keep their units, since these would forgive any miss in the small entries.
            self._adopt(self.kind.begin(larger))
            self.plan.events.append(Event(Happening.ENLARGEMENT, self.iteration))
            self.earlier, self.first_size, self.is_enlarged = None, None, True
            return
        gain = WORTHWHILE if max(report.primal_error, report.dual_error) <= 1 else FAR_OFF
        if (fitted := self.confirmation.fitted(self.setup, report, gain)) is not None:
            self._refit(fitted)

    def _finish(self, method: Algorithm, start: Report) -> bool:
        """Judge the finish's points just as the method's own. Did it give the best one?"""
        earlier, before = self.earlier, self.best
        self.earlier, closest = None, start
        confirmed = before is not None
        try:
            for point in self.schedule.points(method, start):
                if isinstance(point, Ray):
                    self._examine(point)
                elif (report := self.certifier.measure(point)).finite:
                    closest = report if report.error < closest.error else closest
                    if self.schedule.has_cones and report.optimal:
                        # More steps are the cheapest cure for a doubt, so it is raised at once.
                        if not self.confirmation.confirms(self.setup, report):
                            self.best = self.best if confirmed else closest
                            continue
                        self.best, confirmed = self.best if confirmed else report, True
                    self._consider(report)
                    if self.schedule.is_done(report, self.best):
                        break
                if self.status is not None:
                    break
        finally:  # the plan says what ran even if the time runs out
            self.earlier = earlier
            self.plan.events.append(self.schedule.event(self.iteration))
            self.log.say(str(self.plan.events[-1]))
            if improved := self.best is not None and self.best is not before:
                self._credit_finish(method, self.best)
        if self.status is None and self.best is None and closest is not start:
            if self.doubted and self.setup.options is not self.options:
                if self.confirmation.accepts(self.setup, closest):
                    self.status, self.best = "optimal", closest
                    self._credit_finish(method, closest)
            elif message := self.schedule.at_rounding_floor(closest):
                self.status, self.message = "optimal_inaccurate", message
                self.report, self.doubted = closest, None
                self._credit_finish(method, closest)
        return improved

    def _credit_finish(self, method: Algorithm, report: Report) -> None:
        self.plan.polished = True
        self.log.record(self.iteration, method.rho, report)

    def _size(self, report: Report) -> float:
        return self.setup.scaling.size_of(report.raw)

    def _has_blown_up(self, report: Report) -> bool:
        size = self._size(report)
        self.first_size = self.first_size or max(size, 1.0)
        return size > self.first_size * (OVERFLOW if self.plan.guaranteed else GROWTH)

    def _end_with_what_there_is(self) -> bool:
        """A point that has passed, or a likely certificate, says more than the last iterate."""
        if self.best is not None:
            self._conclude(self.best, go_on=False)
        elif self.doubted is not None:
            self.status = "optimal_inaccurate"
            if self.report is not None and self.confirmation.accepts(self.setup, self.report):
                self.status, self.best = "optimal", self.report
        else:
            self._end_without_solution(self.search.settle(self.iteration))
        return self.status is not None

    def _diverge(self) -> None:
        if not self._end_with_what_there_is():
            self.status, self.message = "user_limit", advice.divergence(self.plan, self.iteration)
            self.plan.events.append(Event(Happening.DIVERGENCE, self.iteration))
            warnings.warn(self.message, RuntimeWarning, stacklevel=2)

    def stop(self, limit: str) -> None:
        """End at a limit. A point that has passed every test is still optimal."""
        with np.errstate(all="ignore"):
            if self.best is None and self.report is not None and self.report.optimal:
                self.best = self.report
            if not self._end_with_what_there_is():
                self.status = "user_limit"
                self.message = advice.stall(self.setup.model, self.plan, self.report, limit)

    def result(self) -> Result:
        status, setup = self.status, self.setup
        assert status is not None
        if (found := self.no_solution) is not None:
            point, value = found.point, math.inf if found.infeasible else -math.inf
        elif status == "optimal_inaccurate" and self.doubted is not None:
            point, value, self.message = self.doubted
        else:
            report = self.best or self.report or self.certifier.measure(setup.first_point())
            point, value = self.confirmation.in_given_terms(setup, report.point), report.objective
            if self.options.textbook and status == "user_limit":
                point = _own_iterate(setup.model, report)
        if self.message:
            self.log.say(self.message)
        self.log.end(status)
        course = self.iteration, setup.clock.seconds, self.plan, self.log.history()
        blocks = [part.index for part in setup.model.parts]
        return Result(status, value, *course, point, blocks, self.message)


def _own_iterate(model: Model, report: Report) -> Point:
    """The paper's iterate itself, moved only where it lies outside a term's domain."""
    x = report.raw.x.copy()
    for term in model.terms:
        inside = term.function.project(x[term.entries])
        usable = inside is not None and math.isfinite(term.function.value(inside))
        x[term.entries] = inside if usable else report.point.x[term.entries]
    return Point(x, report.raw.y, report.u)
