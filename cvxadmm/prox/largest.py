"""Functions and sets whose prox finds a level in each group and cuts off what is above it."""

import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import wrightomega

from cvxadmm.prox.data import nonnegative, numbers
from cvxadmm.prox.euclidean import Ball
from cvxadmm.prox.family import Groupwise, Sublinear
from cvxadmm.prox.ramps import Box
from cvxadmm.prox.roots import MAX_STEPS, newton_step
from cvxadmm.support.arrays import Array, compiled
from cvxadmm.support.rounding import EPSILON


@compiled
def water_level(rows: Array, totals: Array) -> tuple[Array, Array]:
    """Each row's top, and the depth at which Σ max(v − top + depth, 0) = total.

    The two are kept apart so that a small total is not lost beside large entries. This is Newton's
    method on a convex broken line (Michelot's algorithm), so it ends exactly.
    """
    k, width = rows.shape
    tops, depths = np.empty((k, 1)), np.empty((k, 1))
    gaps = np.empty(width)
    for i in range(k):
        top = rows[i, 0]
        for j in range(width):
            top = max(top, rows[i, j])
        for j in range(width):
            gaps[j] = top - rows[i, j]
        depth, active = totals[i], width
        for sweep in range(width + 1):
            kept, total = 0, totals[i]
            for j in range(active):
                if gaps[j] <= depth:
                    total += gaps[j]
                    gaps[kept] = gaps[j]
                    kept += 1
            if sweep and kept == active:
                break
            depth, active = total / kept, kept
        tops[i, 0], depths[i, 0] = top, depth
    return tops, depths


def cut_top(rows: Array, t: Array) -> Array:
    """The prox of t · max."""
    top, depth = water_level(rows, t)
    return np.minimum(rows, top - depth)


def _project_on_simplex(rows: Array, totals: Array) -> Array:
    top, depth = water_level(rows, totals)
    return np.maximum(rows - top + depth, 0.0)


class Max(Sublinear, Groupwise, built_in=True):
    """weight · max(x), summed over the groups."""

    symbol = "max"
    polyhedral = True

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return cut_top(rows, t)

    def value_rows(self, rows: Array) -> Array:
        return rows.max(axis=1)


class NormInf(Sublinear, Groupwise, built_in=True):
    """weight · ‖x‖∞, summed over the groups."""

    symbol = "‖x‖∞"
    polyhedral = True

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return np.copysign(np.maximum(cut_top(np.abs(rows), t), 0.0), rows)

    def value_rows(self, rows: Array) -> Array:
        return np.abs(rows).max(axis=1)


class Simplex(Ball, built_in=True):
    """The set x ≥ 0, Σx = total, for each group."""

    symbol = "simplex"
    polyhedral = True

    def __init__(
        self,
        total: ArrayLike = 1.0,
        *,
        width: int | None = None,
        shape: tuple[int, int] | None = None,
        axis: int | None = None,
    ) -> None:
        super().__init__(nonnegative(total, "total"), width=width, shape=shape, axis=axis)

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _project_on_simplex(rows, t)

    def support(self, u: Array) -> tuple[Array, float]:
        return u, self.weigh(self.as_rows(u).max(axis=1))


class Norm1Ball(Ball, built_in=True):
    """The set ‖x‖₁ ≤ radius, for each group."""

    symbol = "1-norm ball"
    polyhedral = True

    def prox_rows(self, rows: Array, t: Array) -> Array:
        sizes = np.abs(rows)
        return np.copysign(np.minimum(sizes, _project_on_simplex(sizes, t)), rows)

    def support(self, u: Array) -> tuple[Array, float]:
        return u, self.weigh(np.abs(self.as_rows(u)).max(axis=1))


class NormInfBall(Box, built_in=True):
    """The set ‖x‖∞ ≤ radius, for each group. With no groups, a radius may be given per entry."""

    def __init__(
        self,
        radius: ArrayLike = 1.0,
        *,
        width: int | None = None,
        shape: tuple[int, int] | None = None,
        axis: int | None = None,
    ) -> None:
        layout = Norm1Ball(width=width, shape=shape, axis=axis)
        bound = nonnegative(radius, "radius", infinite=True)
        if layout.width and bound.size > 1:
            layout.check_size(bound.size * layout.width)
            bound = layout.spread(bound, bound.size * layout.width)
        super().__init__(-bound, bound)


