"""The flat form of a block problem, on which the planner and the driver work."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxadmm.operators import Piece, Stacked
from cvxadmm.prox.base import Term
from cvxadmm.prox.wrappers import compose
from cvxadmm.support.arrays import Array, Indices, dot
from cvxadmm.support.sharing import sparing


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


def _identical(a: np.ndarray, b: np.ndarray) -> bool:
    """`np.array_equal` for arrays of one type, at a tenth of its cost on short ones."""
    return a is b or (a.tobytes() == b.tobytes() if a.size < 10_000 else np.array_equal(a, b))


def same_pattern(a: Stacked, b: Stacked) -> bool:
    """Do two matrices hold their entries and their pieces in the same places?"""
    return a is b or (
        (a.shape, len(a.pieces)) == (b.shape, len(b.pieces))
        and _identical(a.indptr, b.indptr)
        and _identical(a.indices, b.indices)
        and all(
            (type(p.operator), p.operator.cost) == (type(o.operator), o.operator.cost)
            and _identical(p.rows, o.rows)
            and _identical(p.columns, o.columns)
            for p, o in zip(a.pieces, b.pieces, strict=True)
        )
    )


def _equal(a: Stacked, b: Stacked) -> bool:
    return (
        same_pattern(a, b)
        and _identical(a.data, b.data)
        and all(map(Piece.equals, a.pieces, b.pieces))
    )


def _same_groups(a: Term, b: Term) -> bool:
    f, g, size = a.function, b.function, a.index.size
    return a is b or (
        type(f) is type(g)
        and _identical(a.index, b.index)
        and _identical(f.groups(size), g.groups(size))
    )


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

    @cached_property
    def slope_at_zero(self) -> Array:
        """∇quadratic(0), which the caller must not change."""
        return self.q - self.C.rmatvec(self.d) if self.d.size else self.q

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
            b=sparing(self.b - self.A.matvec(centre)),
            d=self.d - self.C.matvec(centre),
            q=sparing(self.q + curved),
            constant=self.constant + dot(self.q + 0.5 * curved, centre),
            terms=[Term(compose(t.function, 1.0, centre[t.entries]), t.index) for t in self.terms],
        )

    def sharing(self, earlier: "Model") -> "Model":
        """The same model, holding the earlier one's matrices where they are equal.

        What was worked out from those is then recognised by identity alone.
        """
        pairs = (self.A, earlier.A), (self.P, earlier.P), (self.C, earlier.C)
        A, P, C = (old if new is old or _equal(new, old) else new for new, old in pairs)
        rest = self.q, self.constant, self.terms, self.parts, self.row_names
        return Model(A, self.b, P, C, self.d, *rest)

    def is_laid_out_like(self, other: "Model") -> bool:
        """Do the two differ only in numbers: not in where entries lie, nor in the terms' groups?"""
        matrices = (self.A, other.A), (self.P, other.P), (self.C, other.C)
        return (
            all(same_pattern(*pair) for pair in matrices)
            and len(self.terms) == len(other.terms)
            and all(map(_same_groups, self.terms, other.terms))
        )

    def objective(self, x: Array) -> float:
        """The objective at a point in the terms' domains."""
        return self.quadratic(x)[0] + sum(t.function.value(x[t.entries]) for t in self.terms)
