"""Where a run starts, and the problem of finding any feasible point."""

import numpy as np

from cvxadmm.context.plan import WarmStart
from cvxadmm.context.setup import Setup
from cvxadmm.model import Model, Point
from cvxadmm.operators import Stacked
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.piecewise import LEFT, Piecewise
from cvxadmm.support.arrays import Array, Indices


def starting_point(setup: Setup, guess: Array | None) -> Point | None:
    """The user's guess if there is one, else the last solve's point if it still fits."""
    model, options = setup.model, setup.options
    if not options.warm_start:
        return None
    if guess is None:
        last = None if options.textbook else setup.memory.point
        fits = last is not None and (last.x.size, last.y.size) == (model.size, model.b.size)
        return last if fits else None
    known = np.isfinite(guess)
    x = np.where(known, guess, 0.0)
    if not options.textbook:
        slacks = setup.slacks.only(~known[setup.slacks.columns])
        x[slacks.columns] = (model.b - model.A.matvec(x))[slacks.rows] / slacks.coefficients
    return Point(x, np.zeros(model.b.size))


def kind_of_start(setup: Setup) -> WarmStart | None:
    if setup.start is None:
        return None
    return "solution" if setup.start is setup.memory.point else "values"


class Domain(Function):
    """The indicator of the closure of a function's domain."""

    is_set = True

    def __init__(self, function: Function) -> None:
        self.function = function

    def prox(self, v: Array, step: Array | float) -> Array:
        inside = self.function.project(v)
        # As its step vanishes, any prox tends to the projection.
        return self.function.prox(v, np.full(v.size, 1e-14)) if inside is None else inside

    def value(self, x: Array) -> float:
        return 0.0

    def groups(self, size: int) -> Indices:
        return self.function.groups(size)

    def support(self, u: Array) -> tuple[Array, float]:
        return self.function.support(u)


def _domain(function: Function) -> Function:
    return (
        Piecewise(*function.table[:, :LEFT].T)
        if isinstance(function, Piecewise)
        else Domain(function)
    )


def feasibility_problem(model: Model) -> Model:
    """The same rows and domains, with no objective."""
    n = model.size
    terms = [Term(_domain(t.function), t.index) for t in model.terms if not t.function.finite]
    none = Stacked((n, n)), Stacked((0, n)), np.zeros(0), np.zeros(n)
    return Model(model.A, model.b, *none, 0.0, terms, model.parts, model.row_names)
