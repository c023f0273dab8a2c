"""Total variation along a line."""

import numpy as np

from cvxadmm.prox.family import Groupwise, Sublinear
from cvxadmm.support.arrays import Array, compiled


@compiled
def _denoise(rows: Array, t: Array) -> Array:
    """Dynamic programming, after Johnson, "A dynamic programming algorithm for the fused lasso".

    The least cost of the entries so far, as a function of the next one, has a derivative that is a
    rising broken line from −t to t. Its knots are kept in a double-ended queue. An entry adds two
    and no knot is removed twice, so the time is linear.
    """
    k, n = rows.shape
    out = np.empty((k, n))
    knots, turns, ceilings = np.empty(2 * n + 1), np.empty(2 * n + 1), np.empty(n)
    for i in range(k):
        v, x, step = rows[i], out[i], t[i]
        mean, drift, widest = 0.0, 0.0, 0.0
        for j in range(n):
            mean += v[j]
        mean /= n
        for j in range(n - 1):
            drift += v[j] - mean
            widest = max(widest, abs(drift))
        if step >= widest or step == 0.0:  # a huge step would drown the data in rounding
            for j in range(n):
                x[j] = mean if step else v[j]
            continue
        first, last = n, n + 1
        x[0], ceilings[0] = v[0] - step, v[0] + step
        knots[first], knots[last], turns[first], turns[last] = x[0], ceilings[0], 1.0, -1.0
        for j in range(1, n):
            # From the left, find where the derivative is −t; or 0, for the last entry.
            at, slope = knots[first], 1.0
            excess = at - v[j] - (step if j == n - 1 else 0.0)
            while first <= last and excess < 0.0:
                slope += float(turns[first])
                first += 1
                if first <= last:
                    excess += slope * (knots[first] - at)
                    at = knots[first]
            x[j] = at - excess / slope
            if j == n - 1:
                break
            first -= 1
            knots[first], turns[first] = x[j], slope
            # From the right, find where it is t.
            at, slope = knots[last], 1.0
            excess = at - v[j]
            while last > first and excess > 0.0:
                slope -= turns[last]
                last -= 1
                excess -= slope * (at - knots[last])
                at = knots[last]
            if last == first:
                excess = -2.0 * step
            ceilings[j] = at - excess / slope
            last += 1
            knots[last], turns[last] = ceilings[j], -slope
        for j in range(n - 2, -1, -1):
            x[j] = min(max(x[j + 1], x[j]), ceilings[j])
    return out


class TotalVariation(Sublinear, Groupwise, built_in=True):
    """weight · Σ |x_{j+1} − x_j|, summed over the groups."""

    symbol = "total variation"
    polyhedral = True
    effort = 30.0

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _denoise(rows, t)

    def value_rows(self, rows: Array) -> Array:
        return np.abs(np.diff(rows, axis=1)).sum(axis=1)
