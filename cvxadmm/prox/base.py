"""What the solver asks of a function."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.support.arrays import Array, Indices, as_slice

# Calling a function forgives a point this far outside the domain, relative to its group's size.
DOMAIN_TOLERANCE = 1e-7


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

    __array_ufunc__ = None  # so that a NumPy number times a function reaches __rmul__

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

    def _slopes(self, units: Array) -> Array:
        """The size of a subgradient where x has these sizes, 0 if that is not known."""
        return self.magnitudes(units.size)[1]

    def _clearance(self, x: Array) -> Array:
        """How far each entry of x is from where f changes its nature, such as a bound or an apex.

        Unlike |x|, it stays the same if f and x are shifted together. It is 0 where f does not say.
        """
        return np.zeros(x.size)

    def cost(self, size: int) -> float:
        """Rough count of the operations in one prox."""
        return 10.0 * size

    def check_size(self, size: int) -> None:  # noqa: B027
        """Raise a ValueError unless f can take a vector of `size` entries."""

    def scaled(self, factor: float) -> "Function":
        """factor · f, for factor ≥ 0. A zero factor keeps the domain."""
        from cvxadmm.prox.custom import Weighted

        return self if self.is_set else Weighted(self, factor)

    def stack_key(self, size: int) -> Hashable | None:
        """Functions with equal keys can be joined by `stack`. None joins with nothing."""
        return None

    def stack(self, functions: Sequence[Any], sizes: Sequence[int]) -> tuple["Function", Indices]:
        """g and order, with g(x[order]) = Σ f_i(x_i) for x the x_i one after another."""
        raise NotImplementedError(f"{self!r} cannot be stacked.")

    def __call__(self, x: ArrayLike) -> float:
        """f(x), or inf if x is clearly outside the domain."""
        point = np.asarray(x, dtype=float).ravel(order="F")
        self.check_size(point.size)
        nearest = None if self.finite else self.project(point)
        if nearest is None:
            return self.value(point)
        labels, scale = self.groups(point.size), np.ones(point.size)
        np.maximum.at(scale, labels, np.abs(point))
        outside = np.abs(point - nearest) > DOMAIN_TOLERANCE * scale[labels]
        return np.inf if outside.any() else self.value(nearest)

    def __add__(self, other: Any) -> "Function":
        from cvxadmm.prox.sums import add

        return add(self, other)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Function":
        if not isinstance(factor, Real):
            return NotImplemented
        return self.scaled(float(nonnegative(factor, "A function's factor")[0]))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Function":
        return self * (1 / divisor)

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

    def has_one_value_per_group(self, vector: Array) -> bool:
        """Is vector[index] constant in each group, as a prox's steps must be?"""
        values, groups = vector[self.entries], self.function.groups(self.index.size)
        shared = np.empty(groups.max(initial=0) + 1)
        shared[groups] = values
        return bool(np.array_equal(shared[groups], values))


def numbers(values: ArrayLike, name: str, infinite: bool = False) -> Array:
    """A parameter as a new flat array, in Fortran order. NaN is refused."""
    if isinstance(values, int | float) and -np.inf < values < np.inf:
        return np.array([values], dtype=float)
    if np.iscomplexobj(values):
        raise ValueError(f"{name} must be real.")
    flat = np.asarray(values, dtype=float).flatten(order="F")
    if not np.isfinite(flat).all():
        if np.isnan(flat).any():
            raise ValueError(f"{name} contains NaN.")
        if not infinite:
            raise ValueError(f"{name} must be finite.")
    return flat


def nonnegative(values: ArrayLike, name: str, infinite: bool = False) -> Array:
    """The same, for a parameter that convexity needs to be at least zero."""
    flat = numbers(values, name, infinite)
    if flat.size and (least := flat[0] if flat.size == 1 else flat.min()) < 0:
        raise ValueError(f"{name} must not be negative, but got {least:g}.")
    return flat


def check_count(function: Function, given: int, needed: int) -> None:
    """A parameter holds one value for all, or one for each."""
    if given not in (1, needed):
        raise ValueError(f"{function!r} has parameters for {given} entries, not {needed}.")


def pick(values: Array, index: Indices) -> Array:
    """Some entries of a parameter that may hold one value for all."""
    return values if len(values) == 1 else values[index]


def joined(parameters: Sequence[Array], counts: Sequence[int]) -> Array:
    """Parameters one after another, each spread over its count."""
    pairs = zip(parameters, counts, strict=True)
    return np.concatenate([p if len(p) == count else p.repeat(count, axis=0) for p, count in pairs])


def times(weight: Array, symbol: str) -> str:
    """A symbol with its weight in front, for printing."""
    if not weight.size or (weight != weight[0]).any():
        return f"weighted {symbol}"
    if weight[0] == 1:
        return symbol
    return f"−{weight[0]:g}·{symbol[1:]}" if symbol[0] == "−" else f"{weight[0]:g}·{symbol}"


def is_built_in(function: Function) -> bool:
    """A user's subclass may hold more than its parent knows of, so it is never rebuilt."""
    return type(function).__module__.startswith("cvxadmm.")
