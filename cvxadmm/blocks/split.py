"""From the flat model back to a function and a matrix for each block, for users to look at."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from cvxadmm.blocks.block import Block
from cvxadmm.blocks.flatten import hessian
from cvxadmm.model import Model
from cvxadmm.operators import Dense, Operator, Piece, Sparse, Stacked
from cvxadmm.prox import Function, Quadratic, Separable, Term, Zero
from cvxadmm.prox.sums import Sum, is_zero
from cvxadmm.support.arrays import Array, Indices, dot

# A coupling Hessian with more entries than this is left as a product, to save the memory.
LARGEST_HESSIAN = 4_000_000


class ObjectiveSplit:
    """The flat objective as Σ f_i(x_i) + ½xᵀHx, where H has all that involves several parts."""

    def __init__(self, model: Model, misfit_weights: Array | None = None) -> None:
        self.model, self.parts = model, [part.index for part in model.parts]
        self.misfit_weights = np.ones(model.d.size) if misfit_weights is None else misfit_weights
        self.owner, self.local = np.zeros((2, model.size), np.intp)
        for number, index in enumerate(self.parts):
            self.owner[index], self.local[index] = number, np.arange(index.size)
        self._split_form(model.P)
        self._split_misfit(model)
        self.terms: dict[int, list[tuple[Term, Indices]]] = defaultdict(list)
        for term in model.terms:
            owners = self.owner[term.index]
            order = np.argsort(owners, kind="stable")
            for entries in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                if entries.size:
                    self.terms[owners[entries[0]]].append((term, entries))

    def _split_form(self, P: Stacked) -> None:
        def is_own(piece: Piece) -> bool:
            return not np.ptp(self.owner[np.concatenate([piece.rows, piece.columns])])

        def share(own: bool) -> Stacked:
            at = (self.owner[rows] == self.owner[columns]) == own
            pieces = [piece for piece in P.pieces if is_own(piece) == own]
            return Stacked.assemble(P.shape, [(data[at], rows[at], columns[at])], pieces)

        data, rows, columns = P.triplets()
        self.own_P, self.shared_P = share(own=True), share(own=False)

    def _split_misfit(self, model: Model) -> None:
        C, d = model.C, model.d
        first, last = np.full(d.size, len(self.parts)), np.full(d.size, -1)
        np.minimum.at(first, C.entry_rows, self.owner[C.indices])
        np.maximum.at(last, C.entry_rows, self.owner[C.indices])
        for p in C.pieces:
            first[p.rows] = np.minimum(first[p.rows], self.owner[p.columns].min())
            last[p.rows] = np.maximum(last[p.rows], self.owner[p.columns].max())
        self.row_owner, shared = np.where(first == last, first, -1), np.flatnonzero(first != last)
        self.shared_C = C.take(shared)
        self.q = model.q - self.shared_C.rmatvec(d[shared])
        self.constant = model.constant + 0.5 * dot(d[shared], d[shared])

    def _quadratic(self, number: int) -> Quadratic | None:
        index, rows = self.parts[number], np.flatnonzero(self.row_owner == number)
        diagonal, forms, misfits = np.zeros(1), [], []
        P = self.own_P.take(index, index)
        if P.pieces or (P.entry_rows != P.indices).any():
            forms.append((P.simplified(), 1.0))
        elif P.data.size:
            diagonal = P.diagonal()
        if rows.size:
            weights = self.misfit_weights[rows]
            weight = float(weights[0]) if weights[0] > 0 and (weights == weights[0]).all() else 1.0
            C = self.model.C.take(rows, index).scaled(weight**-0.5).simplified()
            misfits.append((C, self.model.d[rows] * weight**-0.5, weight))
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
            return hessian(P, C)
        return Sparse(P.tosparse() + C.tosparse().T @ C.tosparse())


class BlockOfModel(Block):
    """A part of a flat model, whose f and A are cut out only when asked for."""

    def __init__(self, split: ObjectiveSplit, number: int) -> None:
        self._split, self._number, self.name = split, number, split.model.parts[number].name

    @cached_property
    def f(self) -> Function:  # type: ignore[override]
        return self._split.function(self._number)

    @cached_property
    def A(self) -> Operator:  # type: ignore[override]
        # Rows of the transpose can be taken without a pass over the whole matrix.
        return self._split.model.A.T.take(self._split.parts[self._number]).T.simplified()

    @property
    def size(self) -> int:
        return self._split.parts[self._number].size

    def __reduce__(self) -> tuple[type, tuple]:
        return Block, (self.f, self.A, self.name)  # without the other blocks' data
