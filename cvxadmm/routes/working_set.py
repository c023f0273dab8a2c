"""The working-set route of sgs-admm, for many columns of which few are in use.

    solve for the entries in the set, with the others held on their kinks or bounds
    take the slope of the whole problem, and let in the held entries that it would move furthest

In the first rounds, an entry leaves when it is well at rest. Groups enter and leave whole. The
problem on the set goes by proximal gradient steps if it can and they pay, and else by the merged
route. If the set grows large or the rounds cost too much, the whole problem takes over.
"""

import math

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.model import Point
from cvxadmm.operators import Dense, Kronecker
from cvxadmm.prox.euclidean import Norm2
from cvxadmm.prox.largest import NormInf
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.wrappers import unshifted
from cvxadmm.routes.composite import Composite, as_composite
from cvxadmm.routes.gradients import smooth_entries
from cvxadmm.routes.merged import merged_on
from cvxadmm.routes.paced import Successor
from cvxadmm.routes.proximal_gradient import ProximalGradient
from cvxadmm.routes.restriction import Restriction
from cvxadmm.routes.rounds import Rounds
from cvxadmm.scaling.equilibration import tied_entries
from cvxadmm.support.arrays import Array, Mask

# An entry is held only if its slope could grow this much without moving it.
MARGIN = 1.2
# Entries that only this margin would move rank after those that the slope itself would.
TIE_BREAK = 1e-12
# After so many cheap rounds no entry leaves, so that the sets cannot cycle.
ROUNDS_WITH_LEAVING = 5
# The first set has this many entries, or this share of the rows. Fewer take more rounds.
FIRST_SIZE, FIRST_SHARE = 100, 0.25
# A set has room for this many times the entries in use, and the equalities.
ROOM = 2.5
# With a larger share of the entries, the whole problem is as cheap.
LARGEST_SHARE = 0.4
# With no multipliers yet, the rows' misses times this stand in, so that they rank the columns.
URGENCY = 1e3


def entries_that_may_rest(setup: Setup) -> Mask:
    """Those with a kink or a bound, in columns that can be left out of the data."""
    model = setup.model
    may = np.zeros(model.size, bool)
    for term in model.terms:
        if isinstance(unshifted(term.function)[0], Piecewise | Norm2 | NormInf):
            may[term.entries] = ~smooth_entries(term.function, term.index.size)
    may &= model.A.column_counts() + model.C.column_counts() > 1
    for piece in (*model.A.pieces, *model.C.pieces, *model.P.pieces):
        if isinstance(operator := piece.operator, Kronecker):
            # The product keeps its kind if the rows or columns of X that it mixes leave whole.
            groups = tied_entries(model)[piece.columns].reshape(-1, operator.argument[0])
            if operator.right is None and (groups == groups[:1]).all():
                continue
            if operator.left is None and (groups == groups[:, :1]).all():
                continue
        if not isinstance(operator, Dense):
            may[piece.column_slice] = False
    return may


