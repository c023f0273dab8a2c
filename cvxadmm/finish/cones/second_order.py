"""The second-order cone ‖tail‖ ≤ head. J is the diagonal (1, −1, …, −1), and det a = aᵀJa."""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import (
    MULTIPLIER,
    BlockPattern,
    S,
    SymmetricCones,
    Triplets,
    diagonal,
    joined,
    require_inside,
)
from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array, compiled

# Beyond this width, a diagonal and two more rows have fewer entries than a full block.
WIDEST_BLOCK = 5


@compiled
def _tails(a: Array, b: Array, first: int, width: int) -> float:
    """The inner product of the tails of the cone that starts at `first`."""
    total = 0.0
    for j in range(first + 1, first + width):
        total += a[j] * b[j]
    return total


@compiled
def _find_scaling(s: Array, dual: Array, axis: Array, stretch: Array, determinant: Array) -> bool:
    """Fill in the last three. Returns whether s and λ are inside the cones."""
    width = s.size // stretch.size
    for k in range(stretch.size):
        h = k * width
        a, b = math.sqrt(_tails(s, s, h, width)), math.sqrt(_tails(dual, dual, h, width))
        if not (s[h] > a and dual[h] > b):
            return False
        a, b = math.sqrt((s[h] - a) * (s[h] + a)), math.sqrt((dual[h] - b) * (dual[h] + b))
        stretch[k], determinant[k] = math.sqrt(b / a), a * b
        overlap = (s[h] * dual[h] + _tails(s, dual, h, width)) / (a * b)
        length = math.sqrt(2.0 + 2.0 * max(overlap, 1.0))
        for j in range(h + 1, h + width):
            axis[j] = (dual[j] / b - s[j] / a) / length
        axis[h] = math.sqrt(1.0 + _tails(axis, axis, h, width))
    return True


@compiled
def _boost(axis: Array, stretch: Array, a: Array, sign: float) -> Array:
    """The stretch times the hyperbolic rotation of (1, 0) to `axis`; its inverse if sign is −1."""
    out, width = np.empty(a.size), a.size // stretch.size
    for k in range(stretch.size):
        h, factor = k * width, stretch[k] if sign > 0.0 else 1.0 / stretch[k]
        head = axis[h] * a[h] + sign * _tails(axis, a, h, width)
        along = sign * (head + a[h]) / (1.0 + axis[h])
        out[h] = factor * head
        for j in range(h + 1, h + width):
            out[j] = factor * (a[j] + along * axis[j])
    return out


@compiled
def _product(a: Array, b: Array, width: int) -> Array:
    out = np.empty(a.size)
    for h in range(0, a.size, width):
        out[h] = a[h] * b[h] + _tails(a, b, h, width)
        for j in range(h + 1, h + width):
            out[j] = a[h] * b[j] + b[h] * a[j]
    return out


@compiled
def _divide(centre: Array, determinant: Array, a: Array) -> Array:
    out, width = np.empty(a.size), a.size // determinant.size
    for k in range(determinant.size):
        h = k * width
        out[h] = (centre[h] * a[h] - _tails(centre, a, h, width)) / determinant[k]
        for j in range(h + 1, h + width):
            out[j] = (a[j] - out[h] * centre[j]) / centre[h]
    return out


@compiled
def _approach(centre: Array, determinant: Array, d: Array) -> float:
    """Rotate each centre to (1, 0), where the answer is ‖tail‖ − head of the rotated d."""
    most, width = -np.inf, d.size // determinant.size
    for k in range(determinant.size):
        h, size = k * width, math.sqrt(determinant[k])
        head = (centre[h] * d[h] - _tails(centre, d, h, width)) / size
        along, squares = (head + d[h]) / (size + centre[h]), 0.0
        for j in range(h + 1, h + width):
            squares += (d[j] - along * centre[j]) ** 2
        most = max(most, (math.sqrt(squares) - head) / size)
    return most


