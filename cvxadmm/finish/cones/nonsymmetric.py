"""Three-dimensional cones that are not their own duals.

The central path is λ = −μ∇F(s), for a barrier F. The *shadows* λ̃ = −∇F(s) and s̃ = −∇F*(λ) say
where each of the pair would have the other be, and the scaling has WᵀWs = λ and WᵀWs̃ = λ̃. See
Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization".

Both barriers here are F = −Σ log ψ_j − Σ c_i log s_i, where each *face* ψ_j is concave, with the
Hessian −k·eeᵀ of rank one. Each e_i is ±1/s_i or 0, and k is a multiple of a monomial Π s_i^κ_i.
"""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import MULTIPLIER, Cones, Lengths, S, require_inside
from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array, compiled

# The rows of a cone's table at s: ∇ψ_j/ψ_j for two faces, k/ψ_j, e, 1/s_i where c_i > 0, c and κ.
FACES, BENDS, TWIST, INVERSE, WEIGHTS, POWERS, TABLE_ROWS = 0, 2, 3, 4, 5, 6, 7
# A pair this near to the central path has shadows that are its own multiples, but for rounding.
CENTRED = 1e-7
# The search for the boundary shortens a step by one of these factors at a time, down to the last.
STRIDE, BACKTRACK, SHORTEST = 0.93, 0.995, 1e-7

Triple = tuple[float, float, float]


@compiled
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _mix(p: float, a: Triple, q: float, b: Triple) -> Triple:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@compiled
def _triple(a: Array, k: int) -> Triple:
    return a[3 * k], a[3 * k + 1], a[3 * k + 2]


@compiled
def _row(blocks: Array, k: int, i: int) -> Triple:
    return blocks[k, i, 0], blocks[k, i, 1], blocks[k, i, 2]


@compiled
def _apply(blocks: Array, k: int, a: Triple, transposed: bool) -> Triple:
    first, second, third = _row(blocks, k, 0), _row(blocks, k, 1), _row(blocks, k, 2)
    if transposed:
        return _mix(1.0, _mix(a[0], first, a[1], second), a[2], third)
    return _dot(first, a), _dot(second, a), _dot(third, a)


@compiled
def multiply(blocks: Array, a: Array, transposed: bool, out: Array) -> Array:
    """Each 3 × 3 block, or its transpose, times its part of a."""
    for k in range(blocks.shape[0]):
        out[3 * k], out[3 * k + 1], out[3 * k + 2] = _apply(blocks, k, _triple(a, k), transposed)
    return out


@compiled
def _column(table: Array, k: int, j: int, bend: float) -> Triple:
    return table[k, FACES, j], table[k, FACES + 1, j], bend * table[k, TWIST, j]


@compiled
def _find_roots(table: Array, R: Array, inverse: Array) -> None:
    """The triangular R with RᵀR = ∇²F, and R⁻¹. Forming ∇²F itself would lose half the digits."""
    for k in range(table.shape[0]):
        # Gram and Schmidt on the columns of a B with BᵀB = ∇²F. Each column is two triples.
        bend = math.sqrt(table[k, BENDS, 0] + table[k, BENDS, 1])
        a, b, c = _column(table, k, 0, bend), _column(table, k, 1, bend), _column(table, k, 2, bend)
        p = (math.sqrt(table[k, WEIGHTS, 0]) * table[k, INVERSE, 0], 0.0, 0.0)
        q = (0.0, math.sqrt(table[k, WEIGHTS, 1]) * table[k, INVERSE, 1], 0.0)
        r = (0.0, 0.0, math.sqrt(table[k, WEIGHTS, 2]) * table[k, INVERSE, 2])
        first = _dot(a, a) + _dot(p, p)
        ab, ac = _dot(a, b) / first, _dot(a, c) / first
        b, q = _mix(1.0, b, -ab, a), _mix(1.0, q, -ab, p)
        c, r = _mix(1.0, c, -ac, a), _mix(1.0, r, -ac, p)
        second = _dot(b, b) + _dot(q, q)
        bc = (_dot(b, c) + _dot(q, r)) / second
        c, r = _mix(1.0, c, -bc, b), _mix(1.0, r, -bc, q)
        x, y, z = math.sqrt(first), math.sqrt(second), math.sqrt(_dot(c, c) + _dot(r, r))
        R[k, 0, 0], R[k, 1, 1], R[k, 2, 2] = x, y, z
        R[k, 0, 1], R[k, 0, 2], R[k, 1, 2] = x * ab, x * ac, y * bc
        x, y, z = 1.0 / x, 1.0 / y, 1.0 / z
        inverse[k, 0, 0], inverse[k, 1, 1], inverse[k, 2, 2] = x, y, z
        inverse[k, 0, 1], inverse[k, 0, 2], inverse[k, 1, 2] = -ab * y, (ab * bc - ac) * z, -bc * z


