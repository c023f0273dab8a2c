"""The stages of the Newton finish, as a stream of candidates for the driver to verify."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.finish.equations import Equations
from cvxadmm.finish.interior_point import InteriorPoint
from cvxadmm.finish.problem import Problem, Units
from cvxadmm.finish.semismooth import Semismooth
from cvxadmm.forms.graph import Graph
from cvxadmm.model import Point
from cvxadmm.support.arrays import Array

SEMISMOOTH, BARRIER, VIOLATION = "semismooth Newton", "barrier", "least-violation"
LONGEST_PATH = 200
# The barrier has stalled once none of its measures has halved for this many steps.
PATIENCE = 30
# Iterates this many times their first size may be running off along a certificate.
RUNAWAY = 1e3
# The first proximal weight, from an ADMM iterate and from the end of the path.
FROM_START, FROM_PATH = 1e-4, 1e-6


@dataclass(frozen=True, eq=False)
class Ray:
    """A direction that may prove infeasibility (dy) or unboundedness (dx), as seen from `at`."""

    at: Point
    dx: Array | None = None
    dy: Array | None = None


class Finish:
    """One attempt. `aim` is the relative accuracy at which a point becomes worth verifying."""

    def __init__(self, setup: Setup, graph: Graph, aim: float) -> None:
        self.tick, self.aim = setup.clock.tick, aim
        self.units = Units(graph, setup.scaling)
        self.candidate = graph.system_candidate
        self.system = self.candidate.build()
        #: (stage, steps), in the order in which they ran.
        self.stages: list[tuple[str, int]] = []
        self.steps = 0
        self.limit = math.inf
        self.seems_feasible = False

    def hurry(self, steps: int) -> None:
        """An answer is in hand: take at most this many more steps to sharpen it."""
        self.limit = min(self.limit, self.steps + steps)

    def summary(self) -> str:
        totals: Counter[str] = Counter()
        for stage, steps in self.stages:
            totals[stage] += steps
        runs = self.stages if len(self.stages) <= 4 else totals.items()
        counts = [f"{steps} {stage} step{'s' * (steps != 1)}" for stage, steps in runs]
        return (", then " if len(self.stages) <= 4 else " and ").join(counts) or "no steps"

    def _count(self, stage: str) -> None:
        done = self.stages.pop()[1] if self.stages and self.stages[-1][0] == stage else 0
        self.stages.append((stage, done + 1))
        self.steps += 1
        self.tick()

    def _equations(self, problem: Problem) -> Equations:
        return Equations(problem, self.units, self.system)

    def _barrier(self, problem: Problem) -> InteriorPoint:
        solves = self.candidate.factor_cost / self.candidate.solve_cost
        return InteriorPoint(
            self._equations(problem), correctors=int(solves > 30) + int(solves > 100)
        )

    def candidates(self, start: Point, warm: bool) -> Iterator[Point | Ray]:
        """Semismooth Newton from `start` if `warm`; then the barrier path; then a certificate."""
        stages = [self._from_start] if warm else []
        for stage in (*stages, self._along_path, self._least_violation):
            if self.steps < self.limit:
                try:
                    yield from stage(start)
                except np.linalg.LinAlgError:
                    continue

    def _from_start(self, start: Point) -> Iterator[Point]:
        equations = self._equations(self.units.problem)
        yield from self._settle(Semismooth(equations, *self.units.enter(start), FROM_START), 8)

    def _settle(self, newton: Semismooth, patience: int) -> Iterator[Point]:
        """Newton steps, until `patience` of them gain no digit. Short ones count twice."""
        best, idle = math.inf, 0
        while idle < patience and self.steps < self.limit:
            solved = newton.step()
            self._count(SEMISMOOTH)
            idle += 1 if newton.length > 0.1 else 2
            if math.isnan(newton.length):
                return
            if solved:
                if newton.error <= 3 * self.aim:
                    yield self.units.restore(newton.v, newton.u)
                    if newton.error < 1e-15:
                        return
                if newton.error < 0.1 * best:
                    best, idle = newton.error, 0

    def _snap(self, path: InteriorPoint) -> Iterator[Point]:
        """Go from near the end of the path to the face that it is heading for."""
        equations = self._equations(path.problem)
        equations.floors = path.equations.floors.copy()
        newton = Semismooth(equations, path.v[: path.problem.n], path.face(), FROM_PATH)
        newton.jump()
        self._count(SEMISMOOTH)
        yield from self._settle(newton, 3)

    def _follow(self, path: InteriorPoint, stage: str) -> Iterator[None]:
        """Step until the path ends or stalls."""
        marks, idle = np.full(3, np.inf), 0
        while path.steps < LONGEST_PATH and idle < PATIENCE and self.steps < self.limit:
            path.step()
            self._count(stage)
            if not (math.isfinite(path.error) and max(path.v_size, path.u_size) < 1e30):
                return
            yield
            measures = np.array([path.primal_residual, path.dual_residual, path.mu])
            halved = (measures < 0.5 * marks) & (marks > 1e-15)
            marks[halved] = measures[halved]
            idle = 0 if halved.any() else idle + (1 if path.error > 1e-13 else 5)

    def _along_path(self, start: Point) -> Iterator[Point | Ray]:
        path = self._barrier(self.units.problem)
        v, u, v_size, u_size = path.v, path.u, path.v_size, path.u_size
        best, snap_at = (path.error, v, u), max(self.aim, 1e-8)
        for _ in self._follow(path, BARRIER):
            self.seems_feasible |= path.primal_residual < 1e-11
            if path.error < best[0]:
                best = path.error, path.v, path.u
            if path.error <= snap_at:
                snap_at = 1e-3 * path.error if path.error > 1e-14 else -1.0
                yield from self._snap(path)
            if path.error <= 3 * self.aim:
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
        path = self._barrier(self.units.problem.least_violation())
        for _ in self._follow(path, VIOLATION):
            if path.value > 0 and path.dual_residual < 1e-5 * path.value:
                yield Ray(start, dy=self.units.multiplier(path.ramps, path.u))
            if path.error < 1e-13:
                return
