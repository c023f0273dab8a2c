"""Minimise exactly over rows that share no entry, each with at most one nonsmooth entry k.

With curvatures h, the other entries of a row would rest at t, and they give way to its multiplier:

    x_j = t_j − a_j y/h_j        y = (Σ a_j t_j + a_k x_k − b)/give        give = Σ a_j²/h_j

That leaves a quadratic in x_k, whose minimiser is one prox. A least-squares residual gives 1 more.
"""

import numpy as np

from cvxadmm.model import Model, Point
from cvxadmm.operators import stack_rows
from cvxadmm.prox.base import terms_on
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, as_slice


def has_separate_rows(model: Model) -> bool:
    """Is each entry in at most one row, and in no cross term?"""
    A, C, P = model.A, model.C, model.P
    if A.pieces or C.pieces or P.pieces or A.cost + C.cost > model.size:
        return False
    alone = (A.column_counts() + C.column_counts() <= 1).all() and A.row_counts().all()
    return bool(alone and (P.entry_rows == P.indices).all())


class SeparateRows:
    """The `copied` entries are drawn to a target. The rest have their whole cost here."""

    def __init__(self, model: Model) -> None:
        self.model, self.curvature = model, model.P.diagonal()
        self.M = M = stack_rows(model.A, model.C)
        elementwise, inner = np.zeros((2, model.size), bool)
        for term in model.terms:
            elementwise[term.entries] = isinstance(term.function, Piecewise)
        offers = np.flatnonzero(elementwise[M.indices] & (M.row_counts() > 1)[M.entry_rows])
        offers = offers[np.diff(M.entry_rows[offers], append=-1) != 0]
        offers = offers[np.argsort(M.indices[offers], kind="stable")]
        inner[M.indices[offers]] = True
        self.inner, self.inner_rows = as_slice(M.indices[offers]), as_slice(M.entry_rows[offers])
        self.coefficients = M.data[offers]
        self.terms = terms_on(model.terms, inner, np.cumsum(inner) - 1)

        plain = ~model.has_term & (self.curvature > 0)
        self.is_copied = ~inner & ~plain
        self.copied = as_slice(copied := np.flatnonzero(self.is_copied))
        self.on_copied = M.take(None, copied)
        self.plain_give = np.divide(1.0, self.curvature, out=np.zeros(model.size), where=plain)
        self.offset = -M.matvec(self.plain_give * model.q) - np.concatenate([model.b, model.d])

    def weigh(self, penalty: Array) -> None:
        """Prepare for this penalty on the copied entries."""
        q, give = self.model.q, self.M.squared_matvec(self.plain_give)
        self.yielding = 1 / (self.curvature[self.copied] + penalty)
        self.share, self.drift = penalty * self.yielding, q[self.copied] * self.yielding
        give += self.on_copied.squared_matvec(self.yielding)
        give[self.model.b.size :] += 1.0
        self.stiffness = 1 / give
        pull = self.coefficients * self.stiffness[self.inner_rows]
        self.steps = 1 / (self.curvature[self.inner] + self.coefficients * pull)
        self.gain, self.rest = -self.steps * pull, -self.steps * q[self.inner]

    def minimise(self, target: Array) -> Array:
        """The copied entries of argmin cost(x) + ½‖x − target‖²_penalty, subject to the rows."""
        t = self.share * target - self.drift
        miss = self.on_copied.matvec(t) + self.offset
        self.free = self.rest + self.gain * miss[self.inner_rows]
        self.proxed = np.empty(self.free.size)
        for term in self.terms:
            at = term.entries
            self.proxed[at] = term.function.prox(self.free[at], self.steps[at])
        miss[self.inner_rows] += self.coefficients * self.proxed
        self.y = self.stiffness * miss
        return t - self.yielding * self.on_copied.rmatvec(self.y)

    def point(self, z: Array, subgradient: Array) -> Point:
        """The last minimiser, with these in place of the copied entries."""
        x, u = -self.plain_give * (self.model.q + self.M.rmatvec(self.y)), np.zeros(self.model.size)
        x[self.copied], u[self.copied] = z, subgradient
        x[self.inner], u[self.inner] = self.proxed, (self.free - self.proxed) / self.steps
        return Point(x, self.y[: self.model.b.size], u)
