"""The nonnegative orthant."""

import math
from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import (
    MULTIPLIER,
    Cones,
    Lengths,
    S,
    Triplets,
    diagonal,
    require_inside,
)
from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array, compiled


@compiled
def _find_scaling(s: Array, multiplier: Array, factors: Array, centre: Array) -> bool:
    inside = True
    for i in range(s.size):
        inside &= (s[i] > 0.0) & (multiplier[i] > 0.0)
        factors[i] = math.sqrt(multiplier[i] / s[i])
        centre[i] = factors[i] * s[i]
    return inside


@compiled
def _target(centre: Array, mu: float, ds: Array, d_multiplier: Array) -> Array:
    out = np.empty(centre.size)
    for i in range(centre.size):
        out[i] = (mu - ds[i] * d_multiplier[i]) / centre[i] - centre[i]
    return out


@compiled
def _reach(a: Array, d: Array, t: float) -> float:
    for i in range(a.size):
        if a[i] + t * d[i] < 0.0:
            t = -a[i] / d[i]
    return t


class Orthant(Cones):
    """s ≥ 0. W is the diagonal √(λ/s). Of a pair, it reads only s and λ."""

    self_dual = True

    @cached_property
    def identity(self) -> Array:
        return np.ones(self.size)

    @property
    def cost(self) -> float:
        return 30.0 * self.size + 10 * CALL

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        return diagonal(self.identity), diagonal(np.sqrt(multiplier / s))

    def rescale(self, s: Array, multiplier: Array) -> None:
        self.s, self.multiplier = s, multiplier
        self.factors, self.centre = np.empty(s.size), np.empty(s.size)
        require_inside(_find_scaling(s, multiplier, self.factors, self.centre))

    def scale(self, a: Array, transposed: bool = False) -> Array:
        return self.factors * a

    def inverse_scaling(self) -> Array:
        return np.reciprocal(self.factors)

    def target(self, mu: float, predicted: Array) -> Array:
        return _target(self.centre, mu, predicted[S], predicted[MULTIPLIER])

    def longest(self, change: Array, limits: Lengths) -> Lengths:
        primal = _reach(self.s, change[S], limits[0])
        return primal, _reach(self.multiplier, change[MULTIPLIER], limits[1])

    def inverse_hessian(self) -> tuple[Array, Array]:
        return self.s / self.multiplier, np.zeros(0)
