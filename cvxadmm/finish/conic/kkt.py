"""A cone program's optimality conditions, in unknowns ξ = (z, y) and with M + Mᵀ semidefinite:

    Mξ + g = Fᵀλ,   s = Fξ + h,   s in the cones,   λ in their duals,   ⟨s, λ⟩ = 0.

Newton's equations for them are

    M·dξ − Fᵀ·dλ = dual,   ds − F·dξ = primal,   W·ds + W⁻ᵀ·dλ = target.

A *state* is one vector: ξ, the four rows of a pair, and two places for the homogeneous τ and κ,
which the equations leave at zero. A *right side* is (dual, primal).
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from cvxadmm.finish.conic.program import ConePoint, ConeProgram
from cvxadmm.support.arrays import Array, compiled, dot

# More passes of refinement would rescue a worse factorisation, at one solve each.
MOST_PASSES = 12
# Refinement ends once four passes leave this share of the squared residual.
STALLED = 0.7
NO_TARGET = np.zeros(0)


@compiled
def add(total: Array, factor: float, change: Array) -> None:
    for j in range(total.size):
        total[j] += factor * change[j]


@compiled
def _is_met(right: Array, image: Array, size: int, dual: float, primal: float) -> bool:
    misses = 0
    for j in range(right.size):
        misses += abs(right[j] - image[j]) > (dual if j < size else primal)
    return misses == 0


@compiled
def _orthogonalise(change: Array, image: Array, earlier: Array, its_image: Array) -> None:
    overlap = 0.0
    for j in range(image.size):
        overlap += image[j] * its_image[j]
    add(change, -overlap, earlier)
    add(image, -overlap, its_image)


@compiled
def _descend(d: Array, left: Array, change: Array, image: Array) -> tuple[float, float]:
    """Give the image the length 1, and take the best step. Returns ‖left‖² and ‖left‖∞."""
    squares = overlap = size = worst = 0.0
    for j in range(image.size):
        squares += image[j] * image[j]
        overlap += image[j] * left[j]
    shrink = 1.0 / math.sqrt(squares)
    for j in range(d.size):
        change[j] *= shrink
        d[j] += overlap * shrink * change[j]
    for j in range(image.size):
        image[j] *= shrink
        left[j] -= overlap * shrink * image[j]
        size, worst = size + left[j] * left[j], max(worst, abs(left[j]))
    return size, worst


class KKT(ABC):
    """The conditions, with a way to factorise Newton's equations."""

    #: The number of unknowns ξ.
    size: int
    g: Array
    h: Array
    #: See `CentralPath.repeats`. It saves an eighth of the steps, at a like share of each.
    repeats = 0

    def __init__(self, program: ConeProgram) -> None:
        self.program, self.cones, self.tick = program, program.cones, program.graph.tick

    @property
    @abstractmethod
    def step_cost(self) -> float:
        """Of one interior-point step; infinite if the factors would not fit in memory."""

    @abstractmethod
    def products(self, unknowns: Array, multiplier: Array) -> tuple[Array, Array, Array, Array]:
        """Mξ, Fᵀλ, Fξ and (M + Mᵀ)ξ."""

    @abstractmethod
    def factor(self, state: Array, tau: float) -> None:
        """Prepare for the cones' present scaling, or raise `LinAlgError`."""

    @abstractmethod
    def approximate(self, right: Array, target: Array) -> tuple[Array, Array]:
        """A change of state that meets the target (zero if empty), and the right side it meets."""

    @abstractmethod
    def enter(self, point: ConePoint) -> tuple[Array, Array, Array]:
        """The program's point as ξ, s and λ."""

    @abstractmethod
    def restore(self, unknowns: Array, s: Array, multiplier: Array) -> ConePoint:
        """The program's own point."""

    def pair(self, state: Array) -> Array:
        return state[self.size : -2].reshape(4, -1)

    def solve(self, right: Array, target: Array, dual: float, primal: float) -> Array:
        """Newton's direction, refined until its residuals are below these, if it gets that far.

        Each pass is a step of the proximal method, which removes the bias of regularisation.
        Combining the passes for the least residual, as GMRES does, also overcomes rounding.
        """
        d, image = self.approximate(right, target)
        if _is_met(right, image, self.size, dual, primal):
            return d
        weights = np.empty(right.size)
        weights[: self.size], weights[self.size :] = 1 / dual, 1 / primal
        left = (right - image) * weights
        passes: list[tuple[Array, Array]] = []
        sizes, worst = [dot(left, left)], math.inf
        while worst > 1 and len(passes) < MOST_PASSES:
            change, image = self.approximate(left / weights, NO_TARGET)
            image *= weights
            for earlier in passes:
                _orthogonalise(change, image, *earlier)
            if not 0 < dot(image, image) < np.inf:
                break
            passes.append((change, image))
            size, worst = _descend(d, left, change, image)
            sizes.append(size)
            if len(sizes) > 4 and sizes[-1] > STALLED * sizes[-5]:
                break
        return d
