"""The loop that runs every method."""

import math
import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.context.memory import Memory
from cvxadmm.context.options import Options
from cvxadmm.context.plan import Event, Happening, Plan
from cvxadmm.context.setup import Setup
from cvxadmm.driver import advice, blas
from cvxadmm.driver.acceleration import accelerate
from cvxadmm.driver.log import COLUMNS, Log
from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result
from cvxadmm.driver.starting import feasibility_problem, starting_point
from cvxadmm.driver.table import METHODS
from cvxadmm.finish import Ray
from cvxadmm.finish.schedule import FinishSchedule
from cvxadmm.methods.base import Algorithm
from cvxadmm.methods.simultaneous import Parallel
from cvxadmm.model import Model, Point
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Clock, TimeUp
from cvxadmm.verify.certificates import (
    CANCELLATION,
    Certificate,
    Grade,
    prove_descent,
    prove_infeasible,
)
from cvxadmm.verify.claims import Audit, Claim, Doubt
from cvxadmm.verify.optimality import Certifier, Report
from cvxadmm.verify.refit import WORTHWHILE, enlarged, refitted, shrinkage

# A run with no guarantee has diverged once its iterates have grown this many times.
GROWTH = 1e7
# At default tolerances, a run this cheap (operations an iteration) goes on for three more digits.
CHEAP = 2e4
EXTRA_DIGITS = 1e-3
# A point that has passed is overruled only by a certificate with a margin beyond single precision.
OVERRULING_MARGIN = 1e-7
# A likely certificate has this many more iterations, and three times those so far, to become firm.
PATIENCE = 1000
# Before this iteration a rough certificate is more often the run's first long strides.
ROUGH_WAIT = 200
# Units are fitted to the iterate at most this often.
MOST_REFITS = 6
# Before a point has passed, its distances may mislead, so they must call for this much shrinking.
FAR_OFF = 1e4
# After a doubt the tolerances tighten by at most this factor, and never below the least.
TIGHTENING, LEAST_TOLERANCE = 30.0, 1e-14


def _no_plan(name: str) -> Plan:
    return Plan(name, "not begun", [], False, "the time ran out during set-up")


def not_begun(name: str, seconds: float) -> Result:
    """The result when the time ran out before there was a model."""
    history, nothing = {column: np.zeros(0) for column in COLUMNS}, Point(np.zeros(0), np.zeros(0))
    message = "Stopped at time_limit while reading the problem. Try a higher time_limit."
    return Result("user_limit", math.nan, 0, seconds, _no_plan(name), history, nothing, [], message)


