"""The merged route on a model whose cones are scaled, now and then, to suit the iterate.

There are finitely many changes, so after the last it is two-block ADMM on an equivalent problem.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxadmm.context.memory import Memory
from cvxadmm.context.plan import Event, Happening
from cvxadmm.context.setup import Setup
from cvxadmm.forms.cone_scalings import ConeScaling, ScaledCones, cone_scalings, is_scalable
from cvxadmm.forms.graph import Graph
from cvxadmm.linsolve.system import CALL, Candidate
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.model import Point
from cvxadmm.routes.merged import FACTORISATIONS, Merged, merged_on
from cvxadmm.support.arrays import Array

# The first look, the factor from one to the next, and the most changes. Each begins ADMM afresh.
FIRST_LOOK, SPACING, MOST_CHANGES = 40, 1.4, 20
# In logarithms: sides less far apart than the first do no harm. The iterate is trusted up to the
# second, and a scaling beyond the third would magnify rounding.
HARMLESS, LARGEST_MOVE, LARGEST_SCALING = 0.75, 6.0, 60.0
# A change costs about this many calls to restate the model, besides factorising.
RESTATING = 500


class MergedOnCones(Algorithm):
    """`inner` iterates, on the user's model at first. The driver sees only the user's."""

    stride, max_iter = Merged.stride, Merged.max_iter

    def __init__(self, inner: Merged) -> None:
        super().__init__(inner.setup)
        self.inner, self.graph, self.plan = inner, inner.graph, inner.plan
        self.acceleration, self.work, self.rho = inner.acceleration, inner.work, inner.rho
        self.scaled: ScaledCones | None = None
        self.r: list[Array] = []
        self.next_look, self.changes, self.began = FIRST_LOOK, 0, 0

    def step(self) -> None:
        self.inner.step()

    def run_ahead(self, most: int, accuracy: float) -> int:
        return self.inner.run_ahead(most, accuracy)

    def point(self) -> Point:
        point = self.inner.point()
        return point if self.scaled is None else self.scaled.restore(point)

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        changed = self._is_due(iteration) and self._rescale(iteration)
        changed = changed or self.inner.adapt(iteration - self.began, progress) is not None
        self.rho = self.inner.rho
        return self if changed else None

    def _is_due(self, iteration: int) -> bool:
        price = FACTORISATIONS * self.inner.candidate.factor_cost + RESTATING * CALL
        paid = (iteration - self.began) * ((self.work or 0) + 10 * CALL) >= price
        if iteration < self.next_look or not paid or self.changes >= MOST_CHANGES:
            return False
        self.next_look = int(SPACING * iteration)
        return True

    @cached_property
    def scalings(self) -> list[ConeScaling]:
        return list(cone_scalings(self.setup.model, self.setup.slacks))

    def _rescale(self, iteration: int) -> bool:
        setup, point = self.setup, self.point()
        scalings = self.scalings
        wanted = [cones.imbalance(point) for cones in scalings]
        old = self.r or [np.zeros(r.shape) for r in wanted]
        moves = [np.where(r != 0, r - before, 0.0) for r, before in zip(wanted, old, strict=True)]
        if not any(np.sqrt(np.mean(move**2)) > HARMLESS for move in moves):
            return False
        self.r = [
            (before + move.clip(-LARGEST_MOVE, LARGEST_MOVE)).clip(
                -LARGEST_SCALING, LARGEST_SCALING
            )
            for before, move in zip(old, moves, strict=True)
        ]
        self.scaled = ScaledCones(
            setup.model, setup.slacks, list(zip(scalings, self.r, strict=True))
        )
        start = self.scaled.enter(point)
        inner = replace(setup, model=self.scaled.model, start=start, memory=Memory(setup.clock))
        self.inner = merged_on(inner, start)
        self.changes, self.began = self.changes + 1, iteration
        if self.changes == 1:
            self.plan.events.append(Event(Happening.CONES_SCALED, iteration))
        return True

    def close(self) -> None:
        self.inner.close()

    @property
    def state(self) -> Array:
        return self.inner.state

    @state.setter
    def state(self, vector: Array) -> None:
        self.inner.state = vector

    def metric(self, change: Array) -> Array:
        return self.inner.metric(change)


def merged_route(
    setup: Setup, graph: Graph, candidate: Candidate, start: Point | None
) -> Algorithm:
    merged = Merged(setup, graph, candidate, start)
    return MergedOnCones(merged) if any(map(is_scalable, setup.model.terms)) else merged
