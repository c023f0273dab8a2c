"""A cone program's optimality conditions in as few unknowns ξ = (z, y) as its form allows:

    Mξ + g = Fᵀλ,   s = Fξ + h,   s and λ in the cones,   ⟨s, λ⟩ = 0,

where M + Mᵀ is semidefinite. A cone that constrains an expression keeps its rows. A cone that holds
variables of its own can be turned round: the variables become its λ, and their reduced cost its s.
So a matrix inequality in a few variables, and a matrix variable with a few rows, are both short.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxadmm.finish.conic.program import ConeProgram
from cvxadmm.finish.conic.schur import SchurShare, shares
from cvxadmm.linsolve.system import CALL, DENSE_MATRIX
from cvxadmm.support.arrays import Array, Mask


def _whole_cones(program: ConeProgram, rows: Mask) -> Mask:
    """The rows of every cone that has one of these."""
    labels = program.cones.labels
    return (np.bincount(labels, rows) > 0)[labels]


def _owners(program: ConeProgram) -> Mask:
    """The rows of the cones that each hold variables of their own, with no curvature."""
    F, labels = program.F, program.cones.labels
    rows = np.flatnonzero(~_whole_cones(program, np.diff(F.indptr) != 1))
    # Where two cones hold one variable, the wider has it.
    rows = rows[np.argsort(-np.bincount(labels)[labels[rows]], kind="stable")]
    columns, first = np.unique(F.indices[F.indptr[rows]], return_index=True)
    holds = np.zeros(labels.size, bool)
    holds[rows[first]] = np.diff(program.P.indptr)[columns] == 0
    return ~_whole_cones(program, ~holds)


class ReducedKKT:
    """The conditions with the cones of the rows `own` turned round.

    Any other cone on their variables is given slack variables, and turned round too.
    """

    def __init__(self, program: ConeProgram, own: Mask) -> None:
        self.program, self.cones, self.own = program, program.cones, own
        self.held = program.F.indices[program.F.indptr[:-1][own]]
        self.free = np.ones(program.q.size, bool)
        self.free[self.held] = False
        touched = (~self.free).astype(float)
        self.slack = _whole_cones(program, abs(program.F) @ touched > 0) & ~own
        self.turned = own | self.slack
        #: The rows of A that need a multiplier. The rest are squares, and join P.
        self.rows = (program.softness == 0) | (abs(program.A) @ touched > 0)
        self.n = int(self.free.sum())
        self.size = self.n + int(self.rows.sum() + self.slack.sum())

    @staticmethod
    def shortest(program: ConeProgram) -> "ReducedKKT":
        own, labels = _owners(program), program.cones.labels
        wide = own & (np.bincount(labels) > 1)[labels]
        choices = (ReducedKKT(program, rows) for rows in (np.zeros_like(own), own, wide))
        return min(choices, key=lambda kkt: kkt.size)

    @cached_property
    def _holding(self) -> sp.csr_array:
        """E, where the held variables are E(λ − h)."""
        F, rows = self.program.F, np.flatnonzero(self.own)
        return sp.csr_array((1 / F.data[F.indptr[rows]], (self.held, rows)), shape=F.shape[::-1])

    @cached_property
    def _equalities(self) -> sp.csr_array:
        return sp.vstack([self.program.A[self.rows], self.program.F[self.slack]], format="csr")

    @cached_property
    def F(self) -> sp.csr_array:
        kept = sp.diags_array((~self.turned).astype(float)) @ self.program.F[:, self.free]
        rows, height = np.flatnonzero(self.slack), self.size - self.n
        places = (np.arange(height - rows.size, height), rows)
        slacks = sp.csr_array((np.ones(rows.size), places), shape=(height, self.own.size))
        F = sp.hstack([kept, (self._equalities @ self._holding - slacks).T], format="csr")
        F.eliminate_zeros()
        return sp.csr_array(F)

    @cached_property
    def h(self) -> Array:
        return np.where(self.turned, self._holding.T @ self.program.q, self.program.h)

    @cached_property
    def shares(self) -> list[SchurShare]:
        parts, tick = self.cones.parts, self.program.graph.tick
        return [share for batch, at in parts for share in shares(batch, self.F[at], tick)]

    def linear_part(self) -> tuple[Array, Array]:
        """M and g."""
        p, n, M = self.program, self.n, np.zeros((self.size, self.size))
        M[:n, :n] = p.P[self.free][:, self.free].toarray()
        q, squares = p.q[self.free], np.flatnonzero(~self.rows)
        for first in range(0, squares.size, 1000):
            rows = squares[first : first + 1000]
            C = p.A[rows][:, self.free].toarray()
            weighted = C.T / p.softness[rows]
            M[:n, :n] += weighted @ C
            q -= weighted @ p.b[rows]
        A = self._equalities[:, self.free].toarray()
        M[:n, n:], M[n:, :n] = A.T, -A
        soft = n + np.arange(self.rows.sum())
        M[soft, soft] = p.softness[self.rows]
        b = np.concatenate([p.b[self.rows], -p.h[self.slack]])
        return M, np.concatenate([q, b + self._equalities @ (self._holding @ p.h)])

    @property
    def factor_cost(self) -> float:
        return DENSE_MATRIX * self.size**3 / 2 + 20.0 * self.size**2

    @cached_property
    def step_cost(self) -> float:
        products = 20.0 * self.F.nnz + 100.0 * self.own.size + 200 * CALL
        forming = sum(share.cost for share in self.shares)
        return self.factor_cost + forming + self.cones.cost + products

    @property
    def bytes(self) -> float:
        return 8.0 * (5 * self.size**2 + 60 * self.own.size + sum(s.room for s in self.shares))

    def restore(self, unknowns: Array, s: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        """The program's z, y and λ. The rows that joined P get no y."""
        z, y = self._holding @ (multiplier - self.program.h), np.zeros(self.rows.size)
        z[self.free], y[self.rows] = unknowns[: self.n], unknowns[self.n :][: self.rows.sum()]
        return z, y, np.where(self.turned, s, multiplier)