class Run:
    """One method on one problem. `status` is None until it has ended."""

    def __init__(self, name: str, setup: Setup) -> None:
        self.setup, self.options = setup, setup.options
        self.status: str | None = None
        self.message = ""
        self.iteration = 0
        self.log = Log(setup)
        self.certifier = Certifier(setup)
        self.finish_schedule = FinishSchedule(setup)
        self.name = name
        self.plan = _no_plan(name)
        #: The problem as it was given, whatever units and tolerances the run moves on to.
        self.given = setup
        self.audit: Audit | None = None
        self.claims_objective = True
        #: The last point that passed the tests but was then doubted, its value, and why.
        self.doubted: tuple[Point, float, str] | None = None
        #: The status that a likely certificate suggests, and the iteration that last gave one.
        self.likely: tuple[str, Point, int] | None = None
        self.purify_at: dict[tuple[str, Grade], int] = {}
        self.likely_until, self.refits, self.next_refit = 0, 0, 200
        self.method: Algorithm | None = None
        self.report: Report | None = None
        self.best: Report | None = None
        self.certificate: Point | None = None
        self.earlier: Point | None = None
        self.last_move: Ray | None = None
        self.first_size: float | None = None
        self.refine_until = 0
        self.is_enlarged = False

    def _adopt(self, method: Algorithm) -> None:
        if self.method is not None and method is not self.method:
            self.method.close()
            method.plan.events[:0] = self.plan.events
            self.log.say(f"switching to: {method.plan.route}")
        self.method, self.plan, self.accelerator = method, method.plan, accelerate(method)
        if not self.options.textbook:
            self.plan.acceleration = self.plan.acceleration or method.acceleration

    def begin(self) -> None:
        self._adopt(METHODS[self.name].begin(self.setup))
        self.log.begin(self.plan)

    def close(self) -> None:
        self.log.close(self.status)
        if self.method is not None:
            self.method.close()

    def advance(self, every: bool) -> Iterate | None:
        """Iterate up to the next check, or once if `every`, and see whether the run is over."""
        method, options = self.method, self.options
        assert method is not None
        limit = options.max_iter or method.max_iter
        stride = 1 if options.textbook else method.stride
        count = min(1 if every else stride - self.iteration % stride, limit - self.iteration)
        setup = self.setup
        with np.errstate(all="ignore"):
            self.accelerator.advance(count)
            self.iteration += count
            report = self._measure(method)
            if not report.finite:
                self._diverge()
                return None
            self.report = report
            self.log.record(self.iteration, method.rho, report)
            if self.iteration % stride == 0 or self.iteration == limit:
                self._judge(method, report)
        if self.status is None and self.iteration >= limit:
            self.stop("max_iter")
        return Iterate(self.iteration, method.rho, report, setup)

    def _measure(self, method: Algorithm) -> Report:
        return self.certifier.measure(method.point())

    def _judge(self, method: Algorithm, report: Report) -> None:
        if report.optimal and self.best is None:
            options = self.options
            exact = options.textbook or options.eps_abs is not None or options.eps_rel is not None
            if not exact and (method.work or math.inf) < CHEAP:
                self.refine_until = 2 * self.iteration + 50
        self._consider(report)
        sharpened = False
        if self.status is None and self.finish_schedule.is_due(method, self.iteration, report):
            sharpened = self._polish(method, report)
        if self.status is not None:
            return
        if self.best is not None:
            if sharpened or self.iteration >= self.refine_until or self.best.error <= EXTRA_DIGITS:
                self._conclude(self.best)
                if self.status is not None or self.method is not method:
                    return
        elif self.likely and self.iteration >= self.likely_until:
            self._settle_likely()
            return
        elif self._has_blown_up(report):
            self._diverge()
            return
        elif self.iteration >= self.next_refit and self._refit_if_stuck(report):
            return
        if not self.options.textbook and (successor := method.adapt(self.iteration, report)):
            self._adopt(successor)

    def _consider(self, report: Report) -> None:
        """Keep the point if it is optimal, and look for a certificate in its movement."""
        if report.optimal and (self.best is None or report.error < self.best.error):
            self.best = report
        if report.optimal and not self.refine_until:
            return
        earlier, point = self.earlier, report.raw
        self.earlier = point
        if earlier is not None:
            self.last_move = Ray(point, point.x - earlier.x, point.y - earlier.y)
            self._examine(self.last_move)

    def _examine(self, ray: Ray) -> None:
        setup, passed = self.setup, self.best is not None or self.doubted is not None
        if self.best is not None and self.best.primal_error <= EXTRA_DIGITS:
            return
        margin = OVERRULING_MARGIN if passed else CANCELLATION
        if ray.dy is not None:
            purify = partial(self._may_purify, "infeasible")
            if proof := prove_infeasible(setup, ray.dy, ray.at, purify, margin):
                self._weigh("infeasible", proof)
        if self.status is None and self.best is None and ray.dx is not None:
            purify = partial(self._may_purify, "unbounded")
            if proof := prove_descent(setup, ray.dx, ray.at, purify):
                self._weigh("unbounded", proof)

    def _may_purify(self, status: str, grade: Grade) -> bool:
        """Purifying costs factorisations, so it is tried only once for each doubling of the run."""
        first = ROUGH_WAIT if grade == Grade.ROUGH else 0
        if due := self.iteration >= self.purify_at.get((status, grade), first):
            self.purify_at[status, grade] = 2 * self.iteration
        return due

    def _weigh(self, status: str, proof: Certificate) -> None:
        """End on a firm certificate. Give a likely one time to become firm, or to be disproved."""
        if proof.grade == Grade.FIRM:
            self._end_without_solution(status, proof.point, "")
        else:
            self.likely = status, proof.point, self.iteration
            self.likely_until = self.likely_until or 4 * self.iteration + PATIENCE

    def _settle_likely(self) -> None:
        assert self.likely is not None
        (status, proof, seen), self.likely, self.likely_until = self.likely, None, 0
        if 2 * seen >= self.iteration:
            self._end_without_solution(status, proof, "_inaccurate")

    def _end_without_solution(self, status: str, proof: Point, doubt: str) -> None:
        """A ray of descent shows unboundedness only if some point is feasible."""
        self.status, self.certificate, self.best = status + doubt, proof, None
        if status == "unbounded":
            found = self._find_feasible_point()
            if found.status.startswith("infeasible"):
                self.status, self.certificate = found.status, found.point
            elif found.status != "optimal":
                self.status = "unbounded_inaccurate"
                self.message = "There is a ray of descent, but no feasible point was confirmed."
        if self.status.endswith("_inaccurate") and not self.message:
            self.message = advice.LIKELY

    def _find_feasible_point(self) -> Result:
        eps_abs, eps_rel = self.given.options.tolerances
        options = read_options("sgs-admm", {"eps_abs": eps_abs, "eps_rel": eps_rel})
        model = feasibility_problem(self.given.model)
        run = Run("sgs-admm", Setup(model, options, clock=self.setup.clock))
        run.audit, run.claims_objective = self.audit, False
        return _complete(run)

    def _in_given_terms(self, point: Point) -> Point:
        """The point in the user's variables. Rounding must not carry it over a bound."""
        if self.setup.origin is None:
            return point
        x = point.x + self.setup.origin
        for term in self.given.model.terms:
            if isinstance(term.function, Piecewise):
                x[term.entries] = term.function.project(x[term.entries])
        return Point(x, point.y, point.u)

    def _fitted(self, report: Report, gain: float = WORTHWHILE) -> Setup | None:
        """The problem in units that suit the point, if the present ones do not."""
        if self.setup.deferred or self.refits >= MOST_REFITS:
            return None
        tolerance = max(self.given.options.tolerances)
        accuracy = min(report.error, 1.0) * max(self.setup.options.tolerances)
        factors = shrinkage(self.setup, report.point.x, accuracy, tolerance, gain)
        if (factors == 1).all():
            return None
        setup = refitted(self.setup, report.point, factors)
        setup.options = self.given.options
        return setup

    def _doubt(self, report: Report) -> tuple[Doubt | None, Setup | None]:
        """Why a point that passed is not optimal after all, and better units if that is why."""
        if (fitted := self._fitted(report)) is not None:
            assert fitted.start is not None
            if not (report := Certifier(fitted).measure(fitted.start)).optimal:
                return Doubt(report.error, advice.OFFSET), fitted
        if self.audit is None:
            return None, None
        setup, tolerance = fitted or self.setup, max(self.given.options.tolerances)
        allowed = report.gap_tolerance * tolerance / max(setup.options.tolerances)
        objective = (report.objective, allowed) if self.claims_objective else None
        assert self.best is not None
        x = self._in_given_terms(self.best.point).x
        return self.audit(Claim(x, report.sizes, tolerance, objective)), None

    def _conclude(self, best: Report, go_on: bool = True) -> None:
        """Call the best point optimal, unless there is a doubt. Then go on, if that is allowed."""
        with np.errstate(all="ignore"):
            doubt, fitted = self._doubt(best)
        if doubt is None:
            self.status = "optimal"
            return
        self.doubted = self._in_given_terms(best.point), best.objective, doubt.reason
        self.best, self.plan.polished, self.refine_until = None, False, 0
        self.log.say(doubt.reason)
        if not go_on or not (self._restart(fitted) or self._tighten(best.error, doubt.error)):
            self.status = "optimal_inaccurate"

    def _restart(self, setup: Setup | None) -> bool:
        """Begin the method again in fitted units, if there are any and it can."""
        if setup is None or self.options.textbook or not METHODS[self.name].restartable:
            return False
        method = METHODS[self.name].begin(setup)
        self.setup, self.certifier, self.finish_schedule = (
            setup,
            Certifier(setup),
            FinishSchedule(setup),
        )
        self.finish_schedule.counted, self.refits = self.iteration, self.refits + 1
        self.report = self.earlier = self.last_move = self.first_size = self.likely = None
        method.plan.events.append(Event(Happening.REFIT, self.iteration))
        self._adopt(method)
        return True

    def _refit_if_stuck(self, report: Report) -> bool:
        """Beside a large offset the penalties are far off, and the gap may be lost in rounding."""
        self.next_refit = 2 * self.iteration
        if self.options.textbook or not METHODS[self.name].restartable:
            return False
        passing = max(report.primal_error, report.dual_error) <= 1
        if (larger := self._enlarged()) is not None:
            # The tests keep their units, since these would forgive any miss in the small entries.
            self._adopt(METHODS[self.name].begin(larger))
            self.plan.events.append(Event(Happening.ENLARGEMENT, self.iteration))
            self.earlier, self.first_size, self.is_enlarged = None, None, True
            return True
        return self._restart(self._fitted(report, WORTHWHILE if passing else FAR_OFF))

    def _enlarged(self) -> Setup | None:
        """The problem in larger units, if only limits that were taken for loose ones bound it."""
        setup, ray = self.setup, self.last_move
        if ray is None or ray.dx is None or setup.deferred or self.is_enlarged:
            return None
        if setup.relaxed is setup.model:
            return None
        relaxed = copy(setup)
        relaxed.model = setup.relaxed
        proof = prove_descent(relaxed, ray.dx, ray.at, lambda grade: True)
        return enlarged(setup, ray.at, proof.point.x) if proof else None

    def _tighten(self, error: float, excess: float) -> bool:
        """Ask for more digits than the doubted point had, if there are more to be had."""
        factor = min(error, 1.0) / min(2 * excess, TIGHTENING)
        eps_abs, eps_rel = (factor * eps for eps in self.setup.options.tolerances)
        if not max(eps_abs, eps_rel) >= LEAST_TOLERANCE:
            return False
        self.setup = copy(self.setup)
        self.setup.options = replace(self.setup.options, eps_abs=eps_abs, eps_rel=eps_rel)
        self.certifier = Certifier(self.setup)
        self.finish_schedule = self.finish_schedule.again(self.setup)
        return True

    def _polish(self, method: Algorithm, start: Report) -> bool:
        """Judge the Newton finish's points just as the method's own. Did it give the best one?"""
        earlier, before = self.earlier, self.best
        self.earlier, closest = None, start
        try:
            for point in self.finish_schedule.points(method, start):
                if isinstance(point, Ray):
                    self._examine(point)
                elif (report := self.certifier.measure(point)).finite:
                    self._consider(report)
                    closest = report if report.error < closest.error else closest
                    if self.finish_schedule.is_done(report, self.best):
                        break
                if self.status is not None:
                    break
        finally:  # the plan says what ran even if the time runs out
            self.earlier = earlier
            self.plan.events.append(self.finish_schedule.event(self.iteration))
            self.log.say(str(self.plan.events[-1]))
            if sharpened := self.best is not None and self.best is not before:
                self.plan.polished = True
                self.log.record(self.iteration, method.rho, self.best)
        if self.status is None and self.best is None and closest is not start:
            if self.doubted and self.setup.options is not self.given.options:
                self._try_again(closest)
            elif message := self.finish_schedule.at_rounding_floor(closest):
                self.status, self.message, self.report = "optimal_inaccurate", message, closest
                self.plan.polished, self.doubted = True, None
                self.log.record(self.iteration, method.rho, closest)
        return sharpened

    def _try_again(self, report: Report) -> None:
        """A point that misses the tightened tolerance may still pass the user's, and the audit."""
        if report.error * max(self.setup.options.tolerances) <= max(self.given.options.tolerances):
            self.best = report
            with np.errstate(all="ignore"):
                passes = self._doubt(report)[0] is None
            self.status, self.best = ("optimal", report) if passes else (None, None)

    def _size(self, report: Report) -> float:
        return self.setup.scaling.size_of(report.raw)

    def _has_blown_up(self, report: Report) -> bool:
        size = self._size(report)
        self.first_size = self.first_size or max(size, 1.0)
        return size > self.first_size * (1e60 if self.plan.guaranteed else GROWTH)

    def _end_with_what_there_is(self) -> bool:
        """A point that has passed, or a likely certificate, says more than the last iterate."""
        if self.best is not None:
            self._conclude(self.best, go_on=False)
        elif self.doubted is not None:
            if self.report is not None:
                self._try_again(self.report)
            self.status = self.status or "optimal_inaccurate"
        elif self.likely is not None:
            self._settle_likely()
        return self.status is not None

    def _diverge(self) -> None:
        if not self._end_with_what_there_is():
            self.status, self.message = "user_limit", advice.divergence(self.plan, self.iteration)
            warnings.warn(self.message, RuntimeWarning, stacklevel=2)

    def stop(self, limit: str) -> None:
        """End at a limit. A point that has passed every test is still optimal."""
        if self.best is None and self.report is not None and self.report.optimal:
            self.best = self.report
        if not self._end_with_what_there_is():
            self.status = "user_limit"
            self.message = advice.stall(self.setup.model, self.plan, self.report, limit)

    def result(self) -> Result:
        assert self.status is not None
        if self.certificate is not None:
            point = self.certificate
            value = math.inf if self.status.startswith("infeasible") else -math.inf
        elif self.status == "optimal_inaccurate" and self.doubted is not None:
            point, value, self.message = self.doubted
        else:
            report = self.best or self.report or self.certifier.measure(self.setup.first_point())
            point, value = self._in_given_terms(report.point), report.objective
            if self.options.textbook and self.status == "user_limit":
                point = _own_iterate(self.setup.model, report)
        if self.message:
            self.log.say(self.message)
        self.log.end(self.status)
        blocks = [part.index for part in self.setup.model.parts]
        seconds, history = self.setup.clock.seconds, self.log.history()
        return Result(
            self.status,
            value,
            self.iteration,
            seconds,
            self.plan,
            history,
            point,
            blocks,
            self.message,
        )


