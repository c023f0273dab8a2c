"""The working-rows route of sgs-admm, for many rows of which few end on a kink or a bound.

    solve with the rows near a corner, and each other row's term replaced by its present line
    let in the rows that have left their lines, and those that have come nearest to it

A row on a line has a known multiplier, so it only adds to the linear cost. The first lines come
from proximal gradient steps on the problem with its corners rounded.
"""

from dataclasses import replace

import numpy as np

from cvxadmm.context.memory import Memory
from cvxadmm.context.setup import Setup
from cvxadmm.forms.terms import table_of
from cvxadmm.model import Model, Part, Point
from cvxadmm.prox.base import Term, terms_on
from cvxadmm.prox.piecewise import (
    LEFT,
    LEFT_SLOPE,
    LEFT_SOFTNESS,
    LOWER,
    RIGHT,
    RIGHT_SLOPE,
    UPPER,
    Piecewise,
)
from cvxadmm.routes.composite import as_composite
from cvxadmm.routes.merged import merged_on
from cvxadmm.routes.paced import Successor
from cvxadmm.routes.proximal_gradient import ProximalGradient
from cvxadmm.routes.rounds import Rounds
from cvxadmm.support.arrays import Array

# The route is tried with this many rows for each variable, and this much dense data.
TALL, LEAST_DATA = 20, 500_000
# The first set has this many rows for each variable, and this share of all rows.
ROWS_EACH, FIRST_SHARE = 3, 0.04
# A later round lets in at most this share more, and rows never leave.
GROWTH = 0.5
# With a larger share of the rows, the whole problem is as cheap.
LARGEST_SHARE = 0.5
# Corners are rounded over this many units. Sharper ones rank the rows better, but slow the steps.
ROUNDING = 0.05


def is_tall(setup: Setup) -> bool:
    """Are there many dense rows, each with a slack whose only cost is piecewise linear?"""
    model, slacks = setup.model, setup.slacks
    rows, dense = model.b.size, model.A.cost - model.A.stored
    if slacks.rows.size < rows or rows < TALL * (model.size - rows) or dense < LEAST_DATA:
        return False
    is_linear = np.zeros(model.size, bool)
    for term in model.terms:
        is_linear[term.entries] = isinstance(term.function, Piecewise) and term.function.polyhedral
    return bool((is_linear & (model.P.column_counts() == 0))[slacks.columns].all())


def _rounded(table: Array, widths: Array, penalties: Array) -> Piecewise:
    """Each kink as a Huber function, or each bound as a squared distance where there is no kink."""
    out = table.copy()
    out[:, LOWER], out[:, UPPER] = -np.inf, np.inf
    for side in (0, 1):
        slope, bound = table[:, LEFT_SLOPE + side], table[:, side]
        bounded = np.isfinite(bound) & (slope == 0)
        out[bounded, LEFT + side], out[bounded, LEFT_SLOPE + side] = bound[bounded], np.inf
        softness = np.divide(widths, slope, out=bounded / penalties, where=slope > 0)
        out[:, LEFT_SOFTNESS + side] = softness
    out[:, LEFT] = np.where(out[:, LEFT_SLOPE] > 0, out[:, LEFT], out[:, RIGHT])
    out[:, RIGHT] = np.where(out[:, RIGHT_SLOPE] > 0, out[:, RIGHT], out[:, LEFT])
    return Piecewise.from_table(out)


def _lines(table: Array, s: Array) -> tuple[Array, Array, Array]:
    """The slope of the straight piece that is nearest to each s, and that piece's ends."""
    s = s.clip(table[:, LOWER], table[:, UPPER])
    left, right = (
        np.where(table[:, LEFT_SLOPE] > 0, table[:, LEFT], -np.inf),
        np.where(table[:, RIGHT_SLOPE] > 0, table[:, RIGHT], np.inf),
    )
    below, above = s < left, s > right
    slope = above * table[:, RIGHT_SLOPE] - below * table[:, LEFT_SLOPE]
    low = np.where(below, -np.inf, np.where(above, right, left))
    high = np.where(below, left, np.where(above, np.inf, right))
    return slope, np.maximum(low, table[:, LOWER]), np.minimum(high, table[:, UPPER])