@compiled
def _capped_depth(gaps: Array, k: float) -> Array:
    """For each row, the depth in [0, 1] at which Σ clip(gap + depth, 0, 1) = k."""
    depths = np.empty((gaps.shape[0], 1))
    for i in range(gaps.shape[0]):
        depth, low, high, move = 0.5, 0.0, 1.0, np.inf
        for _ in range(MAX_STEPS):
            full, partial, slope = 0, 0.0, 0.0
            for j in range(gaps.shape[1]):
                share = gaps[i, j] + depth
                if share >= 1.0:
                    full += 1
                elif share > 0.0:
                    partial += share
                    slope += 1.0
            move, low, high, _ = newton_step(depth, full - k + partial, slope, low, high, move)
            depth += move
            if not abs(move) > 4.0 * EPSILON * depth:
                break
        depths[i, 0] = depth
    return depths


class SumLargest(Sublinear, Groupwise, built_in=True):
    """weight · (the sum of the k largest entries), summed over the groups.

    A fractional k counts that fraction of the next entry. A k beyond a group's size counts it all.
    """

    polyhedral = True
    effort = 40.0

    def __init__(
        self,
        k: float,
        weight: ArrayLike = 1.0,
        *,
        width: int | None = None,
        shape: tuple[int, int] | None = None,
        axis: int | None = None,
    ) -> None:
        super().__init__(weight, width=width, shape=shape, axis=axis)
        given = numbers(k, "k")
        if given.size != 1 or given[0] <= 0:
            raise ValueError(f"k must be one positive number, but got {k}.")
        self.k = float(given[0])
        self.symbol = f"sum of {self.k:g} largest"

    def settings(self) -> Hashable:
        return self.k

    def prox_rows(self, rows: Array, t: Array) -> Array:
        step = t[:, None]
        if self.k >= rows.shape[1]:
            return rows - step
        place = rows.shape[1] - math.ceil(self.k)
        pivot = np.partition(rows, place, axis=1)[:, place, None]
        with np.errstate(over="ignore"):
            gaps = (rows - pivot) / np.where(step > 0, step, 1.0)
        return np.clip(pivot - step * _capped_depth(gaps, self.k), rows - step, rows)

    def value_rows(self, rows: Array) -> Array:
        if self.k >= rows.shape[1]:
            return rows.sum(axis=1)
        place = rows.shape[1] - math.floor(self.k) - 1
        ranked = np.partition(rows, place, axis=1)
        return ranked[:, place + 1 :].sum(axis=1) + self.k % 1 * ranked[:, place]


def _log_sum_exp(rows: Array) -> Array:
    top = rows.max(axis=1)
    return top + np.log(np.exp(rows - top[:, None]).sum(axis=1))


class LogSumExp(Groupwise, built_in=True):
    """weight · log Σ eˣ, summed over the groups."""

    symbol = "log-sum-exp"
    finite = True
    effort = 300.0

    def prox_rows(self, rows: Array, t: Array) -> Array:
        # The moves v − x are ω(v + c), where ω + log ω is the identity, and they add up to t. Their
        # sum is convex in c, so Newton's method is above the root after one step, and falls to it.
        total = np.where(t > 0, t, 1.0)
        gaps = rows - rows.max(axis=1, keepdims=True)
        depth = water_level(gaps, total)[1][:, 0]
        c = np.minimum(total + np.log(total) - _log_sum_exp(gaps), depth + np.log(depth))
        for _ in range(MAX_STEPS):
            moves = wrightomega(gaps + c[:, None])
            slopes = moves / (1 + moves)
            change = (moves.sum(axis=1) - total) / slopes.sum(axis=1)
            c -= change
            if not (np.abs(change) > 1e-8 + 1e-14 * np.abs(c)).any():
                break
        return rows - (moves - slopes * change[:, None]) * (t > 0)[:, None]

    def value_rows(self, rows: Array) -> Array:
        return _log_sum_exp(rows)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, self.weigh(self.as_rows(d).max(axis=1))

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return np.ones(size), self.spread(self.parameter, size)
