"""The graph form of a model: slacks, equalities and residuals all become rows s = Kx + c.

With v = (x, s), the problem is

    minimise ½xᵀPx + Σ (½ curvature_j v_j² + linear_j v_j) + Σ term(v)  subject to  s = Kx + c.

An equality is a row whose term fixes it at 0. A least-squares residual is a row with curvature 1
and no term. Variables that a row merely sets equal to another are substituted away.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxadmm.context.memory import WORTH_KEEPING
from cvxadmm.context.setup import Setup
from cvxadmm.forms.copies import Copies
from cvxadmm.forms.terms import table_of
from cvxadmm.linsolve.costs import choose_system
from cvxadmm.linsolve.system import Candidate
from cvxadmm.model import Point, same_pattern
from cvxadmm.operators import Dense, Piece, Stacked, stack_rows
from cvxadmm.operators.gram import weighted_gram
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice
from cvxadmm.support.sharing import shared, sparing


def _complement(index: Indices, size: int) -> Indices:
    rest = np.ones(size, bool)
    rest[index] = False
    return shared(np.flatnonzero(rest))


def _fold_tall_residuals(setup: Setup) -> tuple[Stacked, Mask]:
    """P + CᵀC over the tall dense pieces of C, and which rows of C those are."""
    model, memory = setup.model, setup.memory
    C, folded, pieces = model.C, np.zeros(model.d.size, bool), []
    counts = C.row_counts()
    known = memory.grams
    grams: list[tuple[Piece, Dense]] = []
    for piece in C.pieces:
        alone = (counts[piece.row_slice] == max(piece.columns.size, 2)).all()
        if isinstance(piece.operator, Dense) and alone and piece.rows.size >= piece.columns.size:
            if len(known) > len(grams) and known[len(grams)][0].equals(piece):
                gram = known[len(grams)][1]
            else:
                weights = np.broadcast_to(piece.left**2, piece.rows.shape)
                gram = Dense(weighted_gram(piece.operator.matrix, weights, setup.clock.tick))
            grams.append((piece, gram))
            pieces.append(Piece(gram, piece.columns, piece.columns, piece.right, piece.right))
            folded[piece.row_slice] = True
    memory.grams = grams
    P = model.P
    return Stacked(P.shape, P.compressed, [*P.pieces, *pieces]) if pieces else P, folded


class Graph:
    """A model in graph form, with the way there and back.

    The rows are the model's rows in order, less those substituted away, then the residuals.
    The sparse part of P has no diagonal: that is in `curvature`.
    """

    def __init__(self, setup: Setup) -> None:
        model, last = setup.model, setup.memory.graph
        if last is not None and last._has_layout_of(setup):
            vars(self).update(last._layout, model=model)
            if model.A is last.model.A and model.C is last.model.C:
                self.K = last.K
            if model.terms is last.model.terms and "table" in vars(last):
                self.table = last.table
        else:
            self._lay_out(setup)
        self._layout = {k: v for k, v in vars(self).items() if k not in ("K", "table", "position")}
        if last is not None and "system_candidate" in vars(last):
            self._take_prices(last)
        self._fill(setup)
        setup.memory.graph = self if model.size + self.m <= WORTH_KEEPING else None

    def _has_layout_of(self, setup: Setup) -> bool:
        """Is all that `_lay_out` reads the same? Copies also read b."""
        old, new = self.model, setup.model
        same = old.P is new.P and self.slacks is setup.slacks
        same = same and (old.C is new.C or self._residuals.size == old.d.size)
        return same and not self.copies.rows.size and new.is_laid_out_like(old)

    def _take_prices(self, last: "Graph") -> None:
        """Prices depend only on where the entries lie."""
        P, K, tick = self.P, self.K, self.tick
        if P is last.P and K is last.K:
            self.system_candidate = last.system_candidate
        elif same_pattern(P, last.P) and same_pattern(K, last.K):
            self.system_candidate = replace(
                last.system_candidate, build=lambda: choose_system(P, K, tick).build()
            )

    def _lay_out(self, setup: Setup) -> None:
        """P, and where each entry lies."""
        model, slacks = setup.model, setup.slacks
        self.model, self.slacks, self.tick = model, slacks, setup.clock.tick
        P, self._folded = _fold_tall_residuals(setup)
        self._hessian, self._residuals = P, np.flatnonzero(~self._folded)
        residuals = self._residuals
        self.copies = copies = Copies(model, slacks)
        self.columns = _complement(np.concatenate([slacks.columns, copies.columns]), model.size)
        self.rows = _complement(copies.rows, model.b.size)
        n, m = self.columns.size, self.rows.size + residuals.size
        self.n, self.m = n, m

        self.tick()
        # Row i reads s = (A_i x − b_i) / divisor_i.
        self.divisor = np.ones(model.b.size)
        self.divisor[slacks.rows] = -slacks.coefficients
        self.divisor = shared(self.divisor[self.rows])
        at = np.searchsorted(self.rows, slacks.rows) if copies.rows.size else slacks.rows
        self.slack_at = shared(n + at)
        self._moves = [
            (as_slice(self.columns), slice(n)),
            (as_slice(slacks.columns), as_slice(self.slack_at)),
        ]
        self._kept_rows = as_slice(self.rows)
        if copies.rows.size:
            P = copies.substitute(copies.substitute(P).T)
        on, diagonal = P.entry_rows == P.indices, np.zeros(model.size)
        diagonal[P.indices[on]] = P.data[on]
        if on.all() and not P.pieces:
            self.P = Stacked((n, n))
        else:
            others = [(P.data[~on], P.entry_rows[~on], P.indices[~on])]
            self.P = Stacked.assemble(P.shape, others, P.pieces).take(self.columns, self.columns)
        self.curvature = self.spread(diagonal)
        self.curvature[n + self.rows.size :] = 1.0
        self.curvature = sparing(self.curvature)

        self._places = [shared(self.position[term.index]) for term in model.terms]
        self.is_equality = np.zeros(n + m, bool)
        self.is_equality[n : n + self.rows.size] = True
        self.is_equality[self.slack_at] = False
        self.has_term = self.spread(model.has_term) > 0
        self._equalities = as_slice(np.flatnonzero(self.is_equality))

    @cached_property
    def K(self) -> Stacked:
        A = self.model.A.take(self.rows, self.columns)
        A = A if (self.divisor == 1).all() else A.scaled(1 / self.divisor)
        if not self._residuals.size:
            return A
        C = self.model.C.take(self._residuals)
        C = self.copies.substitute(C) if self.copies.rows.size else C
        return stack_rows(A, C.take(None, self.columns))

    @cached_property
    def position(self) -> Indices:
        """Where each entry of the model lies in v; copies are nowhere."""
        position = np.zeros(self.model.size, np.intp)
        position[self.columns], position[self.slacks.columns] = np.arange(self.n), self.slack_at
        return position

    def shed(self) -> None:
        """Free the largest arrays. They are made again if they are asked for."""
        for name in ("K", "position"):
            vars(self).pop(name, None)

    def _fill(self, setup: Setup) -> None:
        """The vectors and the terms."""
        self.model = model = setup.model
        copies, residuals, n, first = self.copies, self._residuals, self.n, self.rows.size
        self.c = np.concatenate([-model.b[self.rows] / self.divisor, -model.d[residuals]])
        q = model.q
        if residuals.size < model.d.size:
            q = q - model.C.rmatvec(model.d * self._folded)
        self._slope = q
        if copies.rows.size:
            self.c[first:] += model.C.matvec(copies.offset)[residuals]
            q = copies.gather(q + self._hessian.matvec(copies.offset))
        self.c, self.linear = sparing(self.c), sparing(self.spread(q))
        self.terms = [Term(t.function, at) for t, at in zip(model.terms, self._places, strict=True)]

        #: The penalty that equilibration suggests for each entry; 0 for residuals.
        self.unit_penalty = self.spread(setup.scaling.entry_penalty)
        scaling, equalities = setup.scaling, self.rows[self.is_equality[n : n + first]]
        self.unit_penalty[self._equalities] = (
            scaling.row_worth[equalities] / scaling.row[equalities] ** 2
        )

    def spread(self, values: Array | Mask) -> Array:
        """A vector over the model's entries as one over v, zero on equalities and residuals."""
        out = np.zeros(self.n + self.m)
        for in_model, in_graph in self._moves:
            out[in_graph] = values[in_model]
        return out

    def _gather(self, v: Array) -> Array:
        """The reverse of `spread`, with zero for the copies."""
        out = np.zeros(self.model.size)
        for in_model, in_graph in self._moves:
            out[in_model] = v[in_graph]
        return out

    @cached_property
    def system_candidate(self) -> Candidate:
        """The cheapest way to minimise the quadratic over the graph."""
        return choose_system(self.P, self.K, self.tick)

    @cached_property
    def is_piecewise(self) -> bool:
        """Is the whole problem piecewise linear-quadratic, with elementwise terms?"""
        return all(isinstance(term.function, Piecewise) for term in self.terms)

    @cached_property
    def is_polyhedral(self) -> bool:
        """Is it a linear program, in effect?"""
        flat = self.P.is_zero and not self.curvature.any()
        return flat and all(term.function.polyhedral for term in self.terms)

    @cached_property
    def table(self) -> Array:
        """The `Piecewise` table over all of v, equalities included. Other terms are left out."""
        table = table_of(self.terms, self.n + self.m)
        table[self._equalities, :2] = 0.0
        return table

    def prox(self, w: Array, steps: list[Array]) -> Array:
        """The prox of all terms and equalities, given each term's steps."""
        z = w.copy()
        z[self._equalities] = 0.0
        for term, step in zip(self.terms, steps, strict=True):
            z[term.entries] = term.function.prox(w[term.entries], step)
        return z

    def enter(self, point: Point) -> tuple[Array, Array]:
        """A model's point as v and the terms' subgradient u, which on an equality is y."""
        v = self.spread(point.x)
        u = np.zeros(v.size) if point.u is None else self.spread(point.u)
        rows = slice(self.n, self.n + self.rows.size)
        multipliers = point.y[self.rows] * self.divisor - (self.curvature * v + self.linear)[rows]
        u[rows] = multipliers * (self.has_term | self.is_equality)[rows]
        if self.m > self.rows.size:
            v[rows.stop :] = (self.K.matvec(v[: self.n]) + self.c)[self.rows.size :]
        return v, u

    def restore(self, v: Array, u: Array) -> Point:
        """The model's point for v in the terms' domains and a subgradient u there."""
        model, n = self.model, self.n
        x, y = self._gather(v), np.zeros(model.b.size)
        rows = slice(n, n + self.rows.size)
        y[self._kept_rows] = (
            self.curvature[rows] * v[rows] + self.linear[rows] + u[rows]
        ) / self.divisor
        if self.copies.rows.size:
            self.copies.fill(x)
            residuals, gradient = self._residuals, self._hessian.matvec(x) + self._slope
            if residuals.size:
                misfit = np.zeros(model.d.size)
                misfit[residuals] = (model.C.matvec(x) - model.d)[residuals]
                gradient += model.C.rmatvec(misfit)
            y[self.copies.rows] = -gradient[self.copies.columns] / self.copies.coefficients
        u = self._gather(u)
        u *= model.has_term
        return Point(x, y, u)
