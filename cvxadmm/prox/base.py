"""What the solver asks of a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, singledispatch
from numbers import Real
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from cvxadmm.prox.data import constant_in_groups, nonnegative, times
from cvxadmm.support.arrays import Array, Indices, Mask, as_slice

# Calling a function forgives a point this far outside the domain, relative to its group's size.
DOMAIN_TOLERANCE = 1e-7
# A prox with this step is a projection on the domain, to rounding, and does not yet underflow.
VANISHING_STEP = 1e-100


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
    #: Do its parameters say all about it, so that it may be rebuilt from them or merged? This is
    #: never inherited, since a user's subclass may hold more than its parent knows of.
    _built_in: ClassVar[bool]
    #: A user's class that declares no `groups` is promised a float for its step.
    _takes_plain_step: ClassVar[bool]

    __array_ufunc__ = None  # so that a NumPy number times a function reaches __rmul__

    def __init_subclass__(cls, built_in: bool = False, **others: object) -> None:
        super().__init_subclass__(**others)
        cls._built_in = built_in
        cls._takes_plain_step = not built_in and cls.groups is Function.groups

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

    @property
    def _has_flat_faces(self) -> bool:
        """Is it linear or quadratic on each of finitely many polyhedra?"""
        return self.polyhedral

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
        if self.is_set:
            return self
        return self._scaled(factor) if self._built_in else Weighted(self, factor)

    def _scaled(self, factor: float) -> "Function":
        """The same for a built-in function, which may put the factor into its parameters."""
        return Weighted(self, factor)

    def stack_key(self, size: int) -> Hashable | None:
        """Functions with equal keys can be joined by `stack`. None joins with nothing."""
        return None

    def stack(self, functions: Sequence[Self], sizes: Sequence[int]) -> tuple["Function", Indices]:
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

    def __add__(self, other: object) -> "Function":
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


@singledispatch
def add(f: object, g: object) -> Function:
    """f + g. The rule depends on the kinds of function, so `prox.sums` registers it."""
    return NotImplemented


def plain_prox(
    f: Function, prox: Callable[[Array, float], ArrayLike], v: Array, step: Array | float
) -> Array:
    """Call a user's prox of f with a float for its step, and its own copy of v."""
    x = np.array(prox(np.array(v, dtype=float), float(np.ravel(step)[0])), dtype=float, ndmin=1)
    if x.shape != np.shape(v):
        raise ValueError(f"The prox of {f!r} returned shape {x.shape}, not {np.shape(v)}.")
    return x


class Weighted(Function, built_in=True):
    """weight · f, for a user's Function. If f is one group, its prox gets a plain float step."""

    def __init__(self, f: Function, weight: float = 1.0) -> None:
        self.f, self.weight = f, weight
        self.finite, self.is_set, self.polyhedral = f.finite, f.is_set, f.polyhedral
        self._prox = partial(plain_prox, f, f.prox) if f._takes_plain_step else f.prox

    def prox(self, v: Array, step: Array | float) -> Array:
        if self.weight:
            return self._prox(v, self.weight * step)
        nearest = self.project(v)  # which is the limit of the prox as the step shrinks
        return self._prox(v, VANISHING_STEP) if nearest is None else nearest.copy()

    def value(self, x: Array) -> float:
        return self.weight * float(self.f.value(x)) if self.weight else 0.0

    def project(self, v: Array) -> Array | None:
        return self.f.project(v)

    def groups(self, size: int) -> Indices:
        return self.f.groups(size)

    def restrict(self, entries: Indices, size: int) -> Function:
        return Weighted(self.f.restrict(entries, size), self.weight)

    def support(self, u: Array) -> tuple[Array, float]:
        return self.f.support(u)

    def recession(self, d: Array) -> tuple[Array, float]:
        e, slope = self.f.recession(d)
        return e, self.weight * slope

    def magnitudes(self, size: int) -> tuple[Array, Array]:
        place, slope = self.f.magnitudes(size)
        return place, self.weight * slope

    def cost(self, size: int) -> float:
        return self.f.cost(size)

    def check_size(self, size: int) -> None:
        self.f.check_size(size)

    def __repr__(self) -> str:
        return times(np.array([self.weight]), repr(self.f))


@dataclass(frozen=True, eq=False)
class Term:
    """function(x[index])."""

    function: Function
    index: Indices

    @cached_property
    def entries(self) -> Indices | slice:
        return as_slice(self.index)

    @cached_property
    def _description(self) -> str:
        return f"{self.function!r} on {self.index.size}"

    def has_one_value_per_group(self, vector: Array) -> bool:
        """Is vector[index] constant in each group, as a prox's steps must be?"""
        return constant_in_groups(vector[self.entries], self.function.groups(self.index.size), 0.0)


def terms_on(terms: list[Term], chosen: Mask, position: Indices) -> list[Term]:
    """The terms' parts on the chosen entries, each of which moves to its position."""
    parts = []
    for term in terms:
        if (inside := np.flatnonzero(chosen[term.entries])).size:
            function = term.function.restrict(inside, term.index.size)
            parts.append(Term(function, position[term.index[inside]]))
    return parts
