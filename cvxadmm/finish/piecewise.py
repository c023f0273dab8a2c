"""The finish for piecewise linear-quadratic problems, as candidates for the driver to verify."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import groupby

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.finish.equations import Equations
from cvxadmm.finish.interior_point import INTERIOR_POINT, NEAR_ROUNDING, ROUNDING, steps
from cvxadmm.finish.problem import GraphUnits, RampProblem
from cvxadmm.finish.ramp_path import RampPath
from cvxadmm.finish.semismooth import SemismoothNewton
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array

# Iterates this many times their first size are tried as certificates, at the price of a test.
RUNAWAY = 1e3
# Semismooth Newton's first proximal weight, and its steps allowed for each digit. A heavy weight is
# safe far from the solution, and a light one is quick near it.
FROM_ADMM, FROM_INTERIOR = (1e-4, 8), (1e-6, 3)
# The face is guessed at this error, and again after each fall by the factor. Sooner, the guess is
# often wrong; later, steps are wasted.
FACE_ERROR, FACE_RETRY = 1e-8, 1e-3
# The steps' own error is only an estimate, so a point is verified within this factor of the aim.
NEAR_AIM = 3
# Rows once met this closely are not searched for a proof of infeasibility, which takes a new run.
FEASIBLE = 1e-11
# Once a factorisation costs each of these numbers of solves, one more corrector pays.
CORRECTOR_PRICES = (30, 100)


class Stage(Enum):
    """A kind of step: its method, and how a count of them reads."""

    SEMISMOOTH = "semismooth Newton", "{} semismooth Newton {}"
    INTERIOR = INTERIOR_POINT, "{} interior-point {}"
    LEAST_VIOLATION = INTERIOR_POINT, "{} interior-point {} toward the least violation"

    def __init__(self, method: str, wording: str) -> None:
        self.method, self.wording = method, wording


@dataclass(frozen=True, eq=False)
class Ray:
    """A direction that may prove infeasibility (dy) or unboundedness (dx), as seen from `at`."""

    at: Point
    dx: Array | None = None
    dy: Array | None = None
    #: Is it the best that its source will give, and so worth purifying at once?
    final: bool = False
    #: Will better ones follow for less than purifying it would cost?
    improving: bool = False


class PiecewiseFinish:
    """One attempt. `aim` is the relative accuracy at which a point becomes worth verifying."""

    def __init__(self, setup: Setup, graph: Graph, aim: float) -> None:
        self.tick, self.aim = setup.clock.tick, aim
        self.units = GraphUnits(graph, setup.scaling)
        self.candidate = graph.system_candidate
        self.system = self.candidate.build()
        #: The stage of each step so far.
        self.history: list[Stage] = []
        self.limit = math.inf
        self.seems_feasible = False

    @property
    def steps(self) -> int:
        return len(self.history)

    @property
    def method(self) -> str:
        """The methods that took a step, in order."""
        return " and ".join(dict.fromkeys(stage.method for stage in self.history)) or "none"

    def hurry(self, steps: int) -> None:
        """An answer is in hand: take at most this many more steps to sharpen it."""
        self.limit = min(self.limit, self.steps + steps)

    def summary(self) -> str:
        """The steps in the order in which they ran, or their totals if that would be long."""
        runs, link = [(stage, len(list(run))) for stage, run in groupby(self.history)], ", then "
        if len(runs) > 4:
            runs, link = list(Counter(self.history).items()), " and "
        counts = (stage.wording.format(n, "step" if n == 1 else "steps") for stage, n in runs)
        return link.join(counts) or "no steps"

    def _count(self, stage: Stage) -> None:
        self.history.append(stage)
        self.tick()

    def _equations(self, problem: RampProblem) -> Equations:
        return Equations(problem, self.units, self.system)

    def _path(self, problem: RampProblem) -> RampPath:
        solves = self.candidate.factor_cost / self.candidate.solve_cost
        repeats = sum(solves > price for price in CORRECTOR_PRICES)
        return RampPath(self._equations(problem), repeats)

    def candidates(self, start: Point, warm: bool) -> Iterator[Point | Ray]:
        """Semismooth Newton from `start` if `warm`; then interior points; then a certificate."""
        stages = [self._from_admm] if warm else []
        for stage in (*stages, self._from_interior, self._least_violation):
            if self.steps < self.limit:
                try:
                    yield from stage(start)
                except np.linalg.LinAlgError:
                    continue

    def _from_admm(self, start: Point) -> Iterator[Point]:
        equations, (weight, patience) = self._equations(self.units.problem), FROM_ADMM
        yield from self._semismooth_steps(
            SemismoothNewton(equations, *self.units.enter(start), weight), patience
        )

    def _semismooth_steps(self, newton: SemismoothNewton, patience: int) -> Iterator[Point]:
        """Newton steps, until `patience` of them gain no digit."""
        best, idle = math.inf, 0
        while idle < patience and self.steps < self.limit:
            solved = newton.step()
            self._count(Stage.SEMISMOOTH)
            idle += 1
            if math.isnan(newton.length):
                return
            if solved:
                if newton.error <= NEAR_AIM * self.aim:
                    yield self.units.restore(newton.v, newton.u)
                    if newton.error < ROUNDING:
                        return
                if newton.error < 0.1 * best:
                    best, idle = newton.error, 0

    def _cross_over(self, path: RampPath) -> Iterator[Point]:
        """Go from an interior point to the face that it is heading for."""
        equations, (weight, patience) = self._equations(path.problem), FROM_INTERIOR
        newton = SemismoothNewton(equations, path.v[: path.problem.n], path.face(), weight)
        newton.jump()
        self._count(Stage.SEMISMOOTH)
        yield from self._semismooth_steps(newton, patience)

    def _interior_steps(self, path: RampPath, stage: Stage) -> Iterator[None]:
        """Step until the method ends or stalls, or its time is up."""
        for _ in steps(path) if self.steps < self.limit else ():
            self._count(stage)
            yield
            if self.steps >= self.limit:
                return

    def _from_interior(self, start: Point) -> Iterator[Point | Ray]:
        path = self._path(self.units.problem)
        v, u, v_size, u_size = path.v, path.u, path.v_size, path.u_size
        best, cross_at = (path.error, v, u), max(self.aim, FACE_ERROR)
        for _ in self._interior_steps(path, Stage.INTERIOR):
            self.seems_feasible |= path.primal_residual < FEASIBLE
            if path.error < best[0]:
                best = path.error, path.v, path.u
            if path.error <= cross_at:
                cross_at = FACE_RETRY * path.error
                yield from self._cross_over(path)
            if path.error <= NEAR_AIM * self.aim:
                yield self.units.restore(path.v, path.u)
            if path.u_size > RUNAWAY * u_size:
                here = self.units.restore(path.v, path.u)
                for multipliers in (path.u, path.u - u):
                    yield Ray(here, dy=self.units.multiplier(path.ramps, multipliers))
            if path.v_size > RUNAWAY * v_size:
                here = Point(start.x, self.units.restore(path.v, path.u).y)
                yield Ray(here, dx=self.units.direction(path.v - v))
            v, u = path.v, path.u
        yield self.units.restore(*best[1:])

    def _least_violation(self, start: Point) -> Iterator[Ray]:
        if self.limit < math.inf or self.seems_feasible or not self.units.graph.rows.size:
            return
        path = self._path(self.units.problem.least_violation())
        for _ in self._interior_steps(path, Stage.LEAST_VIOLATION):
            if path.value > 0 and path.dual_residual < 1e-5 * path.value:
                yield Ray(start, dy=self.units.multiplier(path.ramps, path.u))
            if path.error < NEAR_ROUNDING:
                return
