"""A cone program's optimality conditions, in unknowns ξ = (z, y) and with M + Mᵀ semidefinite:

    Mξ + g = Fᵀλ,   s = Fξ + h,   s in the cones,   λ in their duals,   ⟨s, λ⟩ = 0.

Newton's equations for them are

    M·dξ − Fᵀ·dλ = dual,   ds − F·dξ = primal,   W·ds + W⁻ᵀ·dλ = target.

A *state* is one vector: ξ, and then the four rows of a pair. A *right side* is (dual, primal).
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from cvxadmm.finish.conic.program import ConePoint, ConeProgram
from cvxadmm.support.arrays import Array, dot, largest

# More passes of refinement would rescue a worse factorisation, at one solve each.
MOST_PASSES = 12
# Refinement ends once four passes leave this share of the squared residual.
STALLED = 0.7


class KKT(ABC):
    """The conditions, with a way to factorise Newton's equations."""

    #: The number of unknowns ξ.
    size: int
    g: Array
    h: Array

    def __init__(self, program: ConeProgram) -> None:
        self.program, self.cones, self.tick = program, program.cones, program.graph.tick

    @property
    @abstractmethod
    def step_cost(self) -> float:
        """Of one interior-point step; infinite if the factors would not fit in memory."""

    @abstractmethod
    def products(self, unknowns: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        """Mξ, Fᵀλ and Fξ."""

    @abstractmethod
    def curvature(self, unknowns: Array) -> Array:
        """(M + Mᵀ)ξ."""

    @abstractmethod
    def factor(self, state: Array, tau: float) -> None:
        """Prepare for the cones' present scaling, or raise `LinAlgError`."""

    @abstractmethod
    def approximate(self, right: Array, target: Array | None) -> tuple[Array, Array]:
        """A change of state that meets the target (None is zero), and the right side it meets."""

    @abstractmethod
    def enter(self, point: ConePoint) -> tuple[Array, Array, Array]:
        """The program's point as ξ, s and λ."""

    @abstractmethod
    def restore(self, unknowns: Array, s: Array, multiplier: Array) -> ConePoint:
        """The program's own point."""

    def pair(self, state: Array) -> Array:
        return state[self.size :].reshape(4, -1)

    def solve(self, right: Array, target: Array, weights: Array) -> Array:
        """Newton's direction, refined until each residual is below 1/weight, if it gets that far.

        Each pass is a step of the proximal method, which removes the bias of regularisation.
        Combining the passes for the least residual, as GMRES does, also overcomes rounding.
        """
        d, image = self.approximate(right, target)
        left = (right - image) * weights
        passes: list[tuple[Array, Array]] = []
        sizes = [dot(left, left)]
        while largest(left) > 1 and len(passes) < MOST_PASSES:
            change, image = self.approximate(left / weights, None)
            image *= weights
            for earlier, its_image in passes:
                overlap = dot(image, its_image)
                change -= overlap * earlier
                image -= overlap * its_image
            if not 0 < (length := math.sqrt(dot(image, image))) < np.inf:
                break
            change /= length
            image /= length
            passes.append((change, image))
            best = dot(left, image)
            d += best * change
            left -= best * image
            sizes.append(dot(left, left))
            if len(sizes) > 4 and sizes[-1] > STALLED * sizes[-5]:
                break
        return d
