"""Weighted Gram matrices MᵀWM, computed in little memory and reused when the weights change."""

import numpy as np

from cvxadmm.support.arrays import Array
from cvxadmm.support.clock import Tick, no_tick

# Entries of M that are scaled and multiplied at a time: more take memory, fewer slow BLAS down.
CHUNK = 1 << 21
# One product of more multiply-adds than this would keep the time limit waiting.
ONE_PRODUCT = 2e10
# With a larger share of its rows reweighted, a Gram matrix is as quickly formed afresh.
FEW_ROWS = 0.7
# Taking a row's weight down to a smaller share than this, by subtraction, would lose digits.
LEAST_KEPT = 1e-5
# Ratios that differ by less than this share differ by rounding alone.
SAME = 1e-12


def weighted_gram(matrix: Array, weights: Array, tick: Tick = no_tick) -> Array:
    """Mᵀ diag(weights) M for weights ≥ 0."""
    m, n = matrix.shape
    if m and m * n * n < ONE_PRODUCT and weights.max() <= weights.min() * (1 + 1e-13):
        plain = matrix.T @ matrix
        plain *= weights[0]
        return plain
    used = np.flatnonzero(weights)
    gram: Array | None = None
    step = max(CHUNK // max(n, 1), 256)
    for start in range(0, max(used.size, 1), step):
        rows = slice(start, start + step) if used.size == m else used[start : start + step]
        part = matrix[rows] * np.sqrt(weights[rows, None])
        if gram is None:
            gram = part.T @ part
        else:
            gram += part.T @ part
        tick()
    assert gram is not None
    return gram


def _commonest(ratios: Array) -> float:
    """The ratio that most others equal, but for rounding."""
    ordered = np.sort(ratios)
    alike = np.searchsorted(ordered, ordered * (1 + SAME)) - np.arange(ordered.size)
    return float(ordered[alike.argmax()])


class Gram:
    """MᵀWM as W changes. Rows whose weights change by one common factor are not visited again."""

    def __init__(self, matrix: Array, tick: Tick = no_tick) -> None:
        self.matrix, self.tick = matrix, tick
        self.gram = np.zeros((0, 0))
        #: The weights in `gram`, and the largest that each has been since it was formed.
        self.weights = self.peaks = np.zeros(0)

    def __call__(self, weights: Array) -> Array:
        """A new array holding Mᵀ diag(weights) M, for weights > 0."""
        known, self.weights = self.weights, np.zeros(0)  # in case the clock interrupts
        if not (known.size and self._update(known, weights)):
            self.gram, self.peaks = weighted_gram(self.matrix, weights, self.tick), weights.copy()
        self.weights = weights.copy()
        return self.gram.copy()

    def _update(self, known: Array, weights: Array) -> bool:
        """Visit only the rows that have changed, if they are few and no digits would be lost."""
        common = _commonest(ratios := weights / known)
        excess = np.where(np.abs(ratios / common - 1) > SAME, weights - common * known, 0.0)
        self.peaks = np.maximum(common * self.peaks, weights)
        few = np.count_nonzero(excess) < FEW_ROWS * weights.size
        if not (few and (weights > LEAST_KEPT * self.peaks).all()):
            return False
        self.gram *= common
        if (excess > 0).any():
            self.gram += weighted_gram(self.matrix, excess.clip(0.0), self.tick)
        if (excess < 0).any():
            self.gram -= weighted_gram(self.matrix, (-excess).clip(0.0), self.tick)
        return True