class WorkingSet(Rounds):
    def __init__(
        self, setup: Setup, may_rest: Mask, composite: Composite | None, successor: Successor
    ) -> None:
        super().__init__(setup, "working set", successor)
        model, self.by_gradients = setup.model, composite is not None
        piecewise = all(isinstance(term.function, Piecewise) for term in model.terms)
        self.ties = None if piecewise else tied_entries(model)
        self.may_rest = self._by_group((~may_rest).astype(float)) == 0
        self.equalities = model.b.size - setup.slacks.rows.size
        rows = model.b.size + model.d.size
        self.size = max(FIRST_SIZE, FIRST_SHARE * min(rows, self.may_rest.sum() / 2))
        self._choose(*self._first_point(composite))

    def end_round(self) -> bool:
        point, slope = self._price()
        if (point.x == self.restriction.fixed)[self.held].all():
            return True
        self._choose(self.restriction.restore(self.inner.point()), slope)
        return False

    def _by_group(self, values: Array) -> Array:
        """The sum over each entry's group."""
        ties = self.ties
        return values if ties is None else np.bincount(ties, values)[ties].astype(float)

    def _first_point(self, composite: Composite | None) -> tuple[Point, Array]:
        """The start and its slope. The entries that are as near zero as can be count as held."""
        setup, model, point = self.setup, self.setup.model, self.setup.first_point()
        x, rest = point.x, np.zeros(model.size)
        self.rest = rest
        for term in model.terms:
            if self.may_rest[at := term.entries].any():
                x[at], rest[at] = term.function.project(x[at]), term.function.project(rest[at])
        self.held = self.may_rest & (self._by_group(np.abs(x - rest)) == 0)
        if not (model.b.size or x.any()):
            return point, model.slope_at_zero
        if composite is not None and math.isfinite((first := composite.evaluate(x.copy())).value):
            return Point(first.x, first.y, point.u), first.slope
        if point.u is not None:
            return point, self._slope(point)
        misses = model.A.matvec(x) - model.b
        return point, self._slope(Point(x, URGENCY * setup.scaling.row_penalty * misses))

    def _slope(self, point: Point) -> Array:
        model, self.budget = self.setup.model, self.budget - self.pass_cost
        return model.quadratic(point.x)[1] + model.A.rmatvec(point.y)

    def _price(self) -> tuple[Point, Array]:
        """The whole model's point, with each held entry moved by a short proximal step."""
        small, held, self.budget = self.inner.point(), self.held, self.budget - self.pass_cost
        point, slope = self.restriction.restore(small), self.restriction.slope(small)
        x, u = self.setup.prox_gradient_step(point.x, slope)
        exact = None if point.u is None else np.where(held, u, point.u)
        self.priced = Point(np.where(held, x, point.x), point.y, exact)
        return self.priced, slope

    def _choose(self, point: Point, slope: Array) -> None:
        """Keep the entries in use, and fill the set with those that the slope would move most."""
        setup, x = self.setup, point.x
        pushed = slope + (MARGIN - 1) * (slope - setup.model.q)
        surely, nearly = (setup.prox_gradient_step(x, s)[0] - x for s in (slope, pushed))
        urge = self._by_group((surely**2 + TIE_BREAK * nearly**2) / setup.scaling.entry**2)
        urge *= self.may_rest
        in_use, waiting = self.may_rest & ~self.held, urge[(urge > 0) & self.held]
        if self.rounds <= (ROUNDS_WITH_LEAVING if self.by_gradients else 1):
            in_use &= urge > 0
        support = int(np.count_nonzero(in_use & (x != self.rest)))
        self.size = max(self.size, ROOM * max(support, self.equalities))
        room = int(max(self.size - in_use.sum(), self.size / 3))
        bar = np.partition(waiting, -room)[-room] if waiting.size > room else 0.0
        chosen = in_use | ((urge > 0) & (urge >= bar))
        if not 0 < chosen.sum() <= LARGEST_SHARE * self.may_rest.sum():
            self.failure, self.has_gained = "too many entries were in use", self.by_gradients
            return
        self.held, self.is_full = self.may_rest & ~chosen, waiting.size > room
        self.restriction = Restriction(setup, self.held, x)
        self._solve_on_the_set(self.restriction.enter(point))

    def _solve_on_the_set(self, start: Point) -> None:
        small, inner = self.restriction.setup, None
        if self.by_gradients and (composite := as_composite(small.model)) is not None:
            units = self.restriction.in_whole_units()
            inner = ProximalGradient(units, composite, start, self.successor)
        left_out = f"with {self.held.sum()} of {self.held.size} entries held at rest"
        self.begin_round(inner or merged_on(small, start), self.is_full, left_out)

    def leave_gradients(self) -> None:
        self.by_gradients = False
        self._solve_on_the_set(self.inner.point())

    def whole_point(self) -> Point:
        return self._price()[0]
