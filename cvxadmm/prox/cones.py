"""The exponential and power cones, on consecutive triples (x, y, z)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.data import numbers
from cvxadmm.prox.family import Family
from cvxadmm.prox.roots import MAX_STEPS, TINY, newton_step, settled
from cvxadmm.support.arrays import Array, compiled

# Beyond this, an exponential is lost in rounding beside 1, with room to spare.
LARGEST_LOG = 200.0


@compiled
def _boundary_ratio(x: float, y: float, z: float) -> float:
    """The r with (x, y, z) = a·(r, 1, eʳ) + b·(1, 1 − r, −e⁻ʳ) and a, b > 0.

    These are a ray of the cone and its normal. See Friberg, "Projection onto the exponential cone:
    a univariate root-finding problem".
    """
    low, high = -LARGEST_LOG, LARGEST_LOG
    if x > 0.0:
        low = min(max(low, 1.0 - y / x), high)
    if y > 0.0:
        high = max(min(high, x / y), low)
    r, move = min(max(0.0, low), high), np.inf
    for _ in range(MAX_STEPS):
        up = math.exp(r)
        a, b = (r - 1.0) * x + y, x - r * y
        residual = a * up - b / up - z * (r * r - r + 1.0)
        slope = (a + x) * up + (b + y) / up - z * (2.0 * r - 1.0)
        move, low, high, newton = newton_step(r, residual, slope, low, high, move)
        r += move
        if settled(move, newton, 1.0 + abs(r)):
            break
    return r


@compiled
def _project_on_exponential(rows: Array) -> Array:
    out = np.empty(rows.shape)
    for i in range(rows.shape[0]):
        x, y, z = rows[i, 0], rows[i, 1], rows[i, 2]
        if x <= 0.0 and y <= 0.0:
            y, z = 0.0, max(z, 0.0)
        elif y > 0.0 and (x < -50.0 * y or y * math.exp(x / y) <= z):
            z = max(z, y * math.exp(x / y))  # inside, or under a part that is flat to rounding
        elif x > 0.0 and z < 0.0 and x * math.exp(y / x - 1.0) <= -z:
            x, y, z = 0.0, 0.0, 0.0
        else:
            scale = max(abs(x), abs(y), abs(z))
            x, y, z = x / scale, y / scale, z / scale
            r = _boundary_ratio(x, y, z)
            up = math.exp(r)
            y = max(x * r + y + z * up, 0.0) / (r * r + 1.0 + up * up)
            x, y, z = y * r * scale, y * scale, y * up * scale
        out[i, 0], out[i, 1], out[i, 2] = x, y, z
    return out


@compiled
def _lifted(v: float, push: float) -> tuple[float, float]:
    """The positive root of x² − vx = push, and d log x / d log push."""
    root = math.sqrt(v * v + 4.0 * push)
    x = 0.5 * (v + root) if v >= 0.0 else 2.0 * push / (root - v)
    return x, push / (x * root)


@compiled
def _project_on_power(rows: Array, alphas: Array) -> Array:
    """Split |z| into the part r that stays and the multiplier m, and solve for s = log(r/m).

    See Hien, "Differential properties of Euclidean projection onto power cone".
    """
    out = np.zeros(rows.shape)
    for i in range(alphas.size):
        a, b = alphas[i], 1.0 - alphas[i]
        scale = max(abs(rows[i, 0]), abs(rows[i, 1]), abs(rows[i, 2]))
        if scale == 0.0:
            continue
        x0, y0, z = rows[i, 0] / scale, rows[i, 1] / scale, abs(rows[i, 2]) / scale
        if x0 >= 0.0 and y0 >= 0.0 and x0**a * y0**b >= z:
            out[i, 0], out[i, 1], out[i, 2] = rows[i, 0], rows[i, 1], rows[i, 2]
        elif z < 1e-40:
            out[i, 0], out[i, 1] = max(rows[i, 0], 0.0), max(rows[i, 1], 0.0)
        elif not (x0 <= 0.0 and y0 <= 0.0 and (-x0 / a) ** a * (-y0 / b) ** b >= z):
            s, low, high, move, done = 0.0, -LARGEST_LOG, LARGEST_LOG, np.inf, False
            for _ in range(MAX_STEPS):
                r, m = z / (1.0 + math.exp(-s)), z / (1.0 + math.exp(s))
                x, x_rate = _lifted(x0, a * r * m)
                y, y_rate = _lifted(y0, b * r * m)
                residual = -a * math.log(x / r) - b * math.log(y / r)
                if done:
                    break
                slope = (m - (a * x_rate + b * y_rate) * (m - r)) / z
                move, low, high, newton = newton_step(s, residual, slope, low, high, move)
                s += move
                done = settled(move, newton, 1.0 + abs(s))
            out[i, 0], out[i, 1] = x * scale, y * scale
            out[i, 2] = math.copysign(r * math.exp(-max(residual, 0.0)) * scale, rows[i, 2])
    return out


class TripleCone(Family):
    """A cone in three dimensions, for each triple."""

    is_set = True
    width = 3
    effort = 100.0

    def support(self, u: Array) -> tuple[Array, float]:
        # What a projection leaves is in the polar cone, but only to rounding at the scale of u.
        # So drop what is mere rounding, and project the rest again at its own scale.
        rest = self.as_rows(u - self.prox(u, 1.0))
        rest[np.abs(rest).max(axis=1) <= 1e-12 * np.abs(self.as_rows(u)).max(axis=1)] = 0.0
        return rest.ravel() - self.prox(rest.ravel(), 1.0), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return self.prox(d, 1.0), 0.0


class ExponentialCone(TripleCone, built_in=True):
    """The closure of the set y·exp(x/y) ≤ z, y > 0."""

    symbol = "exponential cone"

    def __init__(self) -> None:
        super().__init__()

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _project_on_exponential(rows)

    def support(self, u: Array) -> tuple[Array, float]:
        # The polar cone is a·exp(b/a − 1) ≤ −c, for a ≥ 0. A projection loses a c that is tiny.
        a, b, c = self.as_rows(super().support(u)[0]).T
        with np.errstate(all="ignore"):
            needed = a * np.exp(b / a - 1)
        inside = (a > 0) & (needed <= np.abs(a) + np.abs(b) + 2 * np.abs(c))
        c = np.fmin(c, np.where(inside, -np.maximum(needed, TINY), 0.0))
        return np.column_stack([a * inside, np.where(inside, b, b.clip(None, 0)), c]).ravel(), 0.0


class PowerCone(TripleCone, built_in=True):
    """The set x^alpha · y^(1 − alpha) ≥ |z|, x ≥ 0, y ≥ 0, with one alpha or one for each cone."""

    symbol = "power cone"

    def __init__(self, alpha: ArrayLike) -> None:
        self.parameter = numbers(alpha, "alpha")
        if ((self.parameter <= 0) | (self.parameter >= 1)).any():
            raise ValueError("alpha must lie strictly between 0 and 1.")

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _project_on_power(rows, t)

    def support(self, u: Array) -> tuple[Array, float]:
        # The polar cone is (−a/α)^α · (−b/(1 − α))^(1 − α) ≥ |c|. A projection loses a tiny a or b.
        (a, b, c), alpha = self.as_rows(super().support(u)[0]).T, self.parameter
        a, b = a.clip(None, 0), b.clip(None, 0)
        most = (-a / alpha) ** alpha * (-b / (1 - alpha)) ** (1 - alpha)
        return np.column_stack([a, b, c.clip(-most, most)]).ravel(), 0.0
