"""Newton's equations by the dense Schur complement M + FᵀWᵀWF, in as few unknowns as can be.

A cone that constrains an expression keeps its rows. A cone that holds variables of its own can be
turned round: the variables become its λ, and their reduced cost its s. So a matrix inequality in a
few variables, and a matrix variable with a few rows, are both short.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxadmm.finish.conic.kkt import KKT
from cvxadmm.finish.conic.program import ConePoint, ConeProgram
from cvxadmm.finish.conic.schur import SchurShare, shares
from cvxadmm.linsolve.system import CALL, DENSE_MATRIX, fits
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array, Mask
from cvxadmm.support.clock import Tick, interruptibly

# The weight of the proximal term on ξ: beside each diagonal entry, and at least.
RELATIVE_WEIGHT, LEAST_WEIGHT = 1e-15, 1e-13
# Up to this order, SciPy's Cholesky is quick. NumPy's copies more, but can be interrupted.
QUICK_ORDER = 4000


def _cholesky(matrix: Array, tick: Tick) -> Array | None:
    if len(matrix) <= QUICK_ORDER:
        root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
        return None if failed else root
    try:
        return interruptibly(partial(np.linalg.cholesky, matrix, upper=True), tick).T
    except np.linalg.LinAlgError:
        return None


def _factorise(matrix: Array, symmetric: bool, tick: Tick) -> Callable[[Array], Array]:
    """The solver for the matrix plus a proximal term, which copes with dependent rows."""
    if not matrix.size:
        return np.copy
    diagonal = np.abs(matrix.diagonal())
    diagonal = diagonal * (1 + RELATIVE_WEIGHT) + LEAST_WEIGHT
    np.fill_diagonal(matrix, diagonal)
    if symmetric:
        for extra in (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
            np.fill_diagonal(matrix, diagonal * (1 + extra))
            if (root := _cholesky(matrix, tick)) is not None:
                return lambda rhs: lapack.dpotrs(root, rhs, lower=True)[0]
        raise np.linalg.LinAlgError("The Schur complement is not definite.")
    units = 1 / np.sqrt(np.maximum(diagonal, 1.0))
    matrix *= units
    matrix *= units[:, None]
    np.fill_diagonal(matrix, matrix.diagonal() + 1e-15)
    work = partial(lapack.dgetrf, matrix.T, overwrite_a=True)
    factors, pivots, failed = interruptibly(work, tick, len(matrix) ** 3 / 3)
    if failed:
        raise np.linalg.LinAlgError("The Schur complement is singular.")
    return lambda rhs: units * lapack.dgetrs(factors, pivots, units * rhs, trans=1)[0]


def _touching(matrix: Stacked, columns: Mask) -> Mask:
    """The rows that have an entry in these columns."""
    return np.bincount(matrix.entry_rows, columns[matrix.indices], matrix.shape[0]) > 0


def _whole_cones(program: ConeProgram, rows: Mask) -> Mask:
    """The rows of every cone that has one of these."""
    labels = program.cones.labels
    return (np.bincount(labels, rows) > 0)[labels]


def _owners(program: ConeProgram) -> Mask:
    """The rows of the cones that each hold variables of their own, with no curvature.

    A cone that is not self-dual can neither be turned round, nor act on what one holds.
    """
    F, labels = program.F, program.cones.labels
    rows = np.flatnonzero(~_whole_cones(program, np.diff(F.indptr) != 1))
    # Where two cones hold one variable, the wider has it.
    rows = rows[np.argsort(-np.bincount(labels)[labels[rows]], kind="stable")]
    columns, first = np.unique(F.indices[F.indptr[rows]], return_index=True)
    holds = np.zeros(labels.size, bool)
    barred = np.diff(program.P.indptr) > 0
    for batch, at in program.cones.parts:
        barred[F.indices[F.indptr[at.start] : F.indptr[at.stop]]] |= not batch.self_dual
    holds[rows[first]] = ~barred[columns]
    return ~_whole_cones(program, ~holds)


class DenseKKT(KKT):
    """The conditions with the cones of the rows `own` turned round.

    Any other cone on their variables is given slack variables, and turned round too.
    """

    def __init__(self, program: ConeProgram, own: Mask) -> None:
        super().__init__(program)
        self.own = own
        self.held = program.F.indices[program.F.indptr[:-1][own]]
        self.free = np.ones(program.q.size, bool)
        self.free[self.held] = False
        self.slack = _whole_cones(program, _touching(program.F, ~self.free)) & ~own
        self.turned = own | self.slack
        #: The rows of A that need a multiplier. The rest are squares, and join P.
        self.rows = (program.softness == 0) | _touching(program.A, ~self.free)
        self.n = int(self.free.sum())
        self.size = self.n + int(self.rows.sum() + self.slack.sum())

    @staticmethod
    def shortest(program: ConeProgram) -> "DenseKKT":
        own, labels = _owners(program), program.cones.labels
        wide = own & (np.bincount(labels) > 1)[labels]
        choices = (DenseKKT(program, rows) for rows in (np.zeros_like(own), own, wide))
        return min(choices, key=lambda kkt: kkt.size)

    @cached_property
    def _holding(self) -> sp.csr_array:
        """E, where the held variables are E(λ − h)."""
        F, rows = self.program.F, np.flatnonzero(self.own)
        return sp.csr_array((1 / F.data[F.indptr[rows]], (self.held, rows)), shape=F.shape[::-1])

    @cached_property
    def _equalities(self) -> sp.csr_array:
        A, F = self.program.A.tosparse(), self.program.F.tosparse()
        return sp.vstack([A[self.rows], F[self.slack]], format="csr")

    @cached_property
    def F(self) -> sp.csr_array:
        kept = self.program.F.scaled(np.where(self.turned, 0.0, 1.0)).tosparse()[:, self.free]
        rows, height = np.flatnonzero(self.slack), self.size - self.n
        places = (np.arange(height - rows.size, height), rows)
        slacks = sp.csr_array((np.ones(rows.size), places), shape=(height, self.own.size))
        F = sp.hstack([kept, (self._equalities @ self._holding - slacks).T], format="csr")
        F.eliminate_zeros()
        return sp.csr_array(F)

    @cached_property
    def h(self) -> Array:  # type: ignore[override]
        return np.where(self.turned, self._holding.T @ self.program.q, self.program.h)

    @cached_property
    def shares(self) -> list[SchurShare]:
        parts, tick = self.cones.parts, self.tick
        return [share for batch, at in parts for share in shares(batch, self.F[at], tick)]

    @cached_property
    def _linear_part(self) -> tuple[Array, Array]:
        """M and g."""
        p, n, M = self.program, self.n, np.zeros((self.size, self.size))
        M[:n, :n] = p.P.tosparse()[self.free][:, self.free].toarray()
        q, squares = p.q[self.free], np.flatnonzero(~self.rows)
        for first in range(0, squares.size, 1000):
            rows = squares[first : first + 1000]
            C = p.A.take(rows, np.flatnonzero(self.free)).toarray()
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
    def g(self) -> Array:  # type: ignore[override]
        return self._linear_part[1]

    @cached_property
    def M(self) -> Array:
        return self._linear_part[0]

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return self.F.T.tocsr()

    def __str__(self) -> str:
        return f"a dense Schur complement of order {self.size}"

    @property
    def factor_cost(self) -> float:
        return DENSE_MATRIX * self.size**3 / 2 + 20.0 * self.size**2

    @cached_property
    def step_cost(self) -> float:
        held = 5 * self.size**2 + 100 * self.own.size
        if not (fits(held) and fits(held + sum(share.room for share in self.shares))):
            return math.inf
        products = 20.0 * self.F.nnz + 100.0 * self.own.size + 200 * CALL
        return (
            self.factor_cost + sum(share.cost for share in self.shares) + self.cones.cost + products
        )

    def products(self, unknowns: Array, multiplier: Array) -> tuple[Array, Array, Array, Array]:
        curved = self.M @ unknowns
        return curved, self._transposed @ multiplier, self.F @ unknowns, curved + unknowns @ self.M

    def factor(self, state: Array, tau: float) -> None:
        schur = self.M.copy()
        for share in self.shares:
            share.add_to(schur, self.tick)
        self._solve = _factorise(schur, not self.M[: self.n, self.n :].any(), self.tick)
        self.tick()

    def approximate(self, right: Array, target: Array) -> tuple[Array, Array]:
        """Only the dual equation is met inexactly, so refinement leaves no primal right side."""
        cones, dual, primal = self.cones, right[: self.size], right[self.size :]
        if target.size:
            scaled = cones.scale(primal)
            multiplier = cones.scale(target - scaled, transposed=True)
            dual = dual + self._transposed @ multiplier
        unknowns = self._solve(dual)
        s = self.F @ unknowns
        scaled_s = cones.scale(s)
        pair = [s, -cones.scale(scaled_s, transposed=True), scaled_s, -scaled_s]
        if target.size:
            for row, first in zip(pair, (primal, multiplier, scaled, target - scaled), strict=True):
                row += first
        image = self.M @ unknowns - self._transposed @ pair[1]
        return np.concatenate([unknowns, *pair, (0.0, 0.0)]), np.concatenate([image, primal])

    def enter(self, point: ConePoint) -> tuple[Array, Array, Array]:
        z, y, s, multiplier = point
        unknowns = np.concatenate([z[self.free], y[self.rows], -multiplier[self.slack]])
        return unknowns, np.where(self.turned, multiplier, s), np.where(self.turned, s, multiplier)

    def restore(self, unknowns: Array, s: Array, multiplier: Array) -> ConePoint:
        p, squares = self.program, ~self.rows
        z, y = self._holding @ (multiplier - p.h), np.zeros(self.rows.size)
        z[self.free], y[self.rows] = unknowns[: self.n], unknowns[self.n :][: self.rows.sum()]
        if squares.any():
            y[squares] = (p.A.matvec(z) - p.b)[squares] / p.softness[squares]
        return ConePoint(z, y, *np.where(self.turned, [multiplier, s], [s, multiplier]))
