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
from cvxadmm.finish.cones.product import unscale
from cvxadmm.finish.conic.kkt import KKT
from cvxadmm.finish.conic.program import ConePoint, ConeProgram
from cvxadmm.linsolve.ldl.factorisation import LDL, Pattern
from cvxadmm.linsolve.ldl.panels import FactorArrays, solve_in_place
from cvxadmm.linsolve.system import CALL, fits
from cvxadmm.operators import Stacked
from cvxadmm.operators.loops import at, multiply
from cvxadmm.operators.stacked import Compressed
from cvxadmm.support.arrays import Array, Indices, compiled

# δ, for an unknown of size 1. A larger one is safer to factorise, and leaves refinement more to
# undo. It falls with the square of the size, by up to SPAN, so that its bias stays the same.
PROXIMAL, SPAN = 1e-9, 1e9
# Each diagonal entry also grows by this share, so that rounding leaves a cone's block definite.
RELATIVE = 1e-15
# Solves in a typical step, refinement included.
SOLVES = 6


@compiled
def _regularise(diagonal: Array, signs: Array, values: Array, tau: float) -> None:
    """Add δ to the diagonal, for unknowns that have these values."""
    for j in range(values.size):
        delta = PROXIMAL / min(max((values[j] / tau) ** 2, 1.0), SPAN)
        diagonal[j] = diagonal[j] * (1 + RELATIVE) + signs[j] * delta


@compiled
def _products(
    M: Compressed, F: Compressed, unknowns: Array, multiplier: Array
) -> tuple[Array, Array, Array]:
    """Mξ, Fᵀλ and Fξ, with one pass over F."""
    (data, indices, starts), size = F, M[2].size - 1
    pull, rows = np.zeros(size), np.empty(multiplier.size)
    for i in range(rows.size):
        k, end, total, weight = at(starts[i]), at(starts[i + 1]), 0.0, multiplier[i]
        while k < end:
            total += data[k] * unknowns[at(indices[k])]
            pull[at(indices[k])] += data[k] * weight
            k += at(1)
        rows[i] = total
    return multiply(M[0], M[1], M[2], unknowns, False), pull, rows


@compiled
def _approximate(
    right: Array, target: Array, n: int, M: Compressed, F: Compressed,
    batches: Indices, scaling: Array, factors: FactorArrays,
) -> tuple[Array, Array]:  # fmt: skip
    """Solve for dξ and dλ. Then ds comes from W, whose condition is the root of the matrix's."""
    size, m, order = M[2].size - 1, F[2].size - 1, factors[0].size
    change, image, x = np.empty(size + 4 * m + 2), np.empty(size + m), np.empty(order)
    s, multiplier = change[size : size + m], change[size + m : size + 2 * m]
    scaled_s, scaled_multiplier = change[size + 2 * m : size + 3 * m], change[size + 3 * m : -2]
    for j in range(order):
        x[j] = right[j] if j < n else -right[j] if j < right.size else 0.0
    rest = x[size:]
    if target.size:
        unscale(batches, scaling, target, False, s)
        for i in range(m):
            rest[i] += s[i]
    solve_in_place(*factors, x, np.empty(order))
    for i in range(m):
        multiplier[i] = -rest[i]
    unscale(batches, scaling, multiplier, True, scaled_multiplier)
    for i in range(m):
        scaled_s[i] = (target[i] if target.size else 0.0) - scaled_multiplier[i]
    unscale(batches, scaling, scaled_s, False, s)
    (curved, pull, rows), misfit = _products(M, F, x, multiplier), image[size:]
    for j in range(size):
        change[j], image[j] = x[j], curved[j] - pull[j]
    for i in range(m):
        misfit[i] = s[i] - rows[i]
    change[-2] = change[-1] = 0.0
    return change, image


class SparseKKT(KKT):
    repeats = 1

    def __init__(self, program: ConeProgram) -> None:
        super().__init__(program)
        P, A, F = program.P, program.A, program.F
        self.n = n = program.q.size
        self.size = size = n + program.b.size
        self.g, self.h = np.concatenate([program.q, program.b]), program.h
        soft = (program.softness, np.arange(n, size), np.arange(n, size))
        coupling = (A.data, A.indices, n + A.entry_rows), (-A.data, n + A.entry_rows, A.indices)
        M = Stacked.assemble((size, size), [P.triplets(), *coupling, soft])
        self.matrices = M.compressed, F.compressed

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
        self.signs = np.repeat([1.0, -1.0], [n, size - n + self.h.size])
        self.has_curvature = bool(P.data.size or program.softness.any())

    def __str__(self) -> str:
        return f"a sparse LDL of order {self.pattern.size}"

    @cached_property
    def step_cost(self) -> float:
        fill, order = self.pattern.fill(self.tick), self.pattern.size
        if not fits(4 * fill.entries + 100 * order):
            return math.inf
        solve = 1.5 * fill.entries + 2 * self.values.size + 15 * order + 5 * CALL
        factor = fill.operations + 10 * (fill.entries + order) + 40 * CALL
        return factor + SOLVES * solve + self.cones.cost

    @cached_property
    def ldl(self) -> LDL:
        return LDL(self.pattern, self.tick, often=True)

    def products(self, unknowns: Array, multiplier: Array) -> tuple[Array, Array, Array, Array]:
        bent = np.zeros(self.size)
        if self.has_curvature:
            z, y = unknowns[: self.n], unknowns[self.n :]
            bent = 2 * np.concatenate([self.program.P.matvec(z), self.program.softness * y])
        return *_products(*self.matrices, unknowns, multiplier), bent

    def factor(self, state: Array, tau: float) -> None:
        diagonal, upper = self.cones.inverse_hessian()
        np.negative(upper, out=self.values[self.changing])
        diagonal = np.concatenate([self.diagonal, -diagonal])
        unknowns = np.concatenate([state[: self.size], self.pair(state)[MULTIPLIER]])
        _regularise(diagonal, self.signs, unknowns, tau)
        self.ldl.factor(diagonal, self.values)
        self._solver = self.cones.batches, self.cones.inverse_scaling(), self.ldl.arrays()

    def approximate(self, right: Array, target: Array) -> tuple[Array, Array]:
        M, F = self.matrices
        return _approximate(right, target, self.n, M, F, *self._solver)

    def enter(self, point: ConePoint) -> tuple[Array, Array, Array]:
        return np.concatenate([point.z, point.y]), point.s, point.multiplier

    def restore(self, unknowns: Array, s: Array, multiplier: Array) -> ConePoint:
        return ConePoint(unknowns[: self.n], unknowns[self.n :], s, multiplier)
