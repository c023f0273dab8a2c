"""A model as smooth(x) + Σ term(x), with no rows: each row gives one of its entries a value."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxadmm.model import Model
from cvxadmm.prox.base import Term, terms_on
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.routes.gradients import smooth_entries, value_and_gradient
from cvxadmm.support.arrays import Array, Indices, as_slice


class Evaluated(NamedTuple):
    """A point that satisfies the rows, with the smooth part's value and gradient there."""

    x: Array
    value: float
    #: In the free entries, and zero in those that the rows give.
    slope: Array
    y: Array
    #: The smooth terms' gradient.
    u: Array


@dataclass(frozen=True, eq=False)
class Composite:
    model: Model
    #: Row i gives the entry given[i], whose coefficient in it is pivots[i].
    given: Indices | slice
    pivots: Array
    smooth: list[Term]
    #: These are on free entries alone, and are used through their prox.
    nonsmooth: list[Term]

    def evaluate(self, x: Array) -> Evaluated:
        """Fill in the entries of x that the rows give, in place, and differentiate."""
        model, u = self.model, np.zeros(x.size)
        if model.b.size:
            x[self.given] = 0.0
            x[self.given] = (model.b - model.A.matvec(x)) / self.pivots
        value, slope = model.quadratic(x)
        for term in self.smooth:
            own, u[term.entries] = value_and_gradient(term.function, x[term.entries])
            value += own
        if self.smooth:
            slope += u
        y = -slope[self.given] / self.pivots
        if model.b.size:
            slope += model.A.rmatvec(y)
            slope[self.given] = 0.0
        return Evaluated(x, value, slope, y, u)


def as_composite(model: Model) -> Composite | None:
    """None unless each row has an entry that is in no other row, and whose cost is smooth."""
    A, is_smooth = model.A, np.ones(model.size, bool)
    for term in model.terms:
        is_smooth[term.entries] = smooth_entries(term.function, term.index.size)
    values, rows, columns = A.entries()
    offers = np.flatnonzero((is_smooth & (A.column_counts() == 1))[columns])
    chosen = np.full(model.b.size, -1)
    chosen[rows[offers]] = offers
    if (chosen < 0).any():
        return None
    given, is_given = columns[chosen], np.zeros(model.size, bool)
    is_given[given] = True
    smooth, nonsmooth = [], []
    for term in model.terms:
        if not is_given[term.entries].any():
            nonsmooth.append(term)
        elif isinstance(term.function, Piecewise):
            smooth += terms_on([term], is_given, np.arange(model.size))
            nonsmooth += terms_on([term], ~is_given, np.arange(model.size))
        else:
            smooth.append(term)
    return Composite(model, as_slice(given), values[chosen], smooth, nonsmooth)