@compiled
def _find_scaling(
    s: Array, multiplier: Array, shadow: Array, R: Array, inverse: Array, W: Array, back: Array
) -> bool:
    """Fill in W and back = W⁻ᵀ. In the coordinates of R, where λ̃ = s, the rows of W are

    λ/√⟨s, λ⟩,   δλ/√⟨δs, δλ⟩,   and √μ times the unit normal to s and s̃,

    with δs = s − μs̃ and δλ = λ − μλ̃. On the path, the last two are any that are normal to s.
    Returns whether they are all finite.
    """
    total = 0.0
    for k in range(R.shape[0]):
        a = _apply(R, k, _triple(s, k), False)
        b = _apply(inverse, k, _triple(multiplier, k), True)
        squares, overlap = _dot(a, a), _dot(a, b)
        mu = overlap / squares
        ds, db = _mix(1.0, a, -mu, _apply(R, k, _triple(shadow, k), False)), _mix(1.0, b, -mu, a)
        offset, normal = _dot(ds, db), _cross(a, ds)
        if not offset > CENTRED * mu:
            db = (a[1], -a[0], 0.0) if abs(a[2]) < 1.0 else (0.0, a[2], -a[1])
            offset, normal = _dot(db, db) / mu, _cross(a, db)
        first = _mix(1.0 / math.sqrt(overlap), b, 0.0, b)
        second = _mix(1.0 / math.sqrt(offset), db, 0.0, db)
        third = _mix(math.sqrt(mu / _dot(normal, normal)), normal, 0.0, normal)
        rows, volume = (first, second, third), _dot(first, _cross(second, third))
        for i in range(3):
            W[k, i, 0], W[k, i, 1], W[k, i, 2] = _apply(R, k, rows[i], True)
            x, y, z = _apply(inverse, k, _cross(rows[(i + 1) % 3], rows[(i + 2) % 3]), False)
            back[k, i, 0], back[k, i, 1], back[k, i, 2] = x / volume, y / volume, z / volume
        total += volume
    return math.isfinite(total)


@compiled
def _aim(table: Array, inverse: Array, mu: float, ds: Array, d_multiplier: Array) -> Array:
    """μλ̃ + ½∇³F[ds, (∇²F)⁻¹dλ]: where λ should go, with Mehrotra's term of second order."""
    out = np.empty(ds.size)
    for k in range(table.shape[0]):
        u, e = _triple(ds, k), _row(table, k, TWIST)
        v = _apply(inverse, k, _apply(inverse, k, _triple(d_multiplier, k), True), False)
        eu, ev = _dot(e, u), _dot(e, v)
        for i in range(3):
            over = table[k, INVERSE, i]
            total = table[k, WEIGHTS, i] * over * (mu - over * u[i] * over * v[i])
            turn = over * (table[k, POWERS, i] * eu * ev - e[i] * (u[i] * ev + v[i] * eu))
            for j in range(2):
                n = _row(table, k, FACES + j)
                nu, nv = _dot(n, u), _dot(n, v)
                bent = turn - n[i] * eu * ev - e[i] * (eu * nv + ev * nu)
                total += n[i] * (mu - nu * nv) + 0.5 * table[k, BENDS, j] * bent
            out[3 * k + i] = total
    return out


@compiled
def _gram(back: Array) -> tuple[Array, Array]:
    """The diagonal of backᵀ·back, and the entries above it."""
    diagonal, upper = np.zeros(3 * back.shape[0]), np.zeros(3 * back.shape[0])
    for k in range(back.shape[0]):
        for r in range(3):
            row = _row(back, k, r)
            for i in range(3):
                diagonal[3 * k + i] += row[i] * row[i]
                upper[3 * k + i] += row[i // 2] * row[min(i + 1, 2)]
    return diagonal, upper


class NonsymmetricCones(Cones):
    """A subclass gives its barrier's table, the shadow s̃, and the way to its boundary."""

    self_dual = False

    @abstractmethod
    def describe(self, s: Array, multiplier: Array, table: Array, shadow: Array) -> bool:
        """Fill in the table at s, and s̃. Returns whether s and λ are inside their cones."""

    @abstractmethod
    def reach(self, a: Array, d: Array, dual: bool, limit: float) -> float:
        """Nearly the longest step from a along d in the cones or their duals, up to `limit`."""

    @property
    def cost(self) -> float:
        return 700.0 * self.count + 20 * CALL

    @cached_property
    def _room(self) -> tuple[Array, ...]:
        """For the table, s̃, R, R⁻¹, W and W⁻ᵀ. Entries that are never written stay zero."""
        table = np.zeros((self.count, TABLE_ROWS, 3))
        return table, np.empty(self.size), *np.zeros((4, self.count, 3, 3))

    def rescale(self, s: Array, multiplier: Array) -> None:
        self.s, self.multiplier = s, multiplier
        self.table, shadow, R, self.inverse_root, self.W, self.back = self._room
        require_inside(self.describe(s, multiplier, self.table, shadow))
        _find_roots(self.table, R, self.inverse_root)
        require_inside(
            _find_scaling(s, multiplier, shadow, R, self.inverse_root, self.W, self.back)
        )
        self.centre = self.scale(s)

    def scale(self, a: Array, transposed: bool = False) -> Array:
        return multiply(self.W, a, transposed, np.empty(a.size))

    def inverse_scaling(self) -> Array:
        return self.back.ravel()

    def target(self, mu: float, predicted: Array) -> Array:
        aim = _aim(self.table, self.inverse_root, mu, predicted[S], predicted[MULTIPLIER])
        return multiply(self.back, aim, False, aim) - self.centre

    def longest(self, change: Array, limits: Lengths) -> Lengths:
        primal = self.reach(self.s, change[S], False, limits[0])
        return primal, self.reach(self.multiplier, change[MULTIPLIER], True, limits[1])

    def inverse_hessian(self) -> tuple[Array, Array]:
        return _gram(self.back)
