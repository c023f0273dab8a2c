"""A model with some of its entries held where they are."""

from dataclasses import replace

import numpy as np

from cvxadmm.context.memory import Memory
from cvxadmm.context.setup import Setup
from cvxadmm.model import Model, Part, Point
from cvxadmm.prox.base import terms_on
from cvxadmm.scaling.equilibration import Scaling
from cvxadmm.support.arrays import Array, Mask


class Restriction:
    """`setup` is the problem in the entries that are not held, which make up whole groups."""

    def __init__(self, whole: Setup, held: Mask, x: Array) -> None:
        model, self.held, self.fixed = whole.model, held, x * held
        self.kept = kept = np.flatnonzero(~held)
        b, d, q = model.b, model.d, model.q
        if self.fixed.any():
            b, d = b - model.A.matvec(self.fixed), d - model.C.matvec(self.fixed)
            q = q + model.P.matvec(self.fixed)
        terms = terms_on(model.terms, ~held, np.cumsum(~held) - 1)
        A, C, P = model.A.take(None, kept), model.C.take(None, kept), model.P.take(kept, kept)
        small = Model(A, b, P, C, d, q[kept], 0.0, terms, [Part("in use", np.arange(kept.size))])
        self.whole = whole
        self.setup = replace(whole, model=small, start=None, memory=Memory(), origin=None)

    def in_whole_units(self) -> Setup:
        """The same problem, measured as the whole one is."""
        setup, units, kept = replace(self.setup), self.whole.scaling, self.kept
        setup.scaling = Scaling(
            units.entry[kept], units.row, units.entry_worth[kept], units.row_worth
        )
        return setup

    def enter(self, point: Point) -> Point:
        return Point(point.x[self.kept], point.y, None if point.u is None else point.u[self.kept])

    def slope(self, small: Point) -> Array:
        """∇quadratic(x) + Aᵀy of the whole model. The residuals need only the columns in use."""
        whole, part = self.whole.model, self.setup.model
        slope = whole.q + whole.C.rmatvec(part.C.matvec(small.x) - part.d)
        if not whole.P.is_zero:
            slope += whole.P.matvec(self.restore(small).x)
        return slope + whole.A.rmatvec(small.y) if small.y.size else slope

    def restore(self, small: Point) -> Point:
        """The whole model's point. Its u is right only on the entries in use."""
        x, u = self.fixed.copy(), np.zeros(self.fixed.size)
        x[self.kept] = small.x
        if small.u is None:
            return Point(x, small.y)
        u[self.kept] = small.u
        return Point(x, small.y, u)
