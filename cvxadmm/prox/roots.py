"""The scalar equations' shared means: a safeguarded Newton step, and Wright's omega."""

import numpy as np
from scipy.special import wrightomega

from cvxadmm.support.arrays import Array, compiled
from cvxadmm.support.rounding import EPSILON

#: Stands for "just above zero". Its square and its reciprocal's square are still finite.
TINY = 1e-150
#: Enough for bisection alone to reach rounding error.
MAX_STEPS = 200
#: After a Newton step this short, the error is about its square, and another would gain nothing.
LAST_STEP = 1e-9
# Below this length, NumPy's calls cost more than they save.
LEAST_VECTORISED = 1000
# Beyond this exponent, one term of 1 + eᶻ is lost in rounding.
EXPONENT = 37.0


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


def wright_omega(z: Array) -> Array:
    """The w with w + log w = z, by two of Halley's steps from an estimate within a few percent.

    NumPy's vector logarithms make this three times as fast as SciPy's on a long array.
    """
    if z.size < LEAST_VECTORISED:
        return wrightomega(z)
    with np.errstate(all="ignore"):
        power = np.exp(np.minimum(z, EXPONENT))
        w = np.log1p(power) + np.maximum(z - EXPONENT, 0.0)
        w *= 1 - np.log1p(w) / (2 + w)
        for _ in range(2):
            move = (z - w - np.log(w)) / (1 + w)
            w *= 1 + move / (1 - 0.5 * move / (1 + w))
    return np.where(z < -EXPONENT, power, np.where(z == np.inf, z, w))
