"""Anderson's extrapolation: its weights, its safeguard, and the iteration on a vector."""

import math

import numpy as np
from scipy.linalg import lapack

from cvxadmm.acceleration.fixed_point import FixedPointMap, Plain
from cvxadmm.support.arrays import Array, dot, largest
from cvxadmm.support.clock import Tick

# Larger weights reach further along a slow direction, but magnify rounding.
LARGEST_WEIGHT = 1e4
# The ridge, as shares of the Gram matrix's trace and of ‖residual‖². More is steadier but slower.
RIDGE = 1e-10, 1e-9
# The n-th extrapolation may leave BOUND/n^DECAY of the first residual: summable, seldom binding.
BOUND, DECAY = 1e6, 1.01
# The history is read twice a step, so it is as long, within these limits, as the step's cost hides.
MEMORY, STEP_OVERHEAD = (5, 20), 2e5


def least_squares_weights(gram: Array, products: Array, ridge: float) -> Array | None:
    """The γ that minimises ‖g − Dγ‖² + ridge·‖γ‖², from DᵀD and Dᵀg. None if it is too large."""
    system = gram.copy()
    system.flat[:: len(system) + 1] += ridge + 1e-300
    *_, weights, singular = lapack.dgesv(system, products)  # NumPy's checks take longer than this
    return weights if not singular and largest(weights) < LARGEST_WEIGHT else None


class Safeguard:
    """Keep an extrapolation only if its residual is at most the last one, and a summable bound.

    That keeps the plain step's convergence (Zhang, O'Donoghue and Boyd, "Globally convergent type-I
    Anderson acceleration for nonsmooth fixed-point iterations").
    """

    def __init__(self) -> None:
        self.first, self.last, self.accepted = math.inf, math.inf, 0

    def accepts(self, squared_residual: float, extrapolated: bool) -> bool:
        size = math.sqrt(max(squared_residual, 0.0))
        if extrapolated:
            if not size <= min(self.last, BOUND * self.first / (self.accepted + 1) ** DECAY):
                return False
            self.accepted += 1
        self.last, self.first = size, size if self.first in (0, math.inf) else self.first
        return True


class Anderson(Plain):
    """w⁺ = w̄ − Σ γ_k Δw̄_k, with γ minimising the same combination of the residuals w̄ − w."""

    def __init__(self, method: FixedPointMap, tick: Tick, work: float = 0.0) -> None:
        super().__init__(method, tick)
        size = method.state.size
        self.memory = int(min(max((work + STEP_OVERHEAD) / (5 * size + 1), MEMORY[0]), MEMORY[1]))
        self.images, self.residuals = np.empty((2, self.memory, size))
        self.gram, self.products = np.zeros((self.memory, self.memory)), np.zeros(self.memory)
        self.safeguard, self.stored, self.rejected = Safeguard(), 0, False
        self.last: tuple[Array, Array, Array] | None = None

    def _extrapolate(self) -> bool:
        used = min(self.stored, self.memory)
        if not used or self.last is None:
            return False
        gram = self.gram[:used, :used]
        ridge = RIDGE[0] * gram.trace() + RIDGE[1] * self.safeguard.last**2
        if (weights := least_squares_weights(gram, self.products[:used], ridge)) is None:
            self.stored = 0
            return False
        self.method.state = self.last[0] - weights @ self.images[:used]
        return True

    def _remember(self, image: Array, residual: Array, weighted: Array) -> None:
        if self.last is not None:
            slot, used = self.stored % self.memory, min(self.stored + 1, self.memory)
            np.subtract(image, self.last[0], out=self.images[slot])
            np.subtract(residual, self.last[1], out=self.residuals[slot])
            products = self.residuals[:used] @ weighted
            column = products - self.products[:used]
            column[slot] = dot(self.residuals[slot], weighted - self.last[2])
            self.gram[slot, :used] = self.gram[:used, slot] = column
            self.products[:used] = products
            self.stored += 1
        self.last = image, residual, weighted

    def _step(self) -> None:
        method = self.method
        if self.rejected and self.last is not None:
            method.state, self.stored = self.last[0], 0
        extrapolated = self._extrapolate()
        before = method.state
        method.step()
        image = method.state
        residual = image - before
        weighted = method.metric(residual)
        self.rejected = not self.safeguard.accepts(dot(residual, weighted), extrapolated)
        if not self.rejected:
            self._remember(image, residual, weighted)

    def advance(self, count: int) -> None:
        for _ in range(count):
            self._step()
            self.tick()
        if self.rejected:
            self._step()
