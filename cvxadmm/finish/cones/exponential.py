"""The exponential cone y·exp(x/y) ≤ z, with the barrier −log(y log(z/y) − x) − log y − log z.

(u, v, w) is in its dual if (u − v, −u, w) is in the cone.
"""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import Triplets, diagonal, joined
from cvxadmm.finish.cones.nonsymmetric import (
    BACKTRACK,
    BENDS,
    FACES,
    INVERSE,
    POWERS,
    SHORTEST,
    STRIDE,
    TWIST,
    WEIGHTS,
    NonsymmetricCones,
)
from cvxadmm.support.arrays import Array, compiled

# The solution of e = −∇F(e).
IDENTITY = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)


@compiled
def _margin(x: float, y: float, z: float, dual: bool) -> float:
    """ψ, which is positive just inside the cone."""
    if dual:
        x, y = x - y, -x
    return y * math.log(z / y) - x if y > 0.0 and z > 0.0 else -1.0


@compiled
def _reach(a: Array, d: Array, dual: bool, t: float) -> float:
    for i in range(0, a.size, 3):
        factor = 1.0
        while t > SHORTEST:
            u = factor * t
            x, y, z = a[i] + u * d[i], a[i + 1] + u * d[i + 1], a[i + 2] + u * d[i + 2]
            if not _margin(x, y, z, dual) > 0.0:
                t, factor = u, STRIDE if factor == 1.0 else factor
            elif factor == STRIDE:
                factor = BACKTRACK
            else:
                t = u
                break
    return t


@compiled
def _describe(s: Array, multiplier: Array, table: Array, shadow: Array) -> bool:
    for k in range(table.shape[0]):
        x, y, z = s[3 * k], s[3 * k + 1], s[3 * k + 2]
        u, v, w = multiplier[3 * k], multiplier[3 * k + 1], multiplier[3 * k + 2]
        face, room = _margin(x, y, z, False), _margin(u, v, w, True)
        if not (face > 0.0 and room > 0.0):
            return False
        table[k, FACES, 0], table[k, FACES, 2] = -1.0 / face, y / (z * face)
        table[k, FACES, 1], table[k, BENDS, 0] = (math.log(z / y) - 1.0) / face, y / face
        table[k, TWIST, 1], table[k, TWIST, 2] = 1.0 / y, -1.0 / z
        table[k, INVERSE, 1], table[k, INVERSE, 2] = 1.0 / y, 1.0 / z
        table[k, WEIGHTS, 1] = table[k, WEIGHTS, 2] = table[k, POWERS, 1] = 1.0

        # −∇F(s̃) = λ comes to r + log(1 + r) = room/|u|, for r = 1/|uỹ|. Newton rises to the root.
        r = max(-0.5 * room / u, -room / u - math.sqrt(-room / u))
        for _ in range(50):
            move = (-room / u - r - math.log1p(r)) * (1.0 + r) / (2.0 + r)
            r += move
            if not move * move > 1e-15 * r * (1.0 + r):  # the error that it leaves
                break
        y, z = -1.0 / (u * r), (1.0 + 1.0 / r) / w
        shadow[3 * k], shadow[3 * k + 1], shadow[3 * k + 2] = y * math.log(z / y) + 1.0 / u, y, z
    return True


class Exponential(NonsymmetricCones):
    @cached_property
    def identity(self) -> Array:
        return np.tile(IDENTITY, self.count)

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        """(x, y, z) ↦ (a·(x + y log(b/a)), ay, bz)."""
        a, b = np.sqrt(-multiplier[::3] / s[1::3]), np.sqrt(multiplier[2::3] / s[2::3])
        x = np.arange(0, self.size, 3)
        shear = joined([diagonal(np.ones(self.size)), (np.log(b / a), x, x + 1)])
        return shear, diagonal(np.column_stack([a, a, b]).ravel())

    def describe(self, s: Array, multiplier: Array, table: Array, shadow: Array) -> bool:
        return _describe(s, multiplier, table, shadow)

    def reach(self, a: Array, d: Array, dual: bool, limit: float) -> float:
        return _reach(a, d, dual, limit)
