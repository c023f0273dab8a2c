"""What the solver asks of a function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxadmm.arrays import Array, Indices, as_slice


class Function(ABC):
    """A closed convex function of a flat vector, with a cheap proximal operator.

    Only `prox` and `value` are required; every other default is safe. Methods never change their
    arguments, and keep no state between calls.
    """

    #: Is the domain the whole space?
    finite: bool = False
    #: Is the function zero on its domain?
    is_set: bool = False
    #: Is the epigraph a polyhedron?
    polyhedral: bool = False

    @abstractmethod
    def prox(self, v: Array, step: Array | float) -> Array:
        """argmin f(x) + Σ (x_j − v_j)² / (2 step_j), with step constant in each of the `groups`."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """f(x), for x in the closure of the domain. Membership is not checked, so a set gives 0."""

    def project(self, v: Array) -> Array | None:
        """The nearest point in the closure of the domain, or None if that is not known."""
        if self.finite:
            return v
        return self.prox(v, 1.0) if self.is_set else None

    def groups(self, size: int) -> Indices:
        """Each entry's label, from 0 with no gaps. f is a sum of one function for each label."""
        return np.zeros(size, np.intp)

    def restrict(self, entries: Indices, size: int) -> "Function":
        """The part of f that acts on `entries`, which are increasing and make up whole groups."""
        if entries.size != size:
            raise ValueError(f"{self!r} cannot be split between blocks.")
        return self

    def support(self, u: Array) -> tuple[Array, float]:
        """A w near u, and sup ⟨w, x⟩ over the domain, which is finite. It proves infeasibility."""
        return np.zeros_like(u), 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        """An e near d, and lim f(x + te)/t, which is finite. It proves unboundedness."""
        return np.zeros_like(d), 0.0

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        """Typical sizes of each entry of x and of a subgradient, 0 where f suggests none.

        They guide scaling only. A box gives its bounds, and w·|x| gives the slope w.
        """
        return np.zeros(size), np.zeros(size)

    def cost(self, size: int) -> float:
        """Rough count of the operations in one prox."""
        return 10.0 * size

    def __repr__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True, eq=False)
class Term:
    """function(x[index])."""

    function: Function
    index: Indices

    @cached_property
    def entries(self) -> Indices | slice:
        return as_slice(self.index)