def _own_iterate(model: Model, report: Report) -> Point:
    """The paper's iterate itself, moved only where it lies outside a term's domain."""
    x = report.raw.x.copy()
    for term in model.terms:
        inside = term.function.project(x[term.entries])
        usable = inside is not None and math.isfinite(term.function.value(inside))
        x[term.entries] = inside if usable else report.point.x[term.entries]
    return Point(x, report.raw.y, report.u)


def _complete(run: Run) -> Result:
    callback = run.options.callback
    try:
        run.begin()
        while run.status is None:
            step = run.advance(every=callback is not None)
            if callback and step and callback(step) and run.status is None:
                run.stop("callback")
    except TimeUp:
        run.stop("time_limit")
    finally:
        run.close()
    return run.result()


def _blas_threads(method: str, problem: BlockProblem, options: Options) -> int | None:
    """One, unless the dense work would gain from more and has no threads of its own."""
    if METHODS[method].parallel:
        return 1
    model = problem.model
    return options.threads if model.A.cost + model.C.cost + model.P.cost > 3e5 else 1


def _new_run(name: str, problem: BlockProblem, options: Options, **rest: Any) -> Run:
    if issubclass(METHODS[name], Parallel):
        from cvxadmm.driver.parallel import parallel_run  # it builds on this module

        return parallel_run(name, problem, options, **rest)
    return Run(name, Setup(problem.model, options, **rest))


