"""Re-solve a wide dense problem on the few columns that the last solution used, or nearly used.

The others stay on their kinks or bounds for as long as their optimality conditions hold, which is
checked on the whole problem. If too many break, the whole problem takes over.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxadmm.context.memory import Memory
from cvxadmm.context.setup import Setup
from cvxadmm.forms.graph import Graph
from cvxadmm.methods.base import Algorithm, Progress
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Dense
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.routes.merged import Merged
from cvxadmm.support.arrays import Array, Mask

# An entry is held only if its slope could grow this much without moving it.
MARGIN = 1.25
# With more of the columns, or less data, a new factorisation costs more than it saves.
LARGEST_SHARE, LEAST_ENTRIES = 0.35, 200_000
# A working set that has not converged by then gives way to the whole problem.
MOST_ITERATIONS = 100


def _slope(model: Model, point: Point) -> Array:
    return model.quadratic(point.x)[1] + model.A.rmatvec(point.y)


def entries_to_hold(setup: Setup, point: Point, among: Mask | None = None) -> Mask | None:
    """The dense columns that rest at `point`, if leaving them out saves most of the work."""
    model, wide = setup.model, np.zeros(setup.model.size, bool)
    for piece in (*model.A.pieces, *model.C.pieces):
        if not isinstance(piece.operator, Dense):
            return None
        wide[piece.column_slice] |= piece.columns.size > piece.rows.size
    if not wide.any() or model.A.cost + model.C.cost < LEAST_ENTRIES:
        return None
    if not all(isinstance(term.function, Piecewise) for term in model.terms):
        return None
    held = setup.prox_gradient_step(point.x, MARGIN * _slope(model, point))[0] == point.x
    held &= wide & model.has_term if among is None else among
    return held if 0 < (wide & ~held).sum() <= LARGEST_SHARE * wide.sum() else None


def _without(model: Model, held: Mask, x: Array) -> Model:
    """The problem in the other entries, with the held ones fixed at x."""
    kept, fixed = np.flatnonzero(~held), x * held
    b, d, q = model.b, model.d, model.q
    if fixed.any():
        b, d, q = b - model.A.matvec(fixed), d - model.C.matvec(fixed), q + model.P.matvec(fixed)
    terms = []
    for term in model.terms:
        if (inside := np.flatnonzero(~held[term.entries])).size:
            function = term.function.restrict(inside, term.index.size)
            terms.append(Term(function, np.searchsorted(kept, term.index[inside])))
    A, C, P = model.A.take(None, kept), model.C.take(None, kept), model.P.take(kept, kept)
    return Model(A, b, P, C, d, q[kept], 0.0, terms, [Part("working set", np.arange(kept.size))])


class WorkingSet(Algorithm):
    stride = 20
    max_iter = Merged.max_iter

    def __init__(
        self, setup: Setup, start: Point, held: Mask, whole: Callable[[Point], Algorithm]
    ) -> None:
        super().__init__(setup)
        self.held, self.x, self.whole = held, start.x, whole
        small = replace(setup, model=_without(setup.model, held, start.x), memory=Memory())
        graph = Graph(small)
        first = Point(start.x[~held], start.y, None if start.u is None else start.u[~held])
        self.inner = inner = Merged(small, graph, graph.system_candidate, first)
        self.plan, self.acceleration, self.work = inner.plan, inner.acceleration, inner.work
        self.rho = inner.rho
        self.plan.remarks.append(f"working set: {held.sum()} of {held.size} entries held at rest")

    def step(self) -> None:
        self.inner.step()
        self.rho = self.inner.rho

    def point(self) -> Point:
        small, held = self.inner.point(), self.held
        x = self.x.copy()
        x[~held] = small.x
        moved, u = self.setup.prox_gradient_step(x, _slope(self.setup.model, Point(x, small.y)))
        x[held], u[~held] = moved[held], small.u
        return Point(x, small.y, u)

    def adapt(self, iteration: int, progress: Progress) -> Algorithm | None:
        point = progress.point
        if iteration >= MOST_ITERATIONS:
            return self.whole(point)
        if (point.x == self.x)[self.held].all():
            return self if self.inner.adapt(iteration, progress) else None
        held = entries_to_hold(self.setup, point, self.held & (point.x == self.x))
        return (
            self.whole(point) if held is None else WorkingSet(self.setup, point, held, self.whole)
        )

    def restart(self) -> None:
        self.inner.restart()

    @property
    def state(self) -> Array:
        return self.inner.state

    @state.setter
    def state(self, vector: Array) -> None:
        self.inner.state = vector

    def metric(self, change: Array) -> Array:
        return self.inner.metric(change)
