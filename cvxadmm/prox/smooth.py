"""Smooth elementwise functions. Each is summed over the entries."""

import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from cvxadmm.prox.data import numbers
from cvxadmm.prox.family import Family
from cvxadmm.prox.roots import LAST_STEP, MAX_STEPS, TINY, wright_omega
from cvxadmm.support.arrays import Array, compiled


class Elementwise(Family):
    """A function on the whole line if `finite`, and otherwise on the positive half."""

    width = 1
    effort = 60.0
    #: Does it grow more slowly than any line as x falls, and as x rises?
    flat = (False, False)

    def project(self, v: Array) -> Array:
        return v if self.finite else np.maximum(v, 0.0)

    def support(self, u: Array) -> tuple[Array, float]:
        return (np.zeros_like(u) if self.finite else np.minimum(u, 0.0)), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        free = np.where(d > 0, self.flat[1], self.flat[0]) | (self.parameter == 0)
        return self.project(d) * free, 0.0

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return np.ones(size), self.spread(self.parameter, size)


@compiled
def _logistic_prox(v: Array, t: Array) -> Array:
    """Solve x + t·σ(x) = v by Halley's method. By symmetry x ≤ 0, where σ is convex."""
    out = np.empty(v.size)
    for j in range(v.size):
        step = t[j]
        mirrored = v[j] > 0.5 * step
        target = step - v[j] if mirrored else v[j]
        x = min(target, (target - 0.5 * step) / (1.0 + 0.25 * step))  # both bound the root above
        if step > 16.0:
            most = max(target + math.log(step), 1.0)  # bounds t·σ(x)
            if most < 0.5 * step:
                x = min(x, math.log(most / (step - most)))
        for _ in range(MAX_STEPS):
            odds = math.exp(x)
            rest = 1.0 / (1.0 + odds)
            pull = step * odds * rest
            residual, slope = x - target + pull, 1.0 + pull * rest
            bend = pull * rest * (2.0 * rest - 1.0)
            move = residual / max(slope - 0.5 * residual * (bend / slope), 0.5 * slope)
            x = min(x - move, 0.0)
            if not abs(move) > 1e-5:  # the next error is about its cube
                break
        out[j] = -x if mirrored else x
    return out


class Logistic(Elementwise, built_in=True):
    """weight · log(1 + eˣ)."""

    symbol = "logistic"
    finite = True

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _logistic_prox(rows.ravel(), t)

    def value_rows(self, rows: Array) -> Array:
        x = rows.ravel()
        return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, self.weigh(np.maximum(d, 0.0))


