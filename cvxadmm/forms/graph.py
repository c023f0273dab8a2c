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
from cvxadmm.operators import Dense, Piece, Stacked
from cvxadmm.operators.gram import weighted_gram
from cvxadmm.prox.base import Term
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice


def _complement(index: Indices, size: int) -> Indices:
    rest = np.ones(size, bool)
    rest[index] = False
    return np.flatnonzero(rest)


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
        if last is not None and last._has_matrices_of(setup):
            vars(self).update(last._layout)
        else:
            self._lay_out(setup)
        self._layout = dict(vars(self))
        if last is not None and "system_candidate" in vars(last):
            self._take_prices(last)
        self._fill(setup)
        setup.memory.graph = self if model.size + self.m <= WORTH_KEEPING else None

    def _has_matrices_of(self, setup: Setup) -> bool:
        """Is all that `_lay_out` reads the same? Copies also read b."""
        old, new = self.model, setup.model
        same = old.A is new.A and old.P is new.P and old.C is new.C and self.slacks is setup.slacks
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
        """The matrices, and where each entry lies."""
        model, slacks = setup.model, setup.slacks
        self.slacks, self.tick = slacks, setup.clock.tick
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
        self.divisor = self.divisor[self.rows]
        self.slack_at = n + np.searchsorted(self.rows, slacks.rows)
        A = model.A.take(self.rows, self.columns)
        self.K = A if (self.divisor == 1).all() else A.scaled(1 / self.divisor)
        if residuals.size:
            C = model.C.take(residuals)
            C = copies.substitute(C) if copies.rows.size else C
            everything, rows = np.arange(n), np.arange(m)
            parts = [(self.K, rows[: self.rows.size], everything)]
            parts.append((C.take(None, self.columns), rows[self.rows.size :], everything))
            self.K = Stacked.combine((m, n), parts) if self.rows.size else parts[1][0]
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

        #: Where each entry of the model lies in v; copies are nowhere.
        self.position = np.zeros(model.size, np.intp)
        self.position[self.columns], self.position[slacks.columns] = np.arange(n), self.slack_at
        self._places = [self.position[term.index] for term in model.terms]
        self.is_equality = np.zeros(n + m, bool)
        self.is_equality[n : n + self.rows.size] = True
        self.is_equality[self.slack_at] = False
        self.has_term = self.spread(model.has_term) > 0
        self._equalities = as_slice(np.flatnonzero(self.is_equality))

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
        self.linear = self.spread(q)
        self.terms = [Term(t.function, at) for t, at in zip(model.terms, self._places, strict=True)]

        #: The penalty that equilibration suggests for each entry; 0 for residuals.
        self.unit_penalty = self.spread(setup.scaling.entry_penalty)
        row_penalty = setup.scaling.row_penalty[self.rows]
        self.unit_penalty[self._equalities] = row_penalty[self.is_equality[n : n + first]]

    def spread(self, values: Array | Mask) -> Array:
        """A vector over the model's entries as one over v, zero on equalities and residuals."""
        out = np.zeros(self.n + self.m)
        out[: self.n], out[self.slack_at] = values[self.columns], values[self.slacks.columns]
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
        x, y = v[self.position], np.zeros(model.b.size)
        rows = slice(n, n + self.rows.size)
        y[self.rows] = (self.curvature[rows] * v[rows] + self.linear[rows] + u[rows]) / self.divisor
        if self.copies.rows.size:
            self.copies.fill(x)
            residuals, gradient = self._residuals, self._hessian.matvec(x) + self._slope
            if residuals.size:
                misfit = np.zeros(model.d.size)
                misfit[residuals] = (model.C.matvec(x) - model.d)[residuals]
                gradient += model.C.rmatvec(misfit)
            y[self.copies.rows] = -gradient[self.copies.columns] / self.copies.coefficients
        return Point(x, y, u[self.position] * model.has_term)