class WorkingRows(Rounds):
    def __init__(self, setup: Setup, successor: Successor) -> None:
        super().__init__(setup, "working set of rows", successor)
        model, self.slacks, units = setup.model, setup.slacks, setup.scaling
        at, self.is_free = self.slacks.columns, self.slacks.others(model.size)
        self.table, self.units = table_of(model.terms, model.size)[at], units.entry[at]
        self.is_in = np.zeros(at.size, bool)
        rounded = _rounded(self.table, ROUNDING * self.units, units.entry_penalty[at] / ROUNDING)
        terms = [*terms_on(model.terms, self.is_free, np.arange(model.size)), Term(rounded, at)]
        smooth = replace(setup, model=replace(model, terms=terms))
        smooth.scaling, composite = units, as_composite(smooth.model)
        assert composite is not None
        inner = ProximalGradient(smooth, composite, setup.start, successor)
        self.begin_round(inner, True, "with the rows' corners rounded")

    def end_round(self) -> bool:
        self.priced = point = self.whole_point()
        if not self.is_in.any():
            self.leave_gradients()
            return False
        if (self.is_in | (self.room >= 0)).all():
            return True
        self._let_in(int(GROWTH * self.is_in.sum()), point)
        return False

    def leave_gradients(self) -> None:
        point, free = self.inner.point(), int(self.is_free.sum())
        s = point.x[self.slacks.columns]
        self.slope, self.low, self.high = _lines(self.table, s)
        self.room = np.minimum(s - self.low, self.high - s) / self.units
        self._let_in(int(ROWS_EACH * free + FIRST_SHARE * s.size), point)

    def _let_in(self, count: int, point: Point) -> None:
        """Add the rows with the least room on their lines, and begin a round."""
        if self.is_in.sum() + count > LARGEST_SHARE * self.is_in.size:
            self.failure, self.has_gained = "too many rows were near a corner", False
            return
        room = np.where(self.is_in, np.inf, self.room)
        self.is_in[np.argpartition(room, count)[:count]] = True
        self.rows, self.keeps = np.flatnonzero(self.is_in), self.is_free.copy()
        self.keeps[self.slacks.columns[self.rows]] = True
        self.known = -(self.setup.model.q[self.slacks.columns] + self.slope) * ~self.is_in
        self.known /= self.slacks.coefficients
        u = None if point.u is None else point.u[self.keeps]
        inner = merged_on(self._smaller(), Point(point.x[self.keeps], point.y[self.rows], u))
        left_out = f"with {self.is_in.size - self.rows.size} of {self.is_in.size} rows on lines"
        self.begin_round(inner, bool((room < 0).sum() > count), left_out)

    def _smaller(self) -> Setup:
        model, kept = self.setup.model, np.flatnonzero(self.keeps)
        q = (model.q + model.A.rmatvec(self.known))[kept]
        A, C, P = model.A.take(self.rows, kept), model.C.take(None, kept), model.P.take(kept, kept)
        terms = terms_on(model.terms, self.keeps, np.cumsum(self.keeps) - 1)
        parts = [Part("in use", np.arange(kept.size))]
        small = Model(A, model.b[self.rows], P, C, model.d, q, 0.0, terms, parts)
        return replace(self.setup, model=small, start=None, memory=Memory(), origin=None)

    def whole_point(self) -> Point:
        """Each row left out gives its slack a value, which is then moved onto its line."""
        small, model, at = self.inner.point(), self.setup.model, self.slacks.columns
        if not self.is_in.any():  # the rounded problem's subgradient is not this one's
            return Point(small.x, small.y)
        x, u, y = np.zeros(model.size), np.zeros(model.size), self.known.copy()
        x[self.keeps], self.budget = small.x, self.budget - 2 * self.pass_cost
        s = (model.b - model.A.matvec(x * self.is_free)) / self.slacks.coefficients
        self.room = np.minimum(s - self.low, self.high - s) / self.units
        x[at], u[at] = s.clip(self.low, self.high), self.slope
        x[self.keeps], u[self.keeps], y[self.rows] = small.x, small.u, small.y
        return Point(x, y, u)
