"""Newton's equations as one sparse quasi-definite matrix, in (dz, dy, −dλ):

    P + δ    Aᵀ               Fᵀ
    A        −softness − δ
    F                         −(WᵀW)⁻¹ − δ

See Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic
objectives". A wide second-order cone adds two rows, in place of a full block.
"""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import MULTIPLIER
from cvxadmm.finish.conic.kkt import KKT
from cvxadmm.finish.conic.program import ConePoint, ConeProgram
from cvxadmm.linsolve.ldl.factorisation import LDL, Pattern
from cvxadmm.linsolve.system import CALL, fits
from cvxadmm.operators import Stacked
from cvxadmm.support.arrays import Array

# δ, for an unknown of size 1. A larger one is safer to factorise, and leaves refinement more to
# undo. It falls with the square of the size, by up to SPAN, so that its bias stays the same.
PROXIMAL, SPAN = 1e-9, 1e9
# Each diagonal entry also grows by this share, so that rounding leaves a cone's block definite.
RELATIVE = 1e-15
# Solves in a typical step, refinement included.
SOLVES = 5


class SparseKKT(KKT):
    def __init__(self, program: ConeProgram) -> None:
        super().__init__(program)
        P, A, F = program.P, program.A, program.F
        self.n = n = program.q.size
        self.size = size = n + program.b.size
        self.g, self.h = np.concatenate([program.q, program.b]), program.h
        self.F = Stacked((F.shape[0], size), F.compressed)
        soft = (program.softness, np.arange(n, size), np.arange(n, size))
        coupling = (A.data, A.indices, n + A.entry_rows), (-A.data, n + A.entry_rows, A.indices)
        self.M = Stacked.assemble((size, size), [P.triplets(), *coupling, soft])

        upper, blocks = P.entry_rows < P.indices, self.cones.block_pattern()
        triplets = [
            (P.data[upper], P.entry_rows[upper], P.indices[upper]),
            coupling[0],
            (F.data, F.indices, size + F.entry_rows),
            (np.zeros(blocks.rows.size), size + blocks.rows, size + blocks.columns),
        ]
        values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        self.pattern = Pattern(size + self.h.size + blocks.extra, values, rows, columns)
        self.values, self.changing = values.copy(), slice(values.size - blocks.rows.size, None)
        self.diagonal = np.concatenate([P.diagonal(), -program.softness])
        self.signs = np.repeat([1.0, -1.0, 0.0], [n, size - n + self.h.size, blocks.extra])
        self.padding = np.zeros(blocks.extra)

    def __str__(self) -> str:
        return f"a sparse LDL of order {self.pattern.size}"

    @cached_property
    def step_cost(self) -> float:
        fill, order = self.pattern.fill(self.tick), self.pattern.size
        if not fits(4 * fill.entries + 100 * order):
            return math.inf
        solve = 1.5 * fill.entries + 2 * self.values.size + 30 * order + 20 * CALL
        factor = fill.operations + 10 * (fill.entries + order) + 50 * CALL
        return factor + SOLVES * solve + self.cones.cost

    @cached_property
    def ldl(self) -> LDL:
        return LDL(self.pattern, self.tick)

    def products(self, unknowns: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        return self.M.matvec(unknowns), self.F.rmatvec(multiplier), self.F.matvec(unknowns)

    def curvature(self, unknowns: Array) -> Array:
        z, y = unknowns[: self.n], unknowns[self.n :]
        return 2 * np.concatenate([self.program.P.matvec(z), self.program.softness * y])

    def factor(self, state: Array, tau: float) -> None:
        diagonal, upper = self.cones.inverse_hessian()
        self.values[self.changing] = -upper
        diagonal = np.concatenate([self.diagonal, -diagonal])
        sizes = np.concatenate([state[: self.size], self.pair(state)[MULTIPLIER], self.padding])
        delta = PROXIMAL * self.signs / np.clip((sizes / tau) ** 2, 1.0, SPAN)
        self.ldl.factor(diagonal * (1 + RELATIVE) + delta, self.values)

    def approximate(self, right: Array, target: Array | None) -> tuple[Array, Array]:
        cones, n, size = self.cones, self.n, self.size
        rhs = np.concatenate([right, self.padding])
        rhs[n:] *= -1
        if target is not None:
            rhs[size : right.size] += cones.unscale(target)
        solution = self.ldl.solve(rhs)
        unknowns, multiplier = solution[:size], -solution[size : right.size]
        scaled_multiplier = cones.unscale(multiplier, transposed=True)
        scaled_s = -scaled_multiplier if target is None else target - scaled_multiplier
        s = cones.unscale(scaled_s)
        curved, pull, rows = self.products(unknowns, multiplier)
        change = np.concatenate([unknowns, s, multiplier, scaled_s, scaled_multiplier])
        return change, np.concatenate([curved - pull, s - rows])

    def enter(self, point: ConePoint) -> tuple[Array, Array, Array]:
        return np.concatenate([point.z, point.y]), point.s, point.multiplier

    def restore(self, unknowns: Array, s: Array, multiplier: Array) -> ConePoint:
        return ConePoint(unknowns[: self.n], unknowns[self.n :], s, multiplier)
