"""The safeguarded Newton step that the scalar equations share."""

import numpy as np

from cvxadmm.support.arrays import compiled
from cvxadmm.support.rounding import EPSILON

#: Stands for "just above zero". Its square and its reciprocal's square are still finite.
TINY = 1e-150
#: Enough for bisection alone to reach rounding error.
MAX_STEPS = 200
#: After a Newton step this short, the error is about its square, and another would gain nothing.
LAST_STEP = 1e-9


@compiled
def newton_step(
    s: float, residual: float, slope: float, low: float, high: float, last: float
) -> tuple[float, float, float, bool]:
    """One step toward where the residual turns from negative to positive in [low, high].

    It bisects if Newton's step would leave the bracket, or is over half the `last` one. Returns
    the step, the new bracket, and whether the step is Newton's.
    """
    if residual == 0.0:
        return 0.0, low, high, True
    if residual > 0.0:
        high = s
    else:
        low = s
    move = -residual / slope
    if 0.0 < slope < np.inf and low <= s + move <= high and abs(move) <= 0.5 * abs(last):
        return move, low, high, True
    return 0.5 * (low + high) - s, low, high, False


@compiled
def settled(move: float, newton: bool, scale: float) -> bool:
    """Has a smooth equation been solved?"""
    return not abs(move) > (LAST_STEP if newton else EPSILON) * scale
