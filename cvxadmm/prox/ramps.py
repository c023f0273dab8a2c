"""The piecewise linear-quadratic functions that have names. Each is summed over the entries."""

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.data import nonnegative, numbers
from cvxadmm.prox.piecewise import Piecewise
from cvxadmm.support.arrays import Array


def _softness(weight: Array) -> Array:
    """The softness of weight · t², or 0 where there is no ramp."""
    return 0.5 / np.where(weight > 0, weight, np.inf)


class Zero(Piecewise, built_in=True):
    """0."""

    def __init__(self) -> None:
        super().__init__()


class Box(Piecewise, built_in=True):
    """The set lower ≤ x ≤ upper."""

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        super().__init__(lower, upper)


class NonNegative(Box, built_in=True):
    """The set x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0)


class Norm1(Piecewise, built_in=True):
    """weight · |x|."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        slope = nonnegative(weight, "weight")
        super().__init__(left_slope=slope, right_slope=slope)


class Hinge(Piecewise, built_in=True):
    """weight · max(x, 0)."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(right_slope=nonnegative(weight, "weight"))


class SquaredHinge(Piecewise, built_in=True):
    """weight · max(x, 0)²."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        w = nonnegative(weight, "weight")
        super().__init__(right_slope=np.where(w > 0, np.inf, 0.0), right_softness=_softness(w))


class Quantile(Piecewise, built_in=True):
    """weight · max(level · x, (level − 1) · x)."""

    def __init__(self, level: ArrayLike, weight: ArrayLike = 1.0) -> None:
        share, w = numbers(level, "level"), nonnegative(weight, "weight")
        if ((share < 0) | (share > 1)).any():
            raise ValueError("level must lie between 0 and 1.")
        super().__init__(left_slope=w * (1 - share), right_slope=w * share)


class DeadZone(Piecewise, built_in=True):
    """weight · max(|x| − width, 0)."""

    def __init__(self, width: ArrayLike, weight: ArrayLike = 1.0) -> None:
        edge, slope = nonnegative(width, "width"), nonnegative(weight, "weight")
        super().__init__(left=-edge, right=edge, left_slope=slope, right_slope=slope)


class Huber(Piecewise, built_in=True):
    """weight · x² for |x| ≤ threshold, and weight · threshold · (2|x| − threshold) beyond."""

    def __init__(self, threshold: ArrayLike = 1.0, weight: ArrayLike = 1.0) -> None:
        w, bend = nonnegative(weight, "weight"), nonnegative(threshold, "threshold", infinite=True)
        slope, softness = 2 * w * np.where(w > 0, bend, 0.0), _softness(w)
        super().__init__(
            left_slope=slope, right_slope=slope, left_softness=softness, right_softness=softness
        )
