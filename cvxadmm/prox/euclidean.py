"""The 2-norm, its ball and its cone, on each group."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.data import nonnegative
from cvxadmm.prox.family import Groupwise, Sublinear
from cvxadmm.support.arrays import Array, compiled

# The square of anything smaller may underflow, so it takes a slower way that squares nothing.
SQUARABLE = 1e-140


@compiled
def row_norms(rows: Array, start: int) -> Array:
    """The 2-norm of each row from column `start` on, safe from overflow and underflow."""
    k, width = rows.shape
    out, flat = np.empty(k), rows.reshape(k * width)
    if width == 2 and start == 0:  # an image's gradients; a fixed width lets the loop vectorise
        for i in range(k):
            out[i] = math.sqrt(flat[2 * i] ** 2 + flat[2 * i + 1] ** 2)
    else:
        for i in range(k):
            total = 0.0
            for j in range(start, width):
                total += rows[i, j] ** 2
            out[i] = math.sqrt(total)
    for i in range(k):
        if out[i] < SQUARABLE or out[i] == np.inf:
            total = 0.0
            for j in range(start, width):
                if rows[i, j] != 0.0:
                    total = math.hypot(total, rows[i, j])
            out[i] = total
    return out


@compiled
def _shrink(rows: Array, norms: Array, t: Array) -> Array:
    k, width = rows.shape
    out, flat = np.empty(k * width), rows.reshape(k * width)
    if width == 2:
        for i in range(k):
            factor = 0.0 if norms[i] <= t[i] else (norms[i] - t[i]) / norms[i]
            out[2 * i], out[2 * i + 1] = factor * flat[2 * i], factor * flat[2 * i + 1]
    else:
        for i in range(k):
            factor = 0.0 if norms[i] <= t[i] else (norms[i] - t[i]) / norms[i]
            for j in range(i * width, (i + 1) * width):
                out[j] = factor * flat[j]
    return out.reshape(k, width)


class Norm2(Sublinear, Groupwise, built_in=True):
    """weight · ‖x‖₂, summed over the groups."""

    symbol = "‖x‖₂"
    effort = 4.0

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _shrink(rows, row_norms(rows, 0), t)

    def value_rows(self, rows: Array) -> Array:
        return row_norms(rows, 0)


class Ball(Groupwise):
    """A bounded set for each group, whose size is the parameter."""

    is_set = True

    def __init__(
        self,
        radius: ArrayLike = 1.0,
        *,
        width: int | None = None,
        shape: tuple[int, int] | None = None,
        axis: int | None = None,
    ) -> None:
        super().__init__(nonnegative(radius, "radius"), width=width, shape=shape, axis=axis)

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        return self.spread(self.parameter, size), np.zeros(size)


class Norm2Ball(Ball, built_in=True):
    """The set ‖x‖₂ ≤ radius, for each group."""

    symbol = "2-norm ball"
    effort = 4.0

    def prox_rows(self, rows: Array, t: Array) -> Array:
        norms = row_norms(rows, 0)
        return rows * np.divide(t, norms, out=np.ones(t.size), where=norms > t)[:, None]

    def support(self, u: Array) -> tuple[Array, float]:
        return u, self.weigh(row_norms(self.as_rows(u), 0))


@compiled
def _project_on_cone(rows: Array, norms: Array) -> Array:
    out = np.empty(rows.shape)
    for i in range(norms.size):
        height, factor = rows[i, 0], 1.0
        if norms[i] <= -height:
            height, factor = 0.0, 0.0
        elif norms[i] > height:
            height = 0.5 * (height + norms[i])
            factor = height / norms[i]
        out[i, 0] = height
        for j in range(1, rows.shape[1]):
            out[i, j] = factor * rows[i, j]
    return out


class SecondOrderCone(Groupwise, built_in=True):
    """The set ‖x‖₂ ≤ t, for each group (t, x)."""

    symbol = "second-order cone"
    is_set = True
    effort = 4.0

    def __init__(
        self,
        *,
        width: int | None = None,
        shape: tuple[int, int] | None = None,
        axis: int | None = None,
    ) -> None:
        super().__init__(width=width, shape=shape, axis=axis)

    def prox_rows(self, rows: Array, t: Array) -> Array:
        return _project_on_cone(rows, row_norms(rows, 1))

    def support(self, u: Array) -> tuple[Array, float]:
        return -self.prox(-u, 1.0), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return self.prox(d, 1.0), 0.0
