"""The nonnegative orthant."""

from functools import cached_property

import numpy as np

from cvxadmm.finish.cones.base import SymmetricCones, Triplets, diagonal, require_inside
from cvxadmm.linsolve.system import CALL
from cvxadmm.support.arrays import Array


class Orthant(SymmetricCones):
    """s ≥ 0. W is the diagonal √(λ/s)."""

    @cached_property
    def identity(self) -> Array:
        return np.ones(self.size)

    @property
    def cost(self) -> float:
        return 60.0 * self.size + 20 * CALL

    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        return diagonal(self.identity), diagonal(np.sqrt(multiplier / s))

    def rescale(self, s: Array, multiplier: Array) -> None:
        require_inside(np.minimum(s, multiplier).min() > 0)
        self.factors = np.sqrt(multiplier / s)
        self.centre = self.factors * s

    def scale(self, a: Array, transposed: bool = False) -> Array:
        return self.factors * a

    def unscale(self, a: Array, transposed: bool = False) -> Array:
        return a / self.factors

    def product(self, a: Array, b: Array) -> Array:
        return a * b

    def divide(self, a: Array) -> Array:
        return a / self.centre

    def approach(self, d: Array) -> float:
        return -float((d / self.centre).min())

    def inverse_hessian(self) -> tuple[Array, Array]:
        return 1 / self.factors**2, np.zeros(0)