class Exp(Elementwise, built_in=True):
    """weight · eˣ."""

    symbol = "exp"
    finite = True
    flat = (True, False)

    def prox_rows(self, rows: Array, t: Array) -> Array:
        # The move v − x = t·eˣ is ω(v + log t), where ω + log ω is the identity.
        v = rows.ravel()
        with np.errstate(divide="ignore", invalid="ignore"):
            move = wright_omega(v + np.log(t))
            return np.where(move > 1, np.log(move) - np.log(t), v - move)

    def value_rows(self, rows: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(rows.ravel())


def barrier_prox(v: Array, t: Array) -> Array:
    """The positive root of x² − vx = t, without cancellation."""
    larger = np.maximum(0.5 * np.abs(v) + np.hypot(0.5 * v, np.sqrt(t)), TINY)
    return np.where(v >= 0, larger, np.maximum(t / larger, TINY))


class NegLog(Elementwise, built_in=True):
    """−weight · log x, on x > 0."""

    symbol = "−log"
    flat = (False, True)
    effort = 20.0

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return barrier_prox(rows.ravel(), t)

    def value_rows(self, rows: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(rows.ravel(), 0.0))

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return np.zeros(size), np.zeros(size)  # a change of unit only adds a constant

    def _slopes(self, units: Array) -> Array:
        return self.spread(self.parameter, units.size) / units


class NegEntropy(Elementwise, built_in=True):
    """weight · x log x, on x ≥ 0."""

    symbol = "x log x"

    def prox_rows(self, rows: Array, t: Array) -> Array:
        v = rows.ravel()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            x = t * wright_omega(v / t - 1 - np.log(t))
        return np.maximum(np.where(np.isfinite(x), x, v), TINY)  # not finite: t is negligible

    def value_rows(self, rows: Array) -> Array:
        x = np.maximum(rows.ravel(), 0.0)
        return xlogy(x, x)


@compiled
def _balance(a: float, rate_a: float, b: float, rate_b: float) -> float:
    """Solve exp(a + rate_a·s) + exp(b + rate_b·s) = 1, for positive rates.

    The sum's logarithm is convex, so Newton's method falls straight to the root from above.
    """
    s = min(-a / rate_a, -b / rate_b)
    for _ in range(MAX_STEPS):
        first, second = math.exp(a + rate_a * s), math.exp(b + rate_b * s)
        total = first + second
        move = math.log(total) * total / (rate_a * first + rate_b * second)
        if not move > 0.0:
            break
        s -= move
        if move * max(rate_a, rate_b) < LAST_STEP or total < 1.0 + 1e-15:
            break
    return s


@compiled
def _power_prox(v: Array, t: Array, p: float) -> Array:
    """Solve x ± t|p|·x^(p−1) = v for log x, with the plus sign if p > 1."""
    out = np.empty(v.size)
    for j in range(v.size):
        if t[j] == 0.0 or (p > 1.0 and v[j] <= 0.0):
            out[j] = max(v[j], 0.0)
            continue
        pull, size = math.log(t[j] * abs(p)), math.log(abs(v[j]))
        if p > 1.0:  # in units of v, which keeps its digits when x is close to it
            out[j] = v[j] * math.exp(_balance(0.0, 1.0, pull + (p - 2.0) * size, p - 1.0))
        elif v[j] == 0.0:
            out[j] = math.exp(pull / (2.0 - p))
        elif v[j] > 0.0:
            out[j] = math.exp(size - _balance(0.0, 1.0, pull + (p - 2.0) * size, 2.0 - p))
        else:
            out[j] = math.exp(_balance(-pull, 2.0 - p, size - pull, 1.0 - p))
    return out


class Power(Elementwise, built_in=True):
    """weight · |x|ᵖ for p > 1, on x ≥ 0 if `nonnegative`; −weight · xᵖ on x ≥ 0 for 0 < p < 1; and
    weight · xᵖ on x > 0 for p < 0.
    """

    effort = 200.0

    def __init__(self, exponent: float, weight: ArrayLike = 1.0, nonnegative: bool = False) -> None:
        super().__init__(weight)
        given = numbers(exponent, "exponent")
        if given.size != 1 or given[0] in (0, 1):
            raise ValueError("exponent must be one number, other than 0 and 1; for 1, use Norm1.")
        self.exponent = p = float(given[0])
        self.finite, self.flat = p > 1 and not nonnegative, (False, p < 1)
        self.symbol = ("|x|" if self.finite else "−x" if 0 < p < 1 else "x") + f"^{p:g}"

    def settings(self) -> Hashable:
        return self.exponent, self.finite

    def prox_rows(self, rows: Array, t: Array) -> Array:
        v = rows.ravel()
        if self.finite:
            return np.copysign(_power_prox(np.abs(v), t, self.exponent), v)
        return np.maximum(_power_prox(v, t, self.exponent), TINY if self.exponent < 1 else 0.0)

    def value_rows(self, rows: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            powers = np.abs(self.project(rows.ravel())) ** self.exponent
        return -powers if 0 < self.exponent < 1 else powers

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return np.zeros(size), np.zeros(size)  # a power looks the same at every scale

    def _slopes(self, units: Array) -> Array:
        return self.spread(self.parameter, units.size) * units ** (self.exponent - 1)
