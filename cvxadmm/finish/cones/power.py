"""The power cone |z| ≤ φ = x^α·y^β, where β = 1 − α, with Chares's barrier

    −log(φ − z) − log(φ + z) − β log x − α log y.

(u, v, w) is in its dual if (u/α, v/β, w) is in the cone.
"""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import Triplets, diagonal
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

# A w this small beside its bound is zero, to rounding.
NEGLIGIBLE = 1e-20


@compiled
def _mean(alpha: float, x: float, y: float, dual: bool) -> float:
    """φ, or −1 outside its domain."""
    if dual:
        x, y = x / alpha, y / (1.0 - alpha)
    return y * (x / y) ** alpha if x > 0.0 and y > 0.0 else -1.0


@compiled
def _reach(alphas: Array, a: Array, d: Array, dual: bool, t: float) -> float:
    for i in range(0, a.size, 3):
        factor = 1.0
        while t > SHORTEST:
            u = factor * t
            x, y, z = a[i] + u * d[i], a[i + 1] + u * d[i + 1], a[i + 2] + u * d[i + 2]
            if not _mean(alphas[i // 3], x, y, dual) > abs(z):
                t, factor = u, STRIDE if factor == 1.0 else factor
            elif factor == STRIDE:
                factor = BACKTRACK
            else:
                t = u
                break
    return t


@compiled
def _shadow_ratio(a: float, b: float, room: float) -> float:
    """The r = 1/|wz̃| with 2α log(1 + r + r/α) + 2β log(1 + r + r/β) − log(1 + 2r) = room.

    The left side is concave and at most log(1 + 4.5r), so Newton's method rises to the root.
    """
    r, p, q = math.expm1(room) / 4.5, 1.0 + 1.0 / a, 1.0 + 1.0 / b
    for _ in range(50):
        value = 2.0 * (a * math.log1p(p * r) + b * math.log1p(q * r)) - math.log1p(2.0 * r)
        slope = 2.0 * (a * p / (1.0 + p * r) + b * q / (1.0 + q * r) - 1.0 / (1.0 + 2.0 * r))
        move = (room - value) / slope
        r += move
        if not move > 1e-8 * r:
            break
    return r


@compiled
def _describe(alphas: Array, s: Array, multiplier: Array, table: Array, shadow: Array) -> bool:
    for k in range(alphas.size):
        a, b = alphas[k], 1.0 - alphas[k]
        x, y, z = s[3 * k], s[3 * k + 1], s[3 * k + 2]
        u, v, w = multiplier[3 * k], multiplier[3 * k + 1], multiplier[3 * k + 2]
        mean, bound = _mean(a, x, y, False), _mean(a, u, v, True)
        if not (mean > abs(z) and bound > abs(w)):
            return False
        for j in range(2):
            sign = 2.0 * j - 1.0
            face = mean + sign * z
            table[k, FACES + j, 0] = a * mean / (x * face)
            table[k, FACES + j, 1] = b * mean / (y * face)
            table[k, FACES + j, 2], table[k, BENDS, j] = sign / face, a * b * mean / face
        table[k, TWIST, 0], table[k, TWIST, 1] = 1.0 / x, -1.0 / y
        table[k, INVERSE, 0], table[k, INVERSE, 1] = 1.0 / x, 1.0 / y
        table[k, WEIGHTS, 0] = table[k, POWERS, 1] = b
        table[k, WEIGHTS, 1] = table[k, POWERS, 0] = a

        t = shadow[3 * k + 2] = 0.0
        if abs(w) > NEGLIGIBLE * bound:
            t = 1.0 / _shadow_ratio(a, b, 2.0 * math.log(bound / abs(w)))
            shadow[3 * k + 2] = -t / w
        shadow[3 * k], shadow[3 * k + 1] = (a * t + 1.0 + a) / u, (b * t + 1.0 + b) / v
    return True


class PowerCones(NonsymmetricCones):
    """One cone for each α."""

    def __init__(self, alphas: Array) -> None:
        super().__init__(alphas.size, 3)
        self.alphas = alphas

    @cached_property
    def identity(self) -> Array:
        squares = [1 + self.alphas, 2 - self.alphas, np.zeros(self.count)]
        return np.sqrt(np.column_stack(squares)).ravel()

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        """(x, y, z) ↦ (ax, by, a^α·b^β·z)."""
        a, b = np.sqrt(multiplier[::3] / s[::3]), np.sqrt(multiplier[1::3] / s[1::3])
        factors = np.column_stack([a, b, b * (a / b) ** self.alphas])
        return diagonal(np.ones(self.size)), diagonal(factors.ravel())

    def describe(self, s: Array, multiplier: Array, table: Array, shadow: Array) -> bool:
        return _describe(self.alphas, s, multiplier, table, shadow)

    def reach(self, a: Array, d: Array, dual: bool, limit: float) -> float:
        return _reach(self.alphas, a, d, dual, limit)