def run(
    problem: BlockProblem,
    method: str,
    options: Options,
    guess: Array | None = None,
    memory: Memory | None = None,
    began: float | None = None,
    audit: Audit | None = None,
) -> Result:
    """Solve with checked options. `guess` has NaN where nothing is known."""
    memory = memory or Memory()
    clock = memory.clock
    clock.reset(options.time_limit, began)
    if problem.is_deferred and options.client is None:
        try:
            problem._load(clock.tick)
        except TimeUp:
            return not_begun(method, clock.seconds)
    with blas.limited(_blas_threads(method, problem, options)):
        run = _new_run(method, problem, options, clock=clock, memory=memory)
        run.setup.start, run.audit = starting_point(run.setup, guess), audit
        result = _complete(run)
    usable = result.status.startswith("optimal") or (
        result.status == "user_limit" and result.plan.guaranteed
    )
    memory.point = result.point if usable else None
    memory.units = run.setup.scaling.entry
    return result


def solve(problem: BlockProblem, method: str, /, **options: Any) -> Result:
    """Check the options, then solve."""
    return run(problem, method, read_options(method, options))


def iterate(
    problem: BlockProblem, method: str, options: Options, guess: Array | None = None
) -> Iterator[Iterate]:
    """Every iterate of a run, until it would stop. There is no Newton finish."""
    run = _new_run(method, problem, replace(options, polish=False), clock=Clock(options.time_limit))
    run.setup.start = starting_point(run.setup, guess)
    try:
        run.begin()
        while run.status is None:
            with blas.limited(_blas_threads(method, problem, options)):
                step = run.advance(every=True)
            if step is not None:
                yield step
                if options.callback and options.callback(step):
                    return
    except TimeUp:
        return
    finally:
        run.close()
