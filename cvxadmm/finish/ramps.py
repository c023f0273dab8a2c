"""Bounds, equalities and kinks as one kind of term.

A ramp on the entry v is  max {u(v − kink) − softness·u²/2 : low ≤ u ≤ high},  and its maximiser u
is its multiplier. An upper bound has 0 ≤ u, an equality has u free, and |v| has −1 ≤ u ≤ 1.
"""

from dataclasses import dataclass

import numpy as np

from cvxadmm.prox.piecewise import (
    LEFT,
    LEFT_SLOPE,
    LEFT_SOFTNESS,
    LOWER,
    RIGHT,
    RIGHT_SLOPE,
    RIGHT_SOFTNESS,
    UPPER,
    scalar_prox,
)
from cvxadmm.support.arrays import Array, Indices, compiled


@dataclass(frozen=True, eq=False)
class Ramps:
    #: The number of entries of v.
    size: int
    entry: Indices
    kink: Array
    low: Array
    high: Array
    softness: Array

    @staticmethod
    def of(table: Array) -> "Ramps":
        """The ramps whose sum is the function of a `Piecewise` table."""
        lower, upper, left, right, down, up, left_soft, right_soft = table.T
        fixed = lower == upper
        zero, wall = np.zeros(len(table)), np.full(len(table), np.inf)
        # Each kind is (where, kink, low, high, softness). A fixed entry needs no other ramp.
        kinds = [
            (lower > -np.inf, lower, -wall, np.where(fixed, wall, zero), zero),
            ((upper < np.inf) & ~fixed, upper, zero, wall, zero),
        ]
        if down.any() or up.any():
            joined = (left == right) & (left_soft == right_soft) & (down > 0)
            kinds += [
                ((down > 0) & ~fixed, left, -down, np.where(joined, up, zero), left_soft),
                ((up > 0) & ~fixed & ~joined, right, zero, up, right_soft),
            ]
        columns = np.concatenate(kinds, axis=1)
        kept = np.flatnonzero(columns[0])
        return Ramps(len(table), kept % max(len(table), 1), *columns[1:].take(kept, axis=1))

    def total(self, values: Array) -> Array:
        """Each entry's sum over its ramps."""
        return np.bincount(self.entry, values, self.size).astype(float, copy=False)

    def offsets(self, v: Array) -> Array:
        return v[self.entry] - self.kink

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.low), self.high)

    def share(self, v: Array, u: Array) -> Array:
        """The ramps' multipliers, given their sum u, a subgradient at v."""
        t = self.offsets(v)
        sharp = self.softness == 0
        on_kink = sharp & (np.abs(t) <= 1e-12 * np.abs(self.kink))
        limits = np.where(t > 0, self.high, self.low)
        on_kink |= sharp & np.isinf(limits)
        shares = np.where(sharp, limits, self.clip(t / (self.softness + sharp)))
        shares[on_kink] = 0.0
        # Ramps at their kinks take what is left: the slopes as much as they can, then the bounds.
        bound = np.isinf(self.high - self.low)
        for takers in (on_kink & ~bound, on_kink & bound):
            shares += takers * self.clip((u - self.total(shares))[self.entry])
        return shares


@compiled
def prox_and_subgradient(table: Array, v: Array, u: Array, penalty: Array) -> tuple[Array, Array]:
    """The prox z at v + u/penalty, and its subgradient u + penalty·(v − z), free of rounding."""
    z, slope = np.empty(v.size), np.empty(v.size)
    for j in range(v.size):
        at = z[j] = scalar_prox(table, j, v[j] + u[j] / penalty[j], 1 / penalty[j])
        right, left = at - table[j, RIGHT], table[j, LEFT] - at
        least = most = 0.0
        if right >= 0.0:
            most, softness = table[j, RIGHT_SLOPE], table[j, RIGHT_SOFTNESS]
            most = min(right / softness, most) if softness else most
            least = most if right else 0.0
        if left >= 0.0:
            least, softness = -table[j, LEFT_SLOPE], table[j, LEFT_SOFTNESS]
            least = max(-left / softness, least) if softness else least
            most = least if left else most
        near = u[j] + penalty[j] * (v[j] - at)
        near = max(near, least) if at > table[j, LOWER] else near
        slope[j] = min(near, most) if at < table[j, UPPER] else near
    return z, slope


def elastic(table: Array, first: int) -> Array:
    """The table of the boxes alone, with those from `first` on replaced by the distance to them."""
    out = np.zeros(table.shape)
    out[:, :LEFT] = table[:, :LEFT]
    lower, upper = table[first:, LOWER], table[first:, UPPER]
    below, above = lower > -np.inf, upper < np.inf
    left = np.where(below, lower, np.where(above, upper, 0.0))
    out[first:, :LEFT] = -np.inf, np.inf
    out[first:, LEFT : LEFT + 4] = np.stack([left, np.where(above, upper, left), below, above], 1)
    return out
