"""Write the polyhedral terms that act on groups with extra variables and rows, so that every term
left is elementwise. For one, max(z) becomes t, with t − z − s = 0 and s ≥ 0.
"""

from dataclasses import replace

import numpy as np

from cvxadmm.context.setup import Setup
from cvxadmm.finish.affine import Affine
from cvxadmm.finish.epigraphs import Epigraphs
from cvxadmm.finish.piecewise import Ray
from cvxadmm.finish.problem import balance
from cvxadmm.finish.rules import has_cone_form, write_term
from cvxadmm.model import Model, Part, Point
from cvxadmm.operators import Stacked, stack_rows
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array


class _Slacks(Epigraphs):
    """Writes each inequality and ramp as an equality, with a slack that has a `Piecewise` term."""

    def __init__(self, model: Model) -> None:
        super().__init__(np.ones(model.size), model.q, np.zeros(model.size))
        self.terms: list[Term] = []

    def _slack(self, a: Affine, summed: bool, **term: Array | float) -> None:
        shape, first = (a.shape[0], 1 if summed else a.shape[1]), self.size
        slack = self.variables(np.ones(shape))
        self.equalities.add(a - slack * (np.arange(a.shape[1]) < shape[1]), summed)
        if self.size > first:
            spread = {name: np.broadcast_to(value, shape).ravel() for name, value in term.items()}
            self.terms.append(Term(Piecewise(**spread), np.arange(first, self.size)))

    def nonnegative(self, a: Affine, summed: bool = False) -> None:
        self._slack(a, summed, lower=0.0)

    def ramp(self, a: Affine, slope: Array, both_ways: bool = False) -> None:
        self._slack(a, False, left_slope=slope * both_ways, right_slope=slope)


def can_lift(f: Function) -> bool:
    return f.polyhedral and has_cone_form(f)


def _lift(model: Model) -> Model:
    new = _Slacks(model)
    for term in model.terms:
        if isinstance(term.function, Piecewise):
            new.terms.append(term)
        else:
            write_term(new, term)
    rows, offset = new.equalities.matrix(new.size)

    def widened(matrix: Stacked, height: int) -> Stacked:
        return Stacked.assemble((height, new.size), [matrix.triplets()], matrix.pieces)

    return replace(
        model,
        A=stack_rows(widened(model.A, model.b.size), rows),
        b=np.concatenate([model.b, -offset]),
        P=widened(model.P, new.size),
        C=widened(model.C, model.d.size),
        q=np.concatenate(new.linear),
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
