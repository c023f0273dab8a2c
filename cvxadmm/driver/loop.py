"""The loop that runs every method."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cvxadmm.arrays import Array
from cvxadmm.clock import Clock, TimeUp
from cvxadmm.driver import advice, blas
from cvxadmm.driver.acceleration import accelerate
from cvxadmm.driver.certificates import LONG_REACH, REACH, prove_descent, prove_infeasible
from cvxadmm.driver.certify import Certifier, Report
from cvxadmm.driver.log import Log
from cvxadmm.driver.polish import Polisher
from cvxadmm.driver.reading import read_options
from cvxadmm.driver.result import Iterate, Result
from cvxadmm.driver.starting import feasibility_problem, starting_point
from cvxadmm.methods import METHODS
from cvxadmm.methods.base import Method
from cvxadmm.methods.parallel import Parallel
from cvxadmm.model import Model, Point
from cvxadmm.newton import Ray
from cvxadmm.options import Options
from cvxadmm.plan.setup import Setup
from cvxadmm.plan.summary import Plan
from cvxadmm.problem import BlockProblem

# A run with no guarantee has diverged once its iterates have grown this many times.
GROWTH = 1e7
# At default tolerances, a run this cheap (operations an iteration) goes on for three more digits.
CHEAP = 2e4
EXTRA_DIGITS = 1e-3


class Run:
    """One method on one problem. `status` is None until it has ended."""

    def __init__(self, name: str, setup: Setup) -> None:
        self.setup, self.options = setup, setup.options
        self.status: str | None = None
        self.message = ""
        self.iteration = 0
        self.log = Log(setup)
        self.certifier = Certifier(setup)
        self.polisher = Polisher(setup)
        self.name = name
        self.plan = Plan(name, "not begun", [], False, "the time ran out during set-up")
        self.method: Method | None = None
        self.report: Report | None = None
        self.best: Report | None = None
        self.certificate: Point | None = None
        self.earlier: Point | None = None
        self.first_size: float | None = None
        self.refine_until = 0

    def _adopt(self, method: Method) -> None:
        if self.method is not None and method is not self.method:
            self.method.close()
            self.log.say(f"switching to: {method.plan.route}")
        self.method, self.plan, self.accelerator = method, method.plan, accelerate(method)
        if self.accelerator.note and self.accelerator.note not in self.plan.notes:
            self.plan.notes.append(self.accelerator.note)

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
        return Iterate(self.iteration, method.rho, report, self.setup.model.parts)

    def _measure(self, method: Method) -> Report:
        return self.certifier.measure(method.point())

    def _judge(self, method: Method, report: Report) -> None:
        if report.optimal and self.best is None:
            options = self.options
            exact = options.textbook or options.eps_abs is not None or options.eps_rel is not None
            if not exact and (method.work or math.inf) < CHEAP:
                self.refine_until = 2 * self.iteration + 50
        self._consider(report)
        if self.status is None and self.polisher.is_due(method, self.iteration, report):
            self._polish(method, report)
        if self.status is not None:
            return
        if self.best is not None:
            if self.iteration >= self.refine_until or self.best.error <= EXTRA_DIGITS:
                self.status = "optimal"
                return
        elif self._has_blown_up(report):
            self._diverge()
            return
        if not self.options.textbook and (successor := method.adapt(self.iteration, report)):
            self._adopt(successor)

    def _consider(self, report: Report) -> None:
        """Keep the point if it is optimal; else look for a certificate in its movement."""
        if report.optimal:
            if self.best is None or report.error < self.best.error:
                self.best = report
            return
        earlier, point = self.earlier, report.raw
        self.earlier = point
        if earlier is not None:
            self._examine(Ray(point, point.x - earlier.x, point.y - earlier.y, self.polisher.ahead))

    def _examine(self, ray: Ray) -> None:
        if self.best is not None:
            return
        setup, reach = self.setup, LONG_REACH if ray.early else REACH
        if ray.dy is not None and (proof := prove_infeasible(setup, ray.dy, ray.at, reach)):
            self.status, self.certificate = "infeasible", proof
        elif ray.dx is not None and (proof := prove_descent(setup, ray.dx, ray.at, reach)):
            self._settle_feasibility(proof)

    def _settle_feasibility(self, ray: Point) -> None:
        """A ray of descent shows unboundedness only if some point is feasible."""
        eps_abs, eps_rel = self.options.tolerances
        options = read_options("sgs-admm", {"eps_abs": eps_abs, "eps_rel": eps_rel})
        setup = Setup(feasibility_problem(self.setup.model), options, clock=self.setup.clock)
        found = _complete(Run("sgs-admm", setup))
        if found.status == "user_limit":
            self.status = "user_limit"
            self.message = "The problem is infeasible or unbounded, but a limit came before which."
        elif found.status == "infeasible":
            self.status, self.certificate = "infeasible", found.point
        else:
            self.status, self.certificate = "unbounded", ray

    def _polish(self, method: Method, start: Report) -> None:
        """Judge the Newton finish's points just as the method's own."""
        earlier, before = self.earlier, self.best
        self.earlier, closest = None, start
        try:
            for point in self.polisher.points(method, start):
                if isinstance(point, Ray):
                    self._examine(point)
                elif (report := self.certifier.measure(point)).finite:
                    self._consider(report)
                    closest = report if report.error < closest.error else closest
                    if self.polisher.is_done(report, self.best):
                        break
                if self.status is not None:
                    break
        finally:  # the plan says what ran even if the time runs out
            self.earlier = earlier
            self.plan.notes.append(self.polisher.note(self.iteration))
            self.log.say(self.plan.notes[-1])
            if self.best is not None and self.best is not before:
                self.plan.polished, self.status = True, "optimal"
                self.log.record(self.iteration, method.rho, self.best)
        if self.status is None and self.best is None and closest is not start:
            if message := self.polisher.at_rounding_floor(closest):
                self.status, self.message, self.report = "optimal_inaccurate", message, closest
                self.plan.polished = True
                self.log.record(self.iteration, method.rho, closest)

    def _size(self, report: Report) -> float:
        return self.setup.scaling.size_of(report.raw)

    def _has_blown_up(self, report: Report) -> bool:
        size = self._size(report)
        self.first_size = self.first_size or max(size, 1.0)
        return size > self.first_size * (1e60 if self.plan.guaranteed else GROWTH)

    def _diverge(self) -> None:
        if self.best is not None:
            self.status = "optimal"
            return
        self.status, self.message = "user_limit", advice.divergence(self.plan, self.iteration)
        warnings.warn(self.message, RuntimeWarning, stacklevel=2)

    def stop(self, limit: str) -> None:
        """End at a limit. A point that has passed every test is still optimal."""
        if self.best is None and self.report is not None and self.report.optimal:
            self.best = self.report
        self.status = "user_limit" if self.best is None else "optimal"
        if self.best is None:
            self.message = advice.stall(self.setup.model, self.plan, self.report, limit)

    def result(self) -> Result:
        assert self.status is not None
        report = self.best or self.report or self.certifier.measure(self.setup.first_point())
        value = {"infeasible": math.inf, "unbounded": -math.inf}.get(self.status, report.objective)
        point = self.certificate or report.point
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
    memory: dict[str, Any] | None = None,
    began: float | None = None,
) -> Result:
    """Solve with checked options. `guess` has NaN where nothing is known."""
    memory = {} if memory is None else memory
    clock = memory.setdefault("clock", Clock())  # kept factorisations go on ticking this one
    clock.reset(options.time_limit, began)
    with blas.limited(_blas_threads(method, problem, options)):
        run = _new_run(method, problem, options, clock=clock, memory=memory)
        run.setup.start = starting_point(run.setup, guess)
        result = _complete(run)
    usable = result.status.startswith("optimal") or (
        result.status == "user_limit" and result.plan.guaranteed
    )
    memory["point"] = result.point if usable else None
    memory["units"] = run.setup.scaling.entry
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
