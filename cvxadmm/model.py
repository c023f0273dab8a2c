"""The flat form of a block problem, on which the planner and the driver work."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxadmm.operators import Stacked
from cvxadmm.prox.base import Term
from cvxadmm.prox.wrappers import compose
from cvxadmm.support.arrays import Array, Indices, dot


@dataclass(frozen=True, eq=False)
class Part:
    """A block's name and entries. An auxiliary block is a slack or copy that the model needs."""

    name: str
    index: Indices
    auxiliary: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """A candidate solution. At an optimum, ∇quadratic(x) + u + Aᵀy = 0.

    If given, u is an exact subgradient of the terms at x, and zero on entries with no term.
    With an `anchor`, u is a subgradient there instead, and x is in the terms' domains.
    """

    x: Array
    y: Array
    u: Array | None = None
    anchor: Array | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """minimise ½xᵀPx + ½‖Cx − d‖² + qᵀx + constant + Σ term(x)  subject to  Ax = b.

    P is symmetric. No two terms share an entry, and like terms are stacked into one, so a term may
    span several parts. The parts cover each entry once, the user's own first.
    """

    A: Stacked
    b: Array
    P: Stacked
    C: Stacked
    d: Array
    q: Array
    constant: float
    terms: list[Term]
    parts: list[Part]
    #: (name, first row, one past the last row), for telling the user which constraint lags.
    row_names: list[tuple[str, int, int]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return self.q.size

    @cached_property
    def has_term(self) -> np.ndarray:
        covered = np.zeros(self.size, bool)
        for term in self.terms:
            covered[term.entries] = True
        return covered

    def quadratic(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient of the objective without its terms."""
        value, gradient = self.constant + dot(self.q, x), self.q.copy()
        if not self.P.is_zero:
            curved = self.P.matvec(x)
            value += 0.5 * dot(x, curved)
            gradient += curved
        if self.d.size:
            misfit = self.C.matvec(x) - self.d
            value += 0.5 * dot(misfit, misfit)
            gradient += self.C.rmatvec(misfit)
        return value, gradient

    def shifted(self, centre: Array) -> "Model":
        """The same problem in the variable x − centre."""
        curved = self.P.matvec(centre)
        return replace(
            self,
            b=self.b - self.A.matvec(centre),
            d=self.d - self.C.matvec(centre),
            q=self.q + curved,
            constant=self.constant + dot(self.q + 0.5 * curved, centre),
            terms=[Term(compose(t.function, 1.0, centre[t.entries]), t.index) for t in self.terms],
        )

    def objective(self, x: Array) -> float:
        """The objective at a point in the terms' domains."""
        return self.quadratic(x)[0] + sum(t.function.value(x[t.entries]) for t in self.terms)
