"""Functions of pairs. The vector is [x; y], and of k pairs, pair j is its entries j and j + k."""

import math

import numpy as np
from scipy.special import rel_entr

from cvxadmm.prox.family import Family
from cvxadmm.prox.roots import MAX_STEPS, TINY, newton_step, settled
from cvxadmm.support.arrays import Array, compiled

# Beyond this, an exponential soon overflows.
LARGEST_LOG = 700.0


@compiled
def _divergence_prox(rows: Array, t: Array, centred: bool) -> Array:
    """With s = log(x/y), optimality gives x and y in terms of s. Solve x(s) = eˢ·y(s)."""
    out = np.zeros(rows.shape)
    offset = 0.0 if centred else 1.0
    for j in range(t.size):
        a, b, step = rows[j, 0], rows[j, 1], t[j]
        x, y = a, b
        if step > 0.0:
            high = min(a / step - offset, LARGEST_LOG)  # where x reaches zero
            if b + step * (math.expm1(high) if centred else math.exp(high)) <= 0.0:
                continue
            low, s, move, done = min(high, -LARGEST_LOG), min(high, 0.0), np.inf, False
            for _ in range(MAX_STEPS):
                ratio = math.exp(s)
                x = a - step * (s + offset)
                y = b + step * (math.expm1(s) if centred else ratio)
                if done or low == high:
                    break
                if s > 0.0:
                    residual, slope = y - x / ratio, step * ratio + (step + x) / ratio
                else:
                    residual, slope = y * ratio - x, (y + step * ratio) * ratio + step
                move, low, high, newton = newton_step(s, residual, slope, low, high, move)
                s += move
                done = settled(move, newton, abs(s) if centred else 1.0 + abs(s))
            # The smaller of the two would suffer cancellation, so it comes from the larger.
            if s > 0.0:
                y = x * math.exp(-s)
            else:
                x = y * math.exp(s)
        out[j, 0] = max(x, 0.0)
        out[j, 1] = max(y, TINY if x > 0.0 else 0.0)
    return out


class RelativeEntropy(Family, built_in=True):
    """Σ weight · x log(x/y), on x ≥ 0 and y > 0, and at (0, 0)."""

    symbol = "x log(x/y)"
    width = 2
    strided = True
    effort = 100.0

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _divergence_prox(rows, t, False)

    def value_rows(self, rows: Array) -> Array:
        return rel_entr(*np.maximum(rows, 0.0).T)

    def project(self, v: Array) -> Array:
        return np.maximum(v, 0.0)

    def support(self, u: Array) -> tuple[Array, float]:
        return np.minimum(u, 0.0), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        # The function is homogeneous. It is infinite where y = 0 < x, but only logarithmically.
        x, y = np.maximum(d, 0.0).reshape(2, -1)
        e = np.concatenate([x, np.maximum(y, 1e-16 * x)])
        return e, self.value(e)


class KLDivergence(RelativeEntropy, built_in=True):
    """Σ weight · (x log(x/y) − x + y), on x ≥ 0 and y > 0, and at (0, 0)."""

    symbol = "KL divergence"

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _divergence_prox(rows, t, True)

    def value_rows(self, rows: Array) -> Array:
        x, y = np.maximum(rows, 0.0).T
        return rel_entr(x, y) + (y - x)
