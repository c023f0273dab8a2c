"""The second-order cone ‖tail‖ ≤ head. J is the diagonal (1, −1, …, −1), and det a = aᵀJa."""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import (
    MULTIPLIER,
    SCALED_MULTIPLIER,
    SCALED_S,
    BlockPattern,
    Cones,
    Lengths,
    S,
    Triplets,
    diagonal,
    joined,
    require_inside,
)
from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array, compiled

# Beyond this width, a diagonal and two more rows have fewer entries than a full block.
WIDEST_BLOCK = 5

at = np.uint64  # unsigned indices spare the compiled code its test for negative ones


@compiled
def _tails(a: Array, b: Array, first: int, width: int) -> float:
    """The inner product of the tails of the cone that starts at `first`."""
    total = 0.0
    for j in range(at(first + 1), at(first + width)):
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
def boost(axis: Array, stretch: Array, a: Array, sign: float, out: Array) -> Array:
    """The stretch times the hyperbolic rotation of (1, 0) to `axis`; its inverse if sign is −1."""
    width = a.size // stretch.size
    for k in range(stretch.size):
        h, factor = k * width, stretch[k] if sign > 0.0 else 1.0 / stretch[k]
        head = axis[h] * a[h] + sign * _tails(axis, a, h, width)
        along = sign * (head + a[h]) / (1.0 + axis[h])
        out[h] = factor * head
        for j in range(at(h + 1), at(h + width)):
            out[j] = factor * (a[j] + along * axis[j])
    return out


@compiled
def _target(centre: Array, determinant: Array, mu: float, a: Array, b: Array) -> Array:
    """With a∘b = (aᵀb, a₀·tail b + b₀·tail a), find μe − a∘b and divide it by the centre."""
    out, width = np.empty(a.size), a.size // determinant.size
    for k in range(determinant.size):
        h = k * width
        head = mu - a[h] * b[h] - _tails(a, b, h, width)
        for j in range(at(h + 1), at(h + width)):
            out[j] = -a[h] * b[j] - b[h] * a[j]
        head = (centre[h] * head - _tails(centre, out, h, width)) / determinant[k]
        out[h] = head - centre[h]
        for j in range(at(h + 1), at(h + width)):
            out[j] = (out[j] - head * centre[j]) / centre[h] - centre[j]
    return out


@compiled
def _reach(a: Array, determinant: Array, d: Array, limit: float) -> float:
    """Rotate each a to (1, 0), where the step is 1 over ‖tail‖ − head of the rotated d."""
    most, width = 1.0 / limit, d.size // determinant.size
    for k in range(determinant.size):
        h, size = k * width, math.sqrt(determinant[k])
        head = (a[h] * d[h] - _tails(a, d, h, width)) / size
        along, squares = (head + d[h]) / (size + a[h]), 0.0
        for j in range(at(h + 1), at(h + width)):
            squares += (d[j] - along * a[j]) ** 2
        most = max(most, (math.sqrt(squares) - head) / size)
    return 1.0 / most


@compiled
def _full_blocks(axis: Array, stretch: Array) -> tuple[Array, Array]:
    """The diagonal of (2wwᵀ − J)/stretch² with w = J·axis, and the entries above it."""
    width, slot = axis.size // stretch.size, 0
    own, upper = np.empty(axis.size), np.empty(axis.size * (width - 1) // 2)
    for k in range(stretch.size):
        h, shrink = k * width, 1.0 / stretch[k] ** 2
        for i in range(h, h + width):
            sign = -1.0 if i == h else 1.0
            own[i] = (2.0 * axis[i] ** 2 + sign) * shrink
            for j in range(i + 1, h + width):
                upper[slot] = 2.0 * sign * axis[i] * axis[j] * shrink
                slot += 1
    return own, upper


@compiled
def _low_rank_blocks(axis: Array, stretch: Array) -> tuple[Array, Array]:
    """The same as D + uuᵀ − vvᵀ, where D − vvᵀ is definite: D with the two pivots, and v and u.

    See Domahidi, Chu and Boyd, "ECOS: an SOCP solver for embedded systems".
    """
    size, count = axis.size, stretch.size
    width, own, sides = size // count, np.empty(size + 2 * count), np.empty(2 * size)
    for k in range(count):
        h, shrink = k * width, 1.0 / stretch[k]
        squares = 2.0 * axis[h] ** 2 - 1.0
        corner = 0.5 / squares
        head = math.sqrt(squares - corner)
        v, u = -math.sqrt(2.0 + 2.0 * corner) / head * shrink, -2.0 * axis[h] / head * shrink
        for j in range(h + 1, h + width):
            own[j], sides[j], sides[size + j] = shrink**2, v * axis[j], u * axis[j]
        own[h], sides[h], sides[size + h] = corner * shrink**2, 0.0, head * shrink
        own[size + k], own[size + count + k] = 1.0, -1.0
    return own, sides


class SecondOrder(Cones):
    """WᵀW is stretch²·(2·axis·axisᵀ − J), where det axis = 1."""

    self_dual = True

    @cached_property
    def signs(self) -> Array:
        """The diagonal of J."""
        return np.where(np.arange(self.width), -1.0, 1.0)

    @cached_property
    def identity(self) -> Array:
        return np.tile(np.maximum(self.signs, 0.0), self.count)

    @property
    def cost(self) -> float:
        return 50.0 * self.size + 200.0 * self.count + 15 * CALL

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
        self.numbers = np.empty(self.size + self.count)
        self.axis, self.stretch = self.numbers[: self.size], self.numbers[self.size :]
        self.determinant = np.empty(self.count)
        require_inside(_find_scaling(s, multiplier, self.axis, self.stretch, self.determinant))
        self.s, self.multiplier, self.centre = s, multiplier, self.scale(s)
        squares = self.stretch**2
        self.determinants = self.determinant / squares, self.determinant * squares

    def scale(self, a: Array, transposed: bool = False) -> Array:
        return boost(self.axis, self.stretch, a, 1.0, np.empty(a.size))

    def inverse_scaling(self) -> Array:
        """The axes, and then the stretches."""
        return self.numbers

    def target(self, mu: float, predicted: Array) -> Array:
        scaled = predicted[SCALED_S], predicted[SCALED_MULTIPLIER]
        return _target(self.centre, self.determinant, mu, *scaled)

    def longest(self, change: Array, limits: Lengths) -> Lengths:
        # Near the boundary, rounding parts the scaled changes from s and λ, which must stay inside.
        primal = _reach(self.s, self.determinants[0], change[S], limits[0])
        return primal, _reach(self.multiplier, self.determinants[1], change[MULTIPLIER], limits[1])

    def block_pattern(self) -> BlockPattern:
        if self.width <= WIDEST_BLOCK:
            return super().block_pattern()
        extra = self.size + np.arange(2 * self.count).repeat(self.width)
        return BlockPattern(2 * self.count, np.tile(np.arange(self.size), 2), extra)

    def inverse_hessian(self) -> tuple[Array, Array]:
        blocks = _full_blocks if self.width <= WIDEST_BLOCK else _low_rank_blocks
        return blocks(self.axis, self.stretch)
