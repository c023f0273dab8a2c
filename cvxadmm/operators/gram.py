"""Weighted Gram matrices MᵀWM, computed in little memory and reused when the weights change."""

from collections.abc import Callable

import numpy as np

from cvxadmm.support.arrays import Array

# Entries of M that are scaled and multiplied at a time: more take memory, fewer slow BLAS down.
CHUNK = 1 << 21
# One product of more multiply-adds than this would keep the time limit waiting.
ONE_PRODUCT = 2e10
# With a larger share of its rows reweighted, a Gram matrix is as quickly formed afresh.
FEW_ROWS = 0.3
# Taking a row's weight down to a smaller share than this, by subtraction, would lose digits.
LEAST_KEPT = 1e-4


def weighted_gram(matrix: Array, weights: Array, tick: Callable[[], None] = lambda: None) -> Array:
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


class Gram:
    """MᵀWM as W changes. Rows whose weights change by one common factor are not visited again."""

    def __init__(self, matrix: Array, tick: Callable[[], None] = lambda: None) -> None:
        self.matrix, self.tick = matrix, tick
        self.weights: Array | None = None
        self.base = np.zeros((0, 0))

    def __call__(self, weights: Array) -> Array:
        """A new array holding Mᵀ diag(weights) M, for weights > 0."""
        if self.weights is not None and weights.size:
            ratios = weights / self.weights
            common = np.partition(ratios, ratios.size // 2)[ratios.size // 2]
            excess = np.where(
                np.abs(ratios / common - 1) > 1e-12, weights - common * self.weights, 0
            )
            few = np.count_nonzero(excess) < FEW_ROWS * weights.size
            if few and ratios.min() > LEAST_KEPT * common:
                gram = common * self.base
                for sign in (1.0, -1.0):
                    if (share := np.maximum(sign * excess, 0.0)).any():
                        gram += sign * weighted_gram(self.matrix, share, self.tick)
                return gram
        self.base = weighted_gram(self.matrix, weights, self.tick)
        self.weights = weights.copy()
        return self.base.copy()