class SecondOrder(SymmetricCones):
    """WᵀW is stretch²·(2·axis·axisᵀ − J), where det axis = 1."""

    @cached_property
    def signs(self) -> Array:
        """The diagonal of J."""
        return np.where(np.arange(self.width), -1.0, 1.0)

    @cached_property
    def identity(self) -> Array:
        return np.tile(np.maximum(self.signs, 0.0), self.count)

    @property
    def cost(self) -> float:
        return 100.0 * self.size + 300.0 * self.count + 30 * CALL

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        """With the tail's longest entry t, the cone is ‖rest‖² ≤ (head + t)(head − t).

        Those two sides are scaled apart, and the rest by their geometric mean.
        """
        head = np.arange(0, self.size, self.width)
        t = head + 1 + np.abs(s.reshape(self.count, self.width)[:, 1:]).argmax(axis=1)
        plus = np.sqrt((multiplier[head] + multiplier[t]) / (s[head] + s[t]))
        minus = np.sqrt((multiplier[head] - multiplier[t]) / (s[head] - s[t]))

        def mixed(rest: Array, a: Array, b: Array) -> Triplets:
            rest[head], rest[t] = a, -b
            return joined([diagonal(rest), (b, head, t), (a, t, head)])

        ones, means = np.ones(self.count), np.sqrt(plus * minus).repeat(self.width)
        return mixed(np.ones(self.size), ones, ones), mixed(means, plus / 2, minus / 2)

    def rescale(self, s: Array, multiplier: Array) -> None:
        self.axis, (self.stretch, self.determinant) = np.empty(s.size), np.empty((2, self.count))
        require_inside(_find_scaling(s, multiplier, self.axis, self.stretch, self.determinant))
        self.s, self.multiplier, self.centre = s, multiplier, self.scale(s)

    def scale(self, a: Array, transposed: bool = False) -> Array:
        return _boost(self.axis, self.stretch, a, 1.0)

    def unscale(self, a: Array, transposed: bool = False) -> Array:
        return _boost(self.axis, self.stretch, a, -1.0)

    def product(self, a: Array, b: Array) -> Array:
        return _product(a, b, self.width)

    def divide(self, a: Array) -> Array:
        return _divide(self.centre, self.determinant, a)

    def approach(self, d: Array) -> float:
        return _approach(self.centre, self.determinant, d)

    def longest(self, change: Array, limit: float) -> float:
        # Near the boundary, rounding parts the scaled changes from s and λ, which must stay inside.
        primal = _approach(self.s, self.determinant / self.stretch**2, change[S])
        dual = _approach(self.multiplier, self.determinant * self.stretch**2, change[MULTIPLIER])
        return 1 / max(primal, dual, 1 / limit)

    def block_pattern(self) -> BlockPattern:
        if self.width <= WIDEST_BLOCK:
            return super().block_pattern()
        extra = self.size + np.arange(2 * self.count).repeat(self.width)
        return BlockPattern(2 * self.count, np.tile(np.arange(self.size), 2), extra)

    def inverse_hessian(self) -> tuple[Array, Array]:
        """With w = J·axis, 2wwᵀ − J is D + uuᵀ − vvᵀ, where D − vvᵀ is definite.

        See Domahidi, Chu and Boyd, "ECOS: an SOCP solver for embedded systems".
        """
        w, shrink = self.axis.reshape(-1, self.width) * self.signs, 1 / self.stretch[:, None]
        if self.width <= WIDEST_BLOCK:
            (i, j), squares = self.upper_triangle, shrink**2
            own = (2 * w**2 - self.signs) * squares
            return own.ravel(), (w[:, i] * w[:, j] * (2 * squares)).ravel()
        squares = 2 * w[:, :1] ** 2 - 1
        corner = 0.5 / squares
        head = np.sqrt(squares - corner)
        u, v = w * (2 * w[:, :1] / head), w * (np.sqrt(2 + 2 * corner) / head)
        D = np.ones(w.shape)
        u[:, :1], v[:, :1], D[:, :1] = head, 0.0, corner
        own = np.append(D * shrink**2, np.repeat([1.0, -1.0], self.count))
        return own, np.append(v * shrink, u * shrink)
