"""From a function for each block to the flat objective, and back.

The flat objective is ½xᵀPx + ½‖Cx − d‖² + qᵀx + constant + Σ term(x).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cvxadmm.operators import Dense, MatrixFree, Operator, Piece, Sparse, Stacked, loops
from cvxadmm.prox.base import Function, Term
from cvxadmm.prox.custom import as_function
from cvxadmm.prox.quadratic import Quadratic
from cvxadmm.prox.ramps import Zero
from cvxadmm.prox.sums import Sum, is_zero, take_apart
from cvxadmm.prox.wrappers import Separable, stack_terms
from cvxadmm.support.arrays import Array, Indices, dot

# A coupling ObjectiveHessian with more entries than this is left as a product.
LARGEST_HESSIAN = 4_000_000


def _mostly_zero(matrix: Array) -> bool:
    """Is at most one entry in twenty nonzero? A sample of rows settles it for most matrices."""
    sample = matrix[:: max(len(matrix) // 8, 1)]
    if 10 * np.count_nonzero(sample) > sample.size:
        return False
    return bool(20 * np.count_nonzero(matrix) <= matrix.size)


class MatrixBuilder:
    """Operators placed in one matrix. Large dense ones are not copied."""

    def __init__(self) -> None:
        self.triplets: list[tuple[Array, Indices, Indices]] = []
        self.pieces: list[Piece] = []

    def add(self, operator: Operator, rows: Indices, columns: Indices, factor: float = 1.0) -> None:
        if isinstance(operator, Dense) and _mostly_zero(operator.matrix):
            i, j = np.nonzero(operator.matrix)  # such as np.eye(n), whose structure is worth seeing
            self.triplets.append((factor * operator.matrix[i, j], rows[i], columns[j]))
            return
        if not isinstance(operator, Stacked):
            self.pieces.append(Piece(operator, rows, columns, factor))
            return
        data, i, j = operator.triplets()
        self.triplets.append((factor * data, rows[i], columns[j]))
        for p in operator.pieces:
            moved = Piece(p.operator, rows[p.rows], columns[p.columns], factor * p.left, p.right)
            self.pieces.append(moved)

    def build(self, shape: tuple[int, int]) -> Stacked:
        return Stacked.assemble(shape, self.triplets, self.pieces)


class ObjectiveBuilder:
    """Functions of some entries each, gathered into the flat objective."""

    def __init__(self, size: int) -> None:
        self.P, self.C, self.rows = MatrixBuilder(), MatrixBuilder(), 0
        self.d, self.q, self.constant = [np.zeros(0)], np.zeros(size), 0.0
        self.terms: list[Term] = []

    def add(self, f: Function, index: Indices) -> None:
        quadratic, other = take_apart(f)
        if quadratic is not None:
            self._add_quadratic(quadratic, index)
        if type(other) is Separable:
            for term in other.terms:
                self.add(term.function, index[term.index])
        elif other is not None:
            self.terms.append(Term(as_function(other), index))

    def _add_quadratic(self, f: Quadratic, index: Indices) -> None:
        self.q[index] += f.q
        self.constant += f.constant
        if f.diagonal.any():
            self.P.triplets.append((f.diagonal * np.ones(index.size), index, index))
        for P, weight in f.forms:
            if weight:
                self.P.add(P, index, index, weight)
        for C, d, weight in f.misfits:
            if weight:
                self.C.add(C, self.rows + np.arange(d.size), index, weight**0.5)
                self.d.append(weight**0.5 * d)
                self.rows += d.size

    def build(self) -> tuple[Stacked, Stacked, Array, Array, float, list[Term]]:
        """P, C, d, q, the constant and the terms."""
        n = self.q.size
        P, C = self.P.build((n, n)), self.C.build((self.rows, n))
        return P, C, np.concatenate(self.d), self.q, self.constant, stack_terms(self.terms)


class ObjectiveSplit:
    """The flat objective as Σ f_i(x[parts[i]]) + ½xᵀHx.

    One pass sorts everything by part. After it, each f_i costs only as much as its own size.
    """

    def __init__(
        self,
        parts: Sequence[Indices],
        P: Stacked,
        C: Stacked,
        d: Array,
        q: Array,
        constant: float,
        terms: Sequence[Term],
    ) -> None:
        self.parts = parts
        self.owner, self.local = np.zeros(q.size, np.intp), np.zeros(q.size, np.intp)
        for number, index in enumerate(parts):
            self.owner[index], self.local[index] = number, np.arange(index.size)
        self._split_form(P)
        self._split_misfit(C, d, q, constant)
        self.terms: dict[int, list[tuple[Term, Indices]]] = defaultdict(list)
        for term in terms:
            owners = self.owner[term.index]
            order = np.argsort(owners, kind="stable")
            for entries in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                if entries.size:
                    self.terms[owners[entries[0]]].append((term, entries))

    def _split_form(self, P: Stacked) -> None:
        data, rows, columns = P.triplets()
        own = self.owner[rows] == self.owner[columns]
        self.own_P = Stacked.assemble(P.shape, [(data[own], rows[own], columns[own])])
        self.P_pieces: dict[int, list[Piece]] = defaultdict(list)
        shared = []
        for p in P.pieces:
            owners = self.owner[np.concatenate([p.rows, p.columns])]
            if (owners == owners[0]).all():
                moved = replace(p, rows=self.local[p.rows], columns=self.local[p.columns])
                self.P_pieces[owners[0]].append(moved)
            else:
                shared.append(p)
        self.shared_P = Stacked.assemble(P.shape, [(data[~own], rows[~own], columns[~own])], shared)

    def _split_misfit(self, C: Stacked, d: Array, q: Array, constant: float) -> None:
        first, last = np.full(d.size, len(self.parts)), np.full(d.size, -1)
        np.minimum.at(first, C.entry_rows, self.owner[C.indices])
        np.maximum.at(last, C.entry_rows, self.owner[C.indices])
        for p in C.pieces:
            first[p.rows] = np.minimum(first[p.rows], self.owner[p.columns].min())
            last[p.rows] = np.maximum(last[p.rows], self.owner[p.columns].max())
        own, shared = np.flatnonzero(first == last), np.flatnonzero(first != last)
        own = own[np.argsort(first[own], kind="stable")]
        self.own_C, self.own_d, self.shared_C = C.take(own), d[own], C.take(shared)
        self.starts = np.searchsorted(first[own], np.arange(len(self.parts) + 1))
        self.C_pieces: dict[int, list[Piece]] = defaultdict(list)
        for p in self.own_C.pieces:
            number = self.owner[p.columns[0]]
            moved = replace(p, rows=p.rows - self.starts[number], columns=self.local[p.columns])
            self.C_pieces[number].append(moved)
        self.q = q - self.shared_C.rmatvec(d[shared])
        self.constant = constant + 0.5 * dot(d[shared], d[shared])

    def _rows(self, matrix: Stacked, rows: Indices, size: int, pieces: list[Piece]) -> Stacked:
        rows = np.ascontiguousarray(rows, dtype=np.intp)
        compressed = loops.select(matrix.data, matrix.indices, matrix.indptr, rows, self.local)
        return Stacked((rows.size, size), compressed, pieces)

    def _quadratic(self, number: int) -> Quadratic | None:
        index, rows = self.parts[number], np.arange(*self.starts[number : number + 2])
        diagonal, forms, misfits = np.zeros(1), [], []
        P = self._rows(self.own_P, index, index.size, self.P_pieces.get(number, []))
        if P.pieces or (P.entry_rows != P.indices).any():
            forms.append((P.simplified(), 1.0))
        elif P.data.size:
            diagonal = P.diagonal()
        if rows.size:
            C = self._rows(self.own_C, rows, index.size, self.C_pieces.get(number, []))
            misfits.append((C.simplified(), self.own_d[rows], 1.0))
        q, constant = self.q[index], 0.0 if number else self.constant
        if P.is_zero and not misfits and not q.any() and not constant:
            return None
        return Quadratic.from_pieces(diagonal, q, constant, forms, misfits)

    def function(self, number: int) -> Function:
        """f_i. The first one holds the constant."""
        size, terms = self.parts[number].size, []
        for term, entries in self.terms.get(number, []):
            f = term.function
            part = f if entries.size == term.index.size else f.restrict(entries, term.index.size)
            if not is_zero(part):
                terms.append(Term(part, self.local[term.index[entries]]))
        quadratic = self._quadratic(number)
        if not terms:
            return quadratic or Zero()
        whole = len(terms) == 1 and np.array_equal(terms[0].index, np.arange(size))
        other = terms[0].function if whole else Separable(terms, size)
        return other if quadratic is None else Sum(quadratic, other)

    @cached_property
    def coupling(self) -> Operator | None:
        """H, on the parts' entries one after another."""
        if self.shared_P.is_zero and self.shared_C.is_zero:
            return None
        order = np.concatenate(self.parts)
        P, C = self.shared_P.take(order, order), self.shared_C.take(columns=order)
        if C.is_zero:
            return P.simplified()
        if C.pieces and order.size**2 <= LARGEST_HESSIAN:
            return Dense(P.toarray() + C.toarray().T @ C.toarray())
        if C.pieces or P.pieces or (C.row_counts() ** 2).sum() > LARGEST_HESSIAN:
            return MatrixFree(ObjectiveHessian(P, C))
        return Sparse(P.tosparse() + C.tosparse().T @ C.tosparse())


class ObjectiveHessian(LinearOperator):
    """P + CᵀC, as a product."""

    def __init__(self, P: Operator, C: Operator) -> None:
        super().__init__(float, P.shape)
        self.P, self.C = P, C

    def _matvec(self, x: Array) -> Array:
        x = np.asarray(x, dtype=float).ravel()
        return self.P.matvec(x) + self.C.rmatvec(self.C.matvec(x))

    def _adjoint(self) -> "ObjectiveHessian":
        return self
