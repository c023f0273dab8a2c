"""The loop for the parallel methods, whose iterates may be on a cluster."""

import math
import sys
import weakref
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cvxadmm.blocks import BlockProblem
from cvxadmm.context.memory import Memory
from cvxadmm.context.options import Options
from cvxadmm.context.setup import Setup
from cvxadmm.driver.loop import Run
from cvxadmm.driver.result import Iterate, Result
from cvxadmm.finish.piecewise import Ray
from cvxadmm.methods.base import Algorithm
from cvxadmm.methods.simultaneous import Parallel
from cvxadmm.parallel.sharded_problem import outline
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.support.arrays import largest
from cvxadmm.support.clock import no_tick
from cvxadmm.verify.claims import Audit
from cvxadmm.verify.optimality import Certifier, Report, norm
from cvxadmm.verify.remote import (
    ReducedCertifier,
    ReducedReport,
    RemotePoint,
    prove_infeasible,
    shard_sums,
)

# Certificates are sought once a residual has stayed the same to within this share.
STEADY = 1e-3


class ParallelRun(Run):
    """Judges each move's end by reductions, with the multiplier that the move saw.

    That needs no product beyond the step's own. x is gathered only if it is asked for, or passes.
    """

    method: Parallel

    def __init__(self, name: str, setup: Setup, audit: Audit | None = None) -> None:
        super().__init__(name, setup, audit)
        self.points: weakref.WeakSet[RemotePoint] = weakref.WeakSet()
        self.previous: ReducedReport | None = None
        self.next_search = 0

    def begin(self) -> None:
        super().begin()
        self.sharded = self.method.sharded
        self.reduced = ReducedCertifier(self.sharded)

    def advance(self, every: bool) -> Iterate | None:
        if (every or self.options.textbook) and not self.reduced.slacks.rows.size:
            self.method.measure = shard_sums
        return super().advance(every)

    def _measure(self, method: Algorithm) -> Report:
        assert isinstance(method, Parallel)
        while True:
            assert method.seen is not None
            reduced = ReducedReport(self.reduced, method.seen)
            shown: Any = RemotePoint(
                self.sharded, method.now if self.options.textbook else method.seen
            )
            self.points.add(shown)
            reduced.raw = shown
            reduced.primal_residual = norm(shown.residual)
            report = self._fetched(reduced) if reduced.finite and reduced.optimal else reduced
            if not method.is_stale:
                return report
            method.step()

    def _fetched(self, reduced: ReducedReport) -> Report:
        """A report that needs the workers no more. If the data is here, its own test decides."""
        point, shown = self.sharded.point(reduced.state), reduced.raw
        assert point.u is not None and isinstance(shown, RemotePoint)
        if self.setup.deferred:
            _ = reduced.error
            report: Report = reduced
            reduced.point, reduced.u, reduced.is_remote = point, point.u, False
        else:
            report = self.certifier.measure(point)
        report.raw = shown.fetched if self.options.textbook else point
        report.primal_residual = reduced.primal_residual
        return report

    def _consider(self, report: Report, is_converging: bool = False) -> None:
        if isinstance(report, ReducedReport) and not report.optimal:
            previous, self.previous = self.previous, report
            if previous and self.best is None and self.iteration >= self.next_search:
                self._search(previous, report)
        else:
            super()._consider(report, is_converging)

    def _examine(self, ray: Ray) -> None:
        if not self.setup.deferred:  # else there is no data here to examine it on
            super()._examine(ray)

    def _search(self, previous: ReducedReport, report: ReducedReport) -> None:
        """With no solution, a residual tends to a constant. Only then look for a certificate."""
        residuals = ((r.primal_residual, r.dual_residual) for r in (previous, report))
        if not any(abs(a - b) < STEADY * a for a, b in zip(*residuals, strict=True)):
            return
        self.next_search = int(1.3 * self.iteration)
        if self.setup.deferred:
            dy = report.state.y - previous.state.y
            proof = prove_infeasible(self.sharded, dy, report.size)
            self._end_without_solution(self.search.weigh(proof, self.iteration, infeasible=True))
        else:
            before, now = (self.sharded.point(r.state) for r in (previous, report))
            if previous.is_current:
                self._examine(Ray(now, now.x - before.x, now.y - before.y))

    def _finish(self, method: Algorithm, start: Report) -> bool:
        if isinstance(start, ReducedReport):
            start = self._fetched(start)
        return start.finite and super()._finish(method, start)

    def _size(self, report: Report) -> float:
        if not isinstance(report, ReducedReport):
            return super()._size(report)
        scaling = self.reduced.scaling
        return max(report.size, largest(report.state.y * scaling.row / scaling.row_worth))

    def _bring_home(self) -> None:
        """Fetch the last report's point. If part of it was lost, one more step replaces it."""
        while isinstance(report := self.report, ReducedReport) and report.is_remote:
            self.sharded.executor.tick = no_tick  # the time limit may be why the run is ending
            self.report = self._fetched(report)
            if not report.is_current:
                self.method.step()
                self.report = self._measure(self.method)

    def stop(self, limit: str) -> None:
        self._bring_home()
        super().stop(limit)

    def close(self) -> None:
        try:
            if self.status is not None:
                self._bring_home()
            if self.status is not None or isinstance(sys.exception(), GeneratorExit | None):
                self.previous = None
                with suppress(RuntimeError):  # the cluster may have gone first
                    for point in list(self.points):
                        _ = point.fetched  # for an iterate that the user still holds
        finally:
            for point in self.points:
                point.source = None
            super().close()

    def result(self) -> Result:
        if self.report is None and self.setup.deferred:  # the time ran out before any iterate
            self.setup = replace(self.setup)  # without what was cached before the sizes were known
            self.certifier = Certifier(self.setup)
            return replace(super().result(), value=math.nan)
        return super().result()


def deferred_setup(problem: BlockProblem, options: Options, memory: Memory) -> Setup:
    """The set-up for blocks that only a client's workers will load."""
    for refused, what in (
        (problem.H is not None, "H"),
        (options.blocks not in (None, "auto", "variables"), "blocks="),
        (options.polish, "polish=True"),
    ):
        if refused:
            raise ValueError(
                f"{what} needs all the data in one place, but deferred blocks stay on the workers. "
                "Leave it out, or solve without a client."
            )
    setup = Setup(outline(problem.b), options, None, memory.clock, memory, problem.blocks)
    entries, rows = np.ones(0), np.ones(problem.b.size)
    setup.scaling = Scaling(entries, rows, entries, rows)
    return setup
