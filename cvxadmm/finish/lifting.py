"""Write the polyhedral terms that act on groups with extra variables and rows, so that every term
left is elementwise. For one, max(z) becomes t, with z − t − s = 0 and s ≤ 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.context.setup import Setup
from cvxadmm.finish.piecewise import Ray
from cvxadmm.finish.problem import balance
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Stacked
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.family import Family
from cvxadmm.prox.largest import Max, Norm1Ball, NormInf, Simplex, SumLargest
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.prox.variation import TotalVariation
from cvxadmm.prox.wrappers import grouped, unshifted
from cvxadmm.support.arrays import Array, Indices


class _Extras:
    """New variables and rows. Indices come in arrays of any shape, and broadcast."""

    def __init__(self, model: Model) -> None:
        self.size, self.height = model.size, model.b.size
        self.q, self.b = [model.q], [model.b]
        self.terms: list[Term] = []
        self.triplets: list[tuple[Array, Indices, Indices]] = []

    def variables(
        self, shape: tuple[int, ...], cost: ArrayLike = 0.0, **term: ArrayLike
    ) -> Indices:
        """Variables with a linear cost, and the `Piecewise` term of these arguments."""
        self.q.append(np.broadcast_to(cost, shape).ravel())
        index = self.size + np.arange(self.q[-1].size)
        self.size += index.size
        if term and index.size:
            spread = {name: np.broadcast_to(value, shape).ravel() for name, value in term.items()}
            self.terms.append(Term(Piecewise(**spread), index))
        return index.reshape(shape)

    def rows(self, b: Array, *products: tuple[ArrayLike, Indices]) -> None:
        """Σ coefficient·x[index] = b. A b with one column sums over each row of the products."""
        rows = self.height + np.arange(b.size).reshape(b.shape)
        self.height += b.size
        self.b.append(b.ravel())
        for coefficient, index in products:
            values, at, columns = np.broadcast_arrays(coefficient, rows, index)
            self.triplets.append((values.ravel(), at.ravel(), columns.ravel()))


# A rule gets the function, its weights as a column, and z = scale·x[index] + shift, a group a row.
Rule = Callable[[_Extras, Family, Array, Indices, Array, Array], None]


def _largest(new: _Extras, f: Family, w: Array, index: Indices, scale: Array, shift: Array) -> None:
    """The sum of the k largest is the least kt + Σ max(z − t, 0)."""
    k = min(f.k, index.shape[1]) if isinstance(f, SumLargest) else None
    level = new.variables(w.shape, w * (k or 1.0))
    for sign in (1.0, -1.0) if type(f) is NormInf else (1.0,):
        excess = new.variables(index.shape, **({"right_slope": w} if k else {"upper": 0.0}))
        new.rows(-sign * shift, (sign * scale, index), (-1.0, level), (-1.0, excess))


def _jumps(new: _Extras, f: Family, w: Array, index: Indices, scale: Array, shift: Array) -> None:
    jump = new.variables(index[:, 1:].shape, left_slope=w, right_slope=w)
    ends = (scale[:, 1:], index[:, 1:]), (-scale[:, :-1], index[:, :-1])
    new.rows(-np.diff(shift, axis=1), *ends, (-1.0, jump))


def _simplex(new: _Extras, f: Family, w: Array, index: Indices, scale: Array, shift: Array) -> None:
    new.rows(-shift, (scale, index), (-1.0, new.variables(index.shape, lower=0.0)))
    new.rows(w - shift.sum(axis=1, keepdims=True), (scale, index))


def _ball(new: _Extras, f: Family, w: Array, index: Indices, scale: Array, shift: Array) -> None:
    up, down = (new.variables(index.shape, lower=0.0) for _ in range(2))
    new.rows(-shift, (scale, index), (-1.0, up), (1.0, down))
    new.rows(w, (1.0, up), (1.0, down), (1.0, new.variables(w.shape, lower=0.0)))


RULES: dict[type, Rule] = {
    Max: _largest,
    NormInf: _largest,
    SumLargest: _largest,
    TotalVariation: _jumps,
    Simplex: _simplex,
    Norm1Ball: _ball,
}


def can_lift(f: Function) -> bool:
    return type(unshifted(f)[0]) in RULES


def _lift(model: Model) -> Model:
    new = _Extras(model)
    for term in model.terms:
        if isinstance(term.function, Piecewise):
            new.terms.append(term)
            continue
        f, index, scale, shift = grouped(term)
        weights = np.broadcast_to(f.parameter, len(index))[:, None]
        RULES[type(f)](new, f, weights, index, scale, shift)

    def widened(matrix: Stacked, height: int, *more: tuple[Array, Indices, Indices]) -> Stacked:
        return Stacked.assemble((height, new.size), [matrix.triplets(), *more], matrix.pieces)

    return replace(
        model,
        A=widened(model.A, new.height, *new.triplets),
        b=np.concatenate(new.b),
        P=widened(model.P, new.size),
        C=widened(model.C, model.d.size),
        q=np.concatenate(new.q),
        terms=new.terms,
        parts=[*model.parts, Part("lifted", np.arange(model.size, new.size), auxiliary=True)],
    )


class Lifting:
    """The set-up of the elementwise model, with the way there and back."""

    def __init__(self, original: Setup) -> None:
        self.original, model = original, _lift(original.model)
        self.setup = Setup(model, original.options, clock=original.clock)
        self.size, self.height = original.model.size, original.model.b.size
        self.new_rows = model.A.take(np.arange(self.height, model.b.size), np.arange(self.size))

    def enter(self, point: Point) -> Point:
        """The point with zeros for all that is new: a measure of size, but no warm start."""
        model = self.setup.model
        x, y = np.zeros(model.size), np.zeros(model.b.size)
        x[: self.size], y[: self.height] = point.x, point.y
        return Point(x, y)

    def restore(self, found: Point | Ray) -> Point | Ray:
        """The new rows' multipliers sum to a subgradient, which one prox makes exact."""
        size, height = self.size, self.height
        if isinstance(found, Ray):
            dx = None if found.dx is None else found.dx[:size]
            dy = None if found.dy is None else found.dy[:height]
            return Ray(Point(found.at.x[:size], found.at.y[:height]), dx, dy)
        assert found.u is not None
        x, u = found.x[:size].copy(), found.u[:size] + self.new_rows.rmatvec(found.y[height:])
        units = self.original.scaling
        penalty = units.entry_penalty * balance(
            x / units.entry, u * units.entry / units.entry_worth
        )
        for term in self.original.model.terms:
            if not isinstance(term.function, Piecewise):
                at = term.entries
                step = 1 / penalty[at]
                target = x[at] + step * u[at]
                x[at] = term.function.prox(target, step)
                u[at] = (target - x[at]) / step
        return Point(x, found.y[:height], u)
