"""The interface between the interior-point method and its cones.

For s inside a cone and λ inside its dual, a scaling W has Ws = W⁻ᵀλ. That common point is the
`centre`, and Newton's equation for the central path is W·ds + W⁻ᵀ·dλ = target.

A symmetric cone has a Jordan product ∘, and the central path s∘λ = μe. Its W is Nesterov and
Todd's. With the predictor's ds and dλ, centre∘(centre + target) = μe − (W·ds)∘(W⁻ᵀ·dλ). See
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".

A *pair* is an array with the four rows s, λ, Ws and W⁻ᵀλ, or a change in those.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from cvxadmm.support.arrays import Array, Indices

S, MULTIPLIER, SCALED_S, SCALED_MULTIPLIER = range(4)
#: The values, rows and columns of a sparse matrix.
Triplets = tuple[Array, Indices, Indices]
#: A step length for s, and one for λ.
Lengths = tuple[float, float]


class BlockPattern(NamedTuple):
    """The places above the diagonal of a sparse symmetric matrix."""

    #: Its rows beyond the cones' own. Eliminating them leaves (WᵀW)⁻¹.
    extra: int
    rows: Indices
    columns: Indices


class Cones(ABC):
    """`count` cones of `width` entries each, one after another in a vector."""

    #: Is it its own dual, so that s and λ may change places?
    self_dual: ClassVar[bool]
    centre: Array

    def __init__(self, count: int, width: int) -> None:
        self.count, self.width, self.size = count, width, count * width

    @property
    @abstractmethod
    def identity(self) -> Array:
        """The e for which s = λ = e is on the central path at μ = 1."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of this batch's algebra in one step."""

    def balance(self, sizes: Array) -> Array:
        """Factors that leave the cones unchanged, and bring entries of these sizes near 1."""
        largest = sizes.reshape(self.count, self.width).max(axis=1)
        return (1 / np.where(largest > 0, largest, 1.0)).repeat(self.width)

    @abstractmethod
    def frame(self, s: Array, multiplier: Array) -> tuple[Triplets, Triplets]:
        """A sparse T that leaves the cones unchanged, and gives Ts and T⁻ᵀλ like sizes.

        It comes as T₁ and T₂ with T = T₂T₁, so that whatever cancels does so exactly, in T₁.
        """

    @abstractmethod
    def rescale(self, s: Array, multiplier: Array) -> None:
        """Find W and the centre. Raise `LinAlgError` if rounding has reached the boundary."""

    def follow(self, pair: Array) -> None:
        """The same after a step, given the new pair as the old scaling sees it."""
        self.rescale(pair[S], pair[MULTIPLIER])

    @abstractmethod
    def scale(self, a: Array, transposed: bool = False) -> Array:
        """Wa, or Wᵀa."""

    @abstractmethod
    def inverse_scaling(self) -> Array:
        """The numbers of W⁻ᵀ: by default a full block for each cone. See `product.unscale`."""

    @abstractmethod
    def target(self, mu: float, predicted: Array) -> Array:
        """The target that leads to the central path at μ, given the predictor's change."""

    @abstractmethod
    def longest(self, change: Array, limits: Lengths) -> Lengths:
        """The steps along a change of the pair that reach the boundary, or the limits if less."""

    @cached_property
    def upper_triangle(self) -> tuple[Indices, Indices]:
        """The places above the diagonal of one cone's block."""
        places = np.arange(self.width)
        i, j = np.nonzero(places[:, None] < places)
        return i, j

    def block_pattern(self) -> BlockPattern:
        """Where `inverse_hessian` has entries. By default each cone has a full block."""
        first, (i, j) = np.arange(0, self.size, self.width)[:, None], self.upper_triangle
        return BlockPattern(0, (first + i).ravel(), (first + j).ravel())

    @abstractmethod
    def inverse_hessian(self) -> tuple[Array, Array]:
        """The diagonal of (WᵀW)⁻¹, and the entries of its `block_pattern`."""


def diagonal(values: Array) -> Triplets:
    return values, np.arange(values.size), np.arange(values.size)


def joined(parts: list[Triplets]) -> Triplets:
    """The sum of sparse matrices."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return values, rows, columns


def require_inside(inside: bool | np.bool_) -> None:
    if not inside:
        raise np.linalg.LinAlgError("The iterate has left the cone.")
